"""BFGS with unit steps: it updates H after every trial, and moves only if f decreases."""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.base.point import EPSILON, Steps, dot, norm
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.methods.dense.solver import DenseDescent, DenseSolver

#: Null steps in a row that end a descent. Each about halves H along one direction, so these allow
#: for a first H that is far too large, and for a thousandfold change in each direction.
_NULL_STEPS = 100
_NULL_STEPS_PER_VARIABLE = 10


@dataclass(frozen=True, kw_only=True)
class LinesearchFreeBFGS(DenseSolver):
    """BFGS with unit steps, for strictly convex functions, smooth or not. It takes no bounds.

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), Algorithm 3.3.2.

    Examples
    --------
    >>> def fun(x):
    ...     return (x - 1) @ (x - 1), 2 * (x - 1)
    >>> nsbfgs.LinesearchFreeBFGS().minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "linesearch-free-bfgs"
    _takes_bounds = False

    def _descent(self, search: Search, start: Start) -> Descent:
        return _UnitStepDescent(search, start, self)


class _UnitStepDescent(DenseDescent):
    null_steps = 0

    def advance(self) -> Steps[Ending | None]:
        point = self.point
        s = -self.hg
        x = point.x + s
        slope = dot(point.g, s)
        is_patient = self.null_steps < _NULL_STEPS + _NULL_STEPS_PER_VARIABLE * s.size
        if not (is_patient and -math.inf < slope < 0) or np.array_equal(x, point.x):
            return Ending.STUCK
        trial = yield x
        is_lower = trial.f < point.f
        # Where strict convexity fails, a made-up y halves or doubles H along s.
        if not (is_lower or (trial.f < math.inf and dot(trial.g, s) >= 0)):
            y = -2 * point.g
        elif dot(trial.g - point.g, s) <= -EPSILON * slope:
            y = -point.g / 2
        else:
            y = trial.g - point.g
        self.hg = self.matrix.update(s, y, trial.g if is_lower else point.g)
        self.null_steps = 0 if is_lower else self.null_steps + 1
        if not is_lower:
            return None
        stop_if_unbounded(self.search, trial)
        return self.ending_at(trial, norm(s))
