"""BFGS with unit steps: it updates H after every trial, and moves only if f falls."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import option, optional
from nsbfgs.engine.dense_memory import DenseMemory, check_dense
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.line_search import check_bounded
from nsbfgs.engine.operators import check_shape, initial_inverse
from nsbfgs.engine.point import EPSILON, Steps, dot, norm
from nsbfgs.engine.recovery import persist
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.solver import CertifyingSolver


@dataclass(frozen=True, kw_only=True)
class LinesearchFreeBFGS(CertifyingSolver):
    """Meant for strictly convex functions, smooth or not. It takes no bounds."""

    name = "linesearch-free-bfgs"

    hess_inv0: Any = option(None, optional(initial_inverse))

    def _check_problem(self, box: Box) -> None:
        box.refuse_bounds(self.name)
        check_dense(box.size, self.name)
        check_shape("hess_inv0", self.hess_inv0, box.size)

    def _iterate(self, search: Search) -> Steps[Reason]:
        return persist(search, self, self._descend)

    def _descend(self, descent: Descent) -> Steps[None]:
        search, point = descent.search, descent.start
        memory = DenseMemory.for_descent(descent, self.hess_inv0)
        s, refusals = -memory.products(point.g, point.g)[0], 0
        while refusals < 100 + 10 * s.size:
            x = point.x + s
            if not -math.inf < dot(point.g, s) < 0 or np.array_equal(x, point.x):
                return
            trial = yield x
            # Where strict convexity fails, a made-up y halves or doubles H along s.
            fell = trial.f < point.f
            if not (fell or (trial.f < math.inf and dot(trial.g, s) >= 0)):
                y = -2 * point.g
            elif dot(y := trial.g - point.g, s) <= -EPSILON * dot(point.g, s):
                y = -point.g / 2
            point, refusals = (trial, 0) if fell else (point, refusals + 1)
            length, s = norm(s), -memory.update(s, y, point.g)
            if fell:
                check_bounded(search, point)
                if descent.ends_at(point, length):
                    return
