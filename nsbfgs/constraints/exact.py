"""The rounds of an exact penalty. If its weights are large enough, the first is the only one."""

from typing import Any

import numpy as np

from nsbfgs.base.point import Derived, Request, Steps, Vector
from nsbfgs.base.result import Reason
from nsbfgs.constraints.lagrangian import Lagrangian
from nsbfgs.constraints.multipliers import STRETCH
from nsbfgs.constraints.penalties import ExactPenalty
from nsbfgs.constraints.rounds import GROWTH, MOST_GROWTHS, Rounds
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.descent.descent import Start
from nsbfgs.engine.cuts import Plane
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
#: A trial looks for a kink after this many calls, and again when they have doubled, so many times.
_FIRST_TEST = 8
_MOST_TESTS = 3
#: A sum of kinks needs a plane for each free variable, at O(n^2) a plane. Above this n, momentum on
#: a penalty is sooner done, unless the constraints leave no more than so many free.
_LARGEST_SUM = 500
_FEW_PLANES = 300


class ExactRounds(Rounds):
    """The rows of the polytope need no weight."""

    def __init__(self, search: ConstrainedSearch, start: Start, plan: Plan) -> None:
        super().__init__(search, start, plan)
        self._gaptol = search.cuts.gaptol if search.cuts.are_exact else None
        self.weights = np.maximum(
            self.weights_for(search.estimate), search.learnt.pop("penalties", 0)
        )
        self.begin()

    def learnt(self) -> dict[str, Any]:
        return {"penalties": self.weights}

    def weights_for(self, multipliers: Vector | float | None) -> Vector:
        search = self.search
        has_weight = ~search.system.functions.is_linear | (search.polytope is None)
        forces = has_weight * self.slopes * (0 if multipliers is None else np.abs(multipliers))
        forces = _OVER_MULTIPLIER * forces + _OF_LARGEST * (forces.max(initial=0) or self.slope)
        return has_weight * forces / self.slopes

    def begin(self) -> None:
        self._gaptol = self._gaptol and _OF_GAPTOL * self._gaptol
        self.begin_round(ExactPenalty(self.weights), gaptol=self._gaptol)
        if not self.search.cuts.may_be_convex:
            self.inner.cuts.refute()

    def is_cut_short(self) -> bool:
        return False

    def end_round(self, reason: Reason) -> Steps[Ending | None]:
        search = self.search
        inner = self.inner
        if not inner.cuts.may_be_convex:
            search.cuts.refute()
        if self.has_run_off:
            return self.go_on(GROWTH * self.weights)
        gap = yield from self.gap(self.weights)
        agrees = abs(gap) <= max(_GAP, search.rule.tol)
        ending = self.conclude(reason, search.estimate) if agrees else Ending.STUCK
        if reason is Reason.PROVED and search.cuts.can_prove:  # but not yet at a feasible point
            is_exact = abs(gap) <= (self._gaptol or 0)
            return self.go_on(self.weights if is_exact else _OVER_MULTIPLIER * self.weights)
        if agrees:
            return ending
        if gap < 0:  # a feasible point lay in a lower basin
            self.point = yield from search.evaluate(search.best.x)
        may_be_too_weak = self.weights.any() and self.blames_weights(reason)
        if not (gap < 0 or may_be_too_weak):
            return Ending.STUCK
        return self.go_on(self.weights if gap < 0 else GROWTH * self.weights)

    def blames_weights(self, reason: Reason) -> bool:
        """For a gap that a round with this verdict has left."""
        return reason.status == 0

    def go_on(self, weights: Vector) -> Ending | None:
        self.weights = weights
        self.growths += 1
        if self.growths > MOST_GROWTHS:
            return Ending.STUCK
        self.begin()
        return None


class ConvexRounds(ExactRounds):
    """The bundle's rounds. They leave the work to others if the problem does not suit it."""

    def is_cut_short(self) -> bool:
        return not self.inner.cuts.may_be_convex or self._needs_too_many_planes()

    def end_round(self, reason: Reason) -> Steps[Ending | None]:
        ending = yield from super().end_round(reason)
        if ending is not None and self._needs_too_many_planes():
            self.search.release_rows()
        return ending

    def _needs_too_many_planes(self) -> bool:
        search = self.search
        is_large_sum = search.landscape.is_sum and search.box.size > _LARGEST_SUM
        planes = 0 if search.balance is None else search.balance.calls.size
        return is_large_sum and planes > _FEW_PLANES and search.may_release_rows


class TrialRounds(ConvexRounds):
    """Where SQP costs too much, nothing has yet shown whether f has kinks at all."""

    def __init__(self, search: ConstrainedSearch, start: Start, plan: Plan) -> None:
        super().__init__(search, start, plan)
        self._latest = self.point
        self._tests = 0
        if search.pieces is not None:
            search.landscape.note_kink()

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        is_due = self.inner.budget.nfev >= _FIRST_TEST * 2**self._tests
        if is_due and not search.landscape.kinked and self._latest.x is not self.lowest.source.x:
            self._tests += 1
            estimate = 0 * self.weights if search.estimate is None else search.estimate
            lagrangian = Lagrangian(estimate)
            ends = (lagrangian.at(search, each) for each in (self._latest, self.lowest_call))
            yield from lagrangian.has_kink(search, *ends)
        return (yield from super().advance())

    def evaluate(self, request: Request) -> Steps[Derived]:
        point = yield from super().evaluate(request)
        if point.has_gradient:
            self._latest = self.search.evaluation_of(point.source)
        return point

    def is_cut_short(self) -> bool:
        is_smooth = self._tests >= _MOST_TESTS and not self.search.landscape.kinked
        return is_smooth or super().is_cut_short()


class LongRounds(ExactRounds):
    """Rounds of thousands of calls, whose end is too late to learn that a weight is too small."""

    def begin(self) -> None:
        super().begin()
        #: The gradients of the round after which its lowest point is next made feasible.
        self._next_restoration = 2 * STRETCH
        self._tested: Plane | None = None
        self._is_saturated = False

    def evaluate(self, request: Request) -> Steps[Derived]:
        point = yield from super().evaluate(request)
        if self.inner.budget.gradients >= self._next_restoration:
            self._next_restoration *= 2
            yield from self.gap(self.weights)
        return point

    def is_cut_short(self) -> bool:
        mean = self.mean
        if mean is not None and mean is not self._tested:
            slope = self.free_slope(mean.slope)
            is_full = bool((np.abs(mean.multipliers) >= _SATURATED * self.weights).any())
            self._tested = mean
            self._is_saturated = is_full and slope <= _SETTLED * self.slope
        return self._is_saturated

    def blames_weights(self, reason: Reason) -> bool:
        """Nothing follows these rounds, so a stall is also worth a larger weight."""
        return reason is not Reason.WRONG_GRADIENT

    def end_round(self, reason: Reason) -> Steps[Ending | None]:
        if self._is_saturated and self.mean is not None:
            return self.go_on(np.maximum(self.weights, self.weights_for(self.mean.multipliers)))
        return (yield from super().end_round(reason))
