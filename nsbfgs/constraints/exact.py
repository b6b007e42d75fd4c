"""The rounds of an exact penalty. If its weights are large enough, the first is the only one."""

from typing import Any

import numpy as np

from nsbfgs.base.point import Point, Request, Steps, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.constraints.means import STRETCH, Mean
from nsbfgs.constraints.penalties import ExactPenalty
from nsbfgs.constraints.rounds import GROWTH, MOST_GROWTHS, Rounds
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.descent.descent import Start
from nsbfgs.engine.stopping import Ending
from nsbfgs.phases.phases import Plan

#: The two values must agree to this fraction of f's scale.
_GAP = 1e-6
#: A weight is this many times its multiplier, and this fraction of the largest.
_OVER_MULTIPLIER = 2
_OF_LARGEST = 0.5
#: A weight is too small if the mean w is this fraction of it, while the mean slope is less than
#: this fraction of that of f.
_SATURATED = 0.98
_SETTLED = 0.05
#: Each round asks for this fraction of the last one's `gaptol`, to leave room for the restoration.
_OF_GAPTOL = 0.5


class ExactRounds(Rounds):
    """The rows of the polytope need no weight."""

    def __init__(self, search: ConstrainedSearch, start: Start, plan: Plan) -> None:
        super().__init__(search, start, plan)
        self.weights = self.weights_for(search.estimate)
        self._gaptol = search.cuts.gaptol
        self.weights = np.maximum(self.weights, search.learnt.pop("penalties", 0))
        self.begin()

    def learnt(self) -> dict[str, Any]:
        return {"penalties": self.weights}

    def weights_for(self, multipliers: Vector | None) -> Vector:
        search = self.search
        has_weight = ~search.system.functions.is_linear | (search.polytope is None)
        forces = has_weight * self.slopes * (0 if multipliers is None else abs(multipliers))
        forces = _OVER_MULTIPLIER * forces + _OF_LARGEST * (forces.max(initial=0) or self.slope)
        return has_weight * forces / self.slopes

    def begin(self) -> None:
        self.begin_round(ExactPenalty(self.weights))
        self.inner.cuts.gaptol = self._gaptol = self._gaptol and _OF_GAPTOL * self._gaptol
        if not self.search.cuts.may_be_convex:
            self.inner.cuts.refute()

    def is_cut_short(self) -> bool:
        return False

    def end_round(self, reason: Reason | None) -> Steps[Ending | None]:
        search = self.search
        inner = self.inner
        if not inner.cuts.may_be_convex:
            search.cuts.refute()
        if self.has_run_off:
            return self.go_on(GROWTH * self.weights)
        gap = yield from self.gap(self.weights)
        if reason is Reason.PROVED and search.cuts.can_prove:  # but not yet at a feasible point
            is_exact = abs(gap) <= (self._gaptol or 0)
            return self.go_on(self.weights if is_exact else _OVER_MULTIPLIER * self.weights)
        if abs(gap) <= max(_GAP, search.rule.tol):
            return self.conclude(reason, search.estimate)
        if gap < 0:  # a feasible point lay in a lower basin
            self.point = yield from search.evaluate(search.best.x)
        may_be_too_weak = self.weights.any() and self.blames_weights(reason)
        if not (gap < 0 or may_be_too_weak):
            return Ending.STUCK
        return self.go_on(self.weights if gap < 0 else GROWTH * self.weights)

    def blames_weights(self, reason: Reason | None) -> bool:
        """For a gap that a round with this verdict has left."""
        return reason is not None and reason.status == 0

    def go_on(self, weights: Vector) -> Ending | None:
        self.weights = weights
        self.growths += 1
        if self.growths > MOST_GROWTHS:
            return Ending.STUCK
        self.begin()
        return None


class ConvexRounds(ExactRounds):
    """They leave the work to others once f, or a constraint, shows that it is not convex."""

    def is_cut_short(self) -> bool:
        return not self.inner.cuts.may_be_convex


class LongRounds(ExactRounds):
    """Rounds of thousands of calls, whose end is too late to learn that a weight is too small."""

    def begin(self) -> None:
        super().begin()
        #: The gradients of the round after which its lowest point is next made feasible.
        self._next_restoration = 2 * STRETCH
        self._tested: Mean | None = None
        self._is_saturated = False

    def answer(self, request: Request) -> Steps[Point]:
        point = yield from super().answer(request)
        if self.inner.budget.gradients >= self._next_restoration:
            self._next_restoration *= 2
            yield from self.gap(self.weights)
        return point

    def is_cut_short(self) -> bool:
        mean = self.mean
        if mean is not None and mean is not self._tested:
            slope = norm(self.units * self.search.box.free_part(self.inner.lowest.x, mean.slope))
            is_full = bool((abs(mean.multipliers) >= _SATURATED * self.weights).any())
            self._tested = mean
            self._is_saturated = is_full and slope <= _SETTLED * self.slope
        return self._is_saturated

    def blames_weights(self, reason: Reason | None) -> bool:
        """Nothing follows these rounds, so a stall is also worth a larger weight."""
        return reason is not Reason.WRONG_GRADIENT

    def end_round(self, reason: Reason | None) -> Steps[Ending | None]:
        if self._is_saturated and self.mean is not None:
            return self.go_on(np.maximum(self.weights, self.weights_for(self.mean.multipliers)))
        return (yield from super().end_round(reason))
