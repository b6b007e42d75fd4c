"""The default: chain the methods by the size of the problem and by how the run goes."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import count, number, option, optional
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.operators import initial_inverse
from nsbfgs.engine.point import Steps
from nsbfgs.engine.recovery import persist
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.solver import CertifyingSolver, Solver
from nsbfgs.methods.bfgs import BFGS
from nsbfgs.methods.lbfgsbns import LBFGSBNS

Stage = TypeVar("Stage", bound=Solver)

LARGEST_DENSE = 2000
K = dict(cap=lambda n: 300 + 4 * n, order=lambda a, cut: a % 2, patience=2)


@dataclass(frozen=True, kw_only=True)
class Auto(CertifyingSolver):
    """L-BFGS-B-NS, and full BFGS if that meets kinks and n allows. docs/methods.md has the rules."""

    name = "auto"

    c1: float = option(1e-4, number(0, 1))
    c2: float | None = option(None, optional(number(0, 1, strict=True)))
    maxls: int = option(60, count(1))
    maxcor: int | None = option(None, optional(count(1)))
    hess_inv0: Any = option(None, optional(initial_inverse))

    def _as(self, method: type[Stage]) -> Stage:
        """That method, with those of our options that it has and that are not left to it."""
        names = {field.name for field in dataclasses.fields(method)}
        return method(**{k: v for k, v in vars(self).items() if k in names and v is not None})

    def _check_problem(self, box: Box) -> None:
        self._as(LBFGSBNS)._check_problem(box)
        self._as(BFGS)

    def _iterate(self, search: Search) -> Steps[Reason]:
        n, limited, dense = search.box.size, self._as(LBFGSBNS), self._as(BFGS)
        ran: list[str] = []
        state = {}

        def descend(descent: Descent) -> Steps[None]:
            method = limited
            if n <= LARGEST_DENSE:
                if descent.attempt == 0:
                    descent.last_call = K["cap"](n)
                elif K["order"](descent.attempt, state["cut"]):
                    method = dense
            if method.name not in ran:
                ran.append(method.name)
                search.method = "+".join(ran)
            yield from search.stage(method.name, method._descend(descent))
            if descent.attempt == 0: state["cut"] = search.nfev >= descent.last_call

        search.method = limited.name
        return persist(search, self, descend, K["patience"])
