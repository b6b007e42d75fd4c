"""Minimize under constraints by rounds, in each of which a method minimizes f plus a penalty.

The rounds are those of an augmented Lagrangian. The solve ends when a round's minimum, which is a
lower bound if the problem is convex, agrees with f at a feasible point beside it. Among kinks a
whole round is too dear to repeat, so a few rough ones find the multipliers, and an exact penalty
finishes.
"""

import math
from collections.abc import Callable

import numpy as np

from nsbfgs.base.operators import InverseHessian, LimitedInverse
from nsbfgs.base.point import Point, Steps, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.constraints.penalties import AugmentedLagrangian, ExactPenalty
from nsbfgs.constraints.restoration import restore
from nsbfgs.constraints.rounds import End, Penalty, Round, StartRun, minimize_penalized
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.engine.landscape import LEAST_SCALE
from nsbfgs.engine.past import Past, WarmStart
from nsbfgs.engine.search import Stop
from nsbfgs.engine.verdict import Evidence

#: The first rho, as a multiple of the curvature |g| / |x|. Each round then gains about a digit.
_FIRST_RHO = 30
#: A penalty grows by this factor when a round has not cut the violation to this share.
_GROWTH, _ENOUGH_PROGRESS = 10, 0.25
#: A penalty that has grown this often is not what is lacking.
_MOST_GROWTHS = 10
#: The most rounds of the augmented Lagrangian, and the most among kinks.
_MOST_ROUNDS, _KINKED_ROUNDS = 100, 3
#: The two values must agree to this share of f's scale: if smooth, if kinked, and if exact.
_SMOOTH_GAP, _KINKED_GAP, _EXACT_GAP = 1e-8, 1e-7, 1e-6
#: Below this gap the rounds are no longer rough, and each ends with a call at a feasible point.
_NEAR = 1e-6
#: An exact weight is this many times its multiplier, and this share of the largest.
_OVER_MULTIPLIER, _OF_LARGEST = 2, 0.5
#: The exact penalty starts this fraction of |x - x0| from the last round, clear of its kinks.
_DISTANCE = 0.03
#: The step, as a share of the size of x, of a difference of the constraints along a pair.
_ALONG_PAIR = 1e-6


class Driver:
    def __init__(self, search: ConstrainedSearch, start_run: StartRun) -> None:
        self.search, self.system, self._start_run = search, search.system, start_run

    def steps(self, at_rest: Callable[[], None] | None) -> Steps[None]:
        search, system = self.search, self.system
        self._first = first = yield from search.evaluate(search.x0)
        if first.point.f == math.inf or system.violation(first.values) == math.inf:
            raise Stop(Reason.NOT_FINITE)
        search.begin_at(first.point)
        self._size = max(norm(search.x0), system.violation(first.values)) or 1.0
        self._slope = first.point.g_norm or abs(first.point.f) / self._size or 1.0
        ending = yield from self._by_multipliers()
        if ending is None:
            return
        if not search.is_feasible:
            yield from search.evaluate(restore(search, system, search.x0))
        if search.is_feasible:
            yield from self._by_exact_penalty(*ending)

    def _by_multipliers(self) -> Steps[tuple[Evaluation, Vector] | None]:
        """The point and the multipliers for the exact penalty, unless the solve is over."""
        search, start = self.search, self._first
        rho, multipliers = _FIRST_RHO * self._slope / self._size, np.zeros(start.values.size)
        matrix: InverseHessian | None = None
        last_change, growths, kinked_rounds, rough, kinked = math.inf, 0, 0, True, False
        for _ in range(_MOST_ROUNDS):
            if growths >= _MOST_GROWTHS or kinked_rounds >= _KINKED_ROUNDS:
                break
            penalty = AugmentedLagrangian(self.system, multipliers, rho)
            found = yield from self._round(penalty, start, matrix, rough, kinked)
            if found.end is End.RAN_OFF:
                rho, matrix, growths = _GROWTH * rho, None, growths + 1
                continue
            change, gap = norm(found.weights - multipliers) / rho, math.inf
            near = rho * change**2 <= _NEAR * self._scale(found.lowest.point.f)
            if near or found.kinked or search.anchor is None:
                gap = yield from self._gap(found)
            kinked = found.kinked and found.end is not End.SMALL_GRADIENT
            closed = abs(gap) <= (_KINKED_GAP if found.kinked else _SMOOTH_GAP)
            search.note_multipliers(None if kinked and not closed else found.weights)
            if closed and found.end is End.FINISHED:
                self._conclude(found)
                return None
            start, multipliers, matrix = found.lowest, found.weights, found.matrix
            if (
                gap < 0 and search.anchor and found.end is End.FINISHED
            ):  # a feasible point lay in a lower basin
                start, matrix = (yield from search.evaluate(search.anchor.x)), None
            if change > _ENOUGH_PROGRESS * last_change and not closed:
                matrix = self._stiffened(matrix, found, (_GROWTH - 1) * rho)
                rho, growths, change = _GROWTH * rho, growths + 1, math.inf
            last_change, rough = change, found.kinked or not gap <= _NEAR
            kinked_rounds += kinked
        return start, multipliers

    def _by_exact_penalty(self, last: Evaluation, multipliers: Vector) -> Steps[None]:
        search, sizes = self.search, abs(multipliers)
        weights = _OVER_MULTIPLIER * sizes + _OF_LARGEST * (sizes.max(initial=0) or self._slope)
        search.note_multipliers(None)
        for _ in range(_MOST_GROWTHS):
            step = search.landscape.random_step(search.landscape.travelled(last.point.x), _DISTANCE)
            nearby = yield from search.evaluate(search.box.reflect(last.point.x, step))
            start = nearby if nearby.point.f < math.inf else last
            found = yield from self._round(ExactPenalty(self.system, weights), start, kinked=True)
            if found.end is not End.RAN_OFF:
                gap, last = (yield from self._gap(found)), found.lowest
                # Constraints that conflict by less than ctol leave no gap to close.
                if abs(gap) <= _EXACT_GAP or search.anchor is None:
                    self._conclude(found)
                    return
                if gap < 0 and search.anchor:
                    last = yield from search.evaluate(search.anchor.x)
                    continue
            weights = _GROWTH * weights

    def _round(
        self,
        penalty: Penalty,
        start: Evaluation,
        matrix: InverseHessian | None = None,
        rough: bool = False,
        kinked: bool = False,
    ) -> Steps[Round]:
        search, first, origin = self.search, self._first.point, None
        if start is not self._first:  # an origin that keeps the scales of the whole solve
            height = start.point.f + penalty(start.values)[0]
            g = first.g if first.g.size else np.full(search.box.size, self._slope)
            fall = self._scale(start.point.f) / LEAST_SCALE
            origin = Point(search.x0, height + fall, g, self._slope)
        run = self._start_run(Past(WarmStart(start.point.x, matrix), origin, kinked))
        search.begin_stage(penalty.name)
        found = yield from minimize_penalized(search, run, penalty, start, self._size, rough)
        # Without Jacobians, a wrong gradient is the fault of our own differences.
        is_users_fault = found.reason is Reason.WRONG_GRADIENT and self.system.has_jacobians
        if is_users_fault or (found.reason is Reason.UNBOUNDED and found.end is not End.RAN_OFF):
            raise Stop(found.reason)
        return found

    def _gap(self, found: Round) -> Steps[float]:
        """How far the best feasible f lies above the round's minimum, as a share of f's scale."""
        search, (point, values) = self.search, found.lowest
        if not self.system.holds(point.x, values):
            yield from search.evaluate(restore(search, self.system, point.x))
        if search.anchor is None:
            return math.inf
        excess = search.anchor.f - found.least
        beyond_noise = math.copysign(max(abs(excess) - 10 * found.noise, 0), excess)
        return beyond_noise / (self._scale(search.anchor.f) or 1.0)

    def _scale(self, f: float) -> float:
        """|f| or 1, but at most the change of f, which from an infeasible start may be a rise."""
        first = self._first.point
        change = max(abs(first.f - f), first.g_norm * norm(self.search.best.x - first.x))
        return min(change, max(abs(f), 1.0))

    def _stiffened(
        self, matrix: InverseHessian | None, found: Round, more: float
    ) -> InverseHessian | None:
        """The pairs as they would be with so much more rho: y gains that times J'J s."""
        if not isinstance(matrix, LimitedInverse):
            return matrix
        (point, values), system, yk = found.lowest, self.system, matrix.yk.copy()
        for s, y in zip(matrix.sk, yk, strict=True):
            t = _ALONG_PAIR * self._size / norm(s)
            along = (system.values(self.search.box.project(point.x + t * s)) - values) / t
            y += more * system.gradient(point.x, along * (found.weights != 0))
        return LimitedInverse(matrix.sk, yk, matrix.initial / _GROWTH)

    def _conclude(self, found: Round) -> None:
        """The round's minimum agrees with f at a feasible point, if it was a minimum."""
        fault = found.reason if found.reason is Reason.NOT_FINITE else None
        self.search.conclusion = Evidence(penalty_agrees=found.reason.status == 0, fault=fault)
