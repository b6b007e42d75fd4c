"""BFGS with unit steps: it updates H after every trial, and moves only if f falls."""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.engine.dense_memory import DenseMemory
from nsbfgs.engine.dense_solver import DenseSolver
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.line_search import check_bounded
from nsbfgs.engine.point import EPSILON, Steps, dot, norm


@dataclass(frozen=True, kw_only=True)
class LinesearchFreeBFGS(DenseSolver):
    """Meant for strictly convex functions, smooth or not. It takes no bounds."""

    name = "linesearch-free-bfgs"
    _takes_bounds = False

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
