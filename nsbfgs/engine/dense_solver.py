"""What the methods with a full inverse Hessian share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import option, optional
from nsbfgs.engine.dense_memory import check_dense
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.operators import check_shape, initial_inverse
from nsbfgs.engine.point import Steps
from nsbfgs.engine.recovery import persist
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.solver import CertifyingSolver


@dataclass(frozen=True, kw_only=True)
class DenseSolver(CertifyingSolver):
    _takes_bounds = True

    hess_inv0: Any = option(None, optional(initial_inverse))

    def _check_problem(self, box: Box) -> None:
        if not self._takes_bounds:
            box.refuse_bounds(self.name)
        check_dense(box.size, self.name)
        check_shape("hess_inv0", self.hess_inv0, box.size)

    def _iterate(self, search: Search) -> Steps[Reason]:
        return persist(search, self, self._descend)

    @abstractmethod
    def _descend(self, descent: Descent) -> Steps[None]: ...
