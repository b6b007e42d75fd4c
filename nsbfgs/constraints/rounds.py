"""Descents in rounds, in each of which another method minimizes f plus a penalty.

That minimum is a lower bound if the problem is convex. So the rounds end when it agrees with f at
a feasible point.
"""

import math
from abc import abstractmethod

from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Point, Request, Steps, Vector, dot, norm, relay
from nsbfgs.base.result import Reason
from nsbfgs.constraints.means import Mean, RunningMean
from nsbfgs.constraints.penalties import Penalty
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.sizes import row_slopes, units_of
from nsbfgs.constraints.subproblem import PenalizedSearch
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.search import Stop, WarmStart
from nsbfgs.engine.stopping import Ending
from nsbfgs.engine.verdict import verdict
from nsbfgs.phases.phases import Phases, Plan

#: A penalty that is too weak grows by this factor. After this many growths, it is not what lacks.
GROWTH = 10
MOST_GROWTHS = 10
#: x has run off when it is this many times further from feasible than its start was large.
_RUN_OFF = 20
#: Unless it is this close to feasible for its own size, and so may be on the way to an unbounded f.
_ALONG = 1e-6
#: What ends the whole run, and not just a round.
_FINAL = Reason.MAXITER, Reason.CALLBACK, Reason.UNBOUNDED


class _CutShort(Exception):
    """A round has done enough, or shown that its penalty is too weak."""


class Rounds(Descent):
    search: ConstrainedSearch
    point: Evaluation

    def __init__(self, search: ConstrainedSearch, start: Start, plan: Plan) -> None:
        super().__init__(search, start)
        self._plan = plan
        self.growths = 0
        self.point = search.evaluation_of(start.point)
        self.measure()

    def measure(self) -> None:
        """The slope of each row and of f, and the size of x, where the next round begins."""
        point = self.point
        landscape = self.search.landscape
        self.units = units_of(self.search.system)
        self.slopes = row_slopes(self.search.system, point.x, point.values)
        self.extent = norm(self.search.system.sizes(point.x) / self.units)
        slope = norm(point.g * self.units) if point.has_gradient else 0.0
        self.slope = slope or (landscape.scale_of(point.f) or abs(point.f)) / self.extent or 1.0

    def begin_round(self, penalty: Penalty, matrix: InverseHessian | None = None) -> None:
        self.inner = inner = PenalizedSearch(self.search, penalty, self.point)
        inner.warm_start = WarmStart(self.point.x, matrix)
        self._phases = Phases(inner, self._plan)
        self._furthest = _RUN_OFF * (self.extent + self.distance(self.point))
        self._running = RunningMean()
        self.has_run_off = False
        #: Of the latest stretch of calls.
        self.mean: Mean | None = None

    def starts_at_minimum(self) -> None:
        return None

    def advance(self) -> Steps[Ending | None]:
        inner = self.inner
        reason = None
        inner.follow_budget()
        try:
            yield from relay(self._phases.advance(), self.answer)
            if not self._phases.has_ended:
                return None
            reason = self._verdict()
        except _CutShort:
            pass
        except Stop as stop:
            self.search.stop_if_proved()
            if stop.reason in _FINAL:
                raise
            reason = stop.reason
        self.steps += inner.budget.nit
        self.search.doubts_derivatives |= (
            reason is Reason.WRONG_GRADIENT or not inner.cuts.may_be_convex
        )
        if not self.has_run_off:
            self.point = inner.lowest.source
        self.search.begin_at(self.point)
        return (yield from self.end_round(reason))

    def _verdict(self) -> Reason:
        """A bundle's confirmation counts here with differences too: no check can heed the rows."""
        evidence = self.inner.evidence()
        is_enclosed = self._phases.ending is Ending.ENCLOSED
        return verdict(evidence._replace(stationary=evidence.stationary or is_enclosed)).reason

    def answer(self, request: Request) -> Steps[Point]:
        if self.is_cut_short():
            raise _CutShort
        point = yield from self.inner.answer(request)
        mean = self._running.add(point, point.weights) if self._averages(point) else None
        if mean is not None:
            self.mean = mean
            self.inner.offer_mean(mean)
        if point is self.inner.lowest:
            distance = self.distance(point.source)
            self.has_run_off = distance > self._furthest and distance > _ALONG * norm(point.x)
        if self.has_run_off:
            raise _CutShort
        return point

    def _averages(self, point: Point) -> bool:
        """With a polytope, only the quadratic program knows all the multipliers."""
        return point.has_gradient and self.search.polytope is None

    def distance(self, point: Evaluation) -> float:
        """From the furthest row."""
        return float(abs(self.search.system.excess(point.values) / self.slopes).max(initial=0))

    def gap(self, multipliers: Vector) -> Steps[float]:
        """How far the best feasible f lies above the round's lowest value, over the scale of f."""
        search = self.search
        landscape = search.landscape
        lowest = self.inner.lowest
        yield from search.restore(lowest.source)
        if not search.is_feasible:
            return math.inf
        if search.cuts.gaptol is not None and lowest.has_gradient:
            search.offer_cut(self.inner.cuts.plane or Plane.of(lowest))
        system = search.system
        best = search.evaluation_of(search.best)
        chance = 2 * landscape.tolerance(best.f)
        chance += dot(abs(multipliers), system.chance(system.terms(best.x, best.values)))
        gap = best.f + dot(abs(multipliers), system.conceded) - lowest.f
        return math.copysign(max(abs(gap) - chance, 0), gap) / (landscape.scale_of(best.f) or 1.0)

    def conclude(self, reason: Reason | None, multipliers: Vector | None) -> Ending:
        """The round's lowest value agrees with f at a feasible point. Was it a minimum?"""
        search = self.search
        agrees = reason is not None and reason.status == 0
        fault = reason if reason is Reason.NOT_FINITE else None
        search.conclude(search.best.f, multipliers, penalty_agrees=agrees, fault=fault)
        return Ending.STUCK

    @abstractmethod
    def is_cut_short(self) -> bool:
        """Asked before each call."""

    @abstractmethod
    def end_round(self, reason: Reason | None) -> Steps[Ending | None]:
        """Begin the next, or end. `reason` is the round's verdict, or None if it was cut short."""
