"""The rounds of the augmented Lagrangian. They need no matrix, so they suit any size.

Among kinks a whole round costs too much to repeat. A few rough ones then estimate the multipliers
for an exact penalty.
"""

import math
from typing import Any

import numpy as np

from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Steps, norm
from nsbfgs.base.result import Reason
from nsbfgs.constraints.penalties import AugmentedLagrangian
from nsbfgs.constraints.rounds import GROWTH, MOST_GROWTHS, Rounds
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.descent.descent import Start
from nsbfgs.engine.stopping import Ending
from nsbfgs.phases.phases import Plan

#: The first rho, as a multiple of the curvature |g| / |x|. Each round then gains about a digit.
_FIRST_RHO = 30
#: In that, |x| is at least this fraction of the sizes, lest a start near zero make rho vast.
_LEAST_SIZE = 0.01
#: It is chosen anew once x has grown by this factor.
_OUTGROWN = 100
#: rho grows when a round has not cut the violation to this fraction.
_ENOUGH_PROGRESS = 0.25
#: The most rounds, and the most among kinks.
_MOST_ROUNDS = 100
_KINKED_ROUNDS = 3
#: The two values must agree to this fraction of f's scale: as a rule, and where that is hard.
_GAP = 1e-8
_ROUGH_GAP = 1e-7
#: Below this gap the rounds are no longer rough, and each ends with a call at a feasible point.
_NEAR = 1e-6
#: A rough round ends once its gradient is this fraction of its change to the multipliers.
_ROUGH = 0.02
#: Among kinks it ends after so many gradients, and so many more for each variable, up to a limit.
_KINKED_GRADIENTS = 100
_PER_VARIABLE = 3
_MOST_GRADIENTS = 600


class AugmentedRounds(Rounds):
    def __init__(self, search: ConstrainedSearch, start: Start, plan: Plan) -> None:
        super().__init__(search, start, plan)
        self._multipliers = np.zeros(self.slopes.size)
        self._last_change = math.inf
        self._choose_rho()
        if "rho" in search.learnt and search.estimate is not None:
            self._rho = search.learnt.pop("rho")
            self._multipliers = search.estimate
        self._rounds = self._kinked_rounds = 0
        self._is_rough = True
        self._begin(start.matrix)

    def learnt(self) -> dict[str, Any]:
        return {"rho": self._rho}

    def _choose_rho(self) -> None:
        size = max(norm(self.point.x / self.units), self.distance(self.point))
        self._size = max(size, _LEAST_SIZE * self.extent)
        self._rho = _FIRST_RHO * self.slope / self._size

    def _has_outgrown(self) -> bool:
        """Whether x has grown so much, near the rows, that rho is far too stiff for it."""
        lowest = self.lowest
        size = norm(lowest.x / self.units)
        return size > _OUTGROWN * self._size and self.distance(self.lowest_call) < self._size

    def _begin(self, matrix: InverseHessian | None) -> None:
        self._rounds += 1
        self._tested = 0
        rho = self._rho / self.slopes / self.slopes
        self.begin_round(AugmentedLagrangian(self._multipliers, rho), matrix)

    def _change(self) -> float:
        """Of the multipliers, were the round to end now."""
        return norm((self.lowest.multipliers - self._multipliers) * self.slopes)

    def is_cut_short(self) -> bool:
        inner = self.inner
        lowest = self.lowest
        if inner.budget.nit == self._tested:
            return False
        self._tested = inner.budget.nit
        if self._has_outgrown() or not self._is_rough:
            return self._has_outgrown()
        is_level = lowest.has_gradient and self.free_slope(lowest.g) < _ROUGH * self._change()
        gradients = min(_KINKED_GRADIENTS + _PER_VARIABLE * inner.box.size, _MOST_GRADIENTS)
        return is_level or (inner.landscape.kinked and inner.budget.gradients >= gradients)

    def end_round(self, reason: Reason) -> Steps[Ending | None]:
        search = self.search
        landscape = search.landscape
        inner = self.inner
        has_ended = reason is not Reason.UNFINISHED
        if self.has_run_off:
            return self._go_on(None, GROWTH)
        if self._has_outgrown():
            self.measure()
            self._choose_rho()
            self._multipliers = 0 * self._multipliers
            self._last_change = math.inf
            return self._go_on(None, 1)
        violation = self._change() / self._rho
        gap = math.inf
        self._multipliers = np.asarray(self.lowest.multipliers)
        if search.balance is None:
            search.estimate = self._multipliers
        is_near = self._rho * violation**2 <= _NEAR * landscape.scale_of(self.point.f)
        if is_near or landscape.kinked or has_ended:
            gap = yield from self.gap(self._multipliers)
        is_slow = violation > _ENOUGH_PROGRESS * self._last_change
        is_closed = abs(gap) <= (_ROUGH_GAP if landscape.kinked or is_slow else _GAP)
        if reason is Reason.WRONG_GRADIENT or (is_closed and has_ended):
            return self.conclude(reason, self._multipliers)
        matrix = None if landscape.kinked or inner.model is None else inner.model.inverse()
        if gap < 0 and has_ended:  # a feasible point lay in a lower basin
            self.point = yield from search.evaluate(search.best.x)
            matrix = None
        is_slow &= not is_closed
        self._last_change = math.inf if is_slow else violation
        self._is_rough = landscape.kinked or not gap <= _NEAR
        self._kinked_rounds += landscape.kinked
        return self._go_on(matrix, GROWTH if is_slow else 1)

    def _go_on(self, matrix: InverseHessian | None, growth: float) -> Ending | None:
        self.growths += growth > 1
        has_failed = self.growths >= MOST_GROWTHS or self._rounds >= _MOST_ROUNDS
        if has_failed or self._kinked_rounds >= _KINKED_ROUNDS:
            return Ending.STUCK
        slopes = self.slopes
        self.measure()
        # Slopes that have changed by less than a factor e are kept, and with them the matrix.
        has_changed = bool((abs(np.log(self.slopes / slopes)) > 1).any())
        self.slopes = self.slopes if has_changed else slopes
        self._rho *= growth
        self._begin(None if has_changed or growth > 1 else matrix)
        return None
