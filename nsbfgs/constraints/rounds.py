"""Descents in rounds, in each of which another method minimizes f plus a penalty.

That minimum is a lower bound if the problem is convex. So the rounds end when it agrees with f at
a feasible point.
"""

import math
from abc import abstractmethod

import numpy as np

from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import (
    Derived,
    IfLower,
    Point,
    Request,
    Steps,
    Vector,
    dot,
    moved_request,
    norm,
    x_of,
)
from nsbfgs.base.result import Reason
from nsbfgs.constraints.multipliers import RunningMean
from nsbfgs.constraints.penalties import Penalty
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.sizes import row_slopes, units_of
from nsbfgs.constraints.system import over_rows
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.search import Stop, WarmStart
from nsbfgs.engine.stopping import Ending
from nsbfgs.l1.phases import phases_for
from nsbfgs.phases.phases import Plan
from nsbfgs.phases.subproblem import Subproblem, nested_search

#: A penalty that is too weak grows by this factor. After this many growths, it is not what lacks.
GROWTH = 10
MOST_GROWTHS = 10
#: x has run off when it is this many times further from feasible than its start was large.
_RUN_OFF = 20
#: Unless it is this close to feasible for its own size, and so may be on the way to an unbounded f.
_ALONG = 1e-6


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

    def begin_round(
        self, penalty: Penalty, matrix: InverseHessian | None = None, gaptol: float | None = None
    ) -> None:
        search = self.search
        self._penalty = penalty
        self.inner = inner = nested_search(search, search.x0, search.box, search.landscape)
        inner.is_penalized = True
        inner.metric = search.metric
        inner.polytope = search.polytope
        inner.l1 = search.l1
        inner.cuts.gaptol = gaptol
        inner.warm_start = WarmStart(self.point.x, matrix)
        self._round = Subproblem(search.budget, inner, phases_for(inner, self._plan), self)
        self._round.knows(self._penalized(self.point, self.point.x))
        self._furthest = _RUN_OFF * (self.extent + self.distance(self.point))
        self._running = RunningMean(search.box.size)
        self.has_run_off = False
        #: Of the latest stretch of calls.
        self.mean: Plane | None = None

    @property
    def lowest(self) -> Derived:
        return self._round.lowest

    @property
    def lowest_call(self) -> Evaluation:
        return self.search.evaluation_of(self.lowest.source)

    def starts_at_minimum(self) -> None:
        return None

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        inner = self.inner
        reason = yield from self._round.advance()
        if inner.mean is not None:
            self._offer_mean(inner.mean)
            inner.mean = None
        if reason is None:
            return None
        search.stop_if_proved()
        if reason is Reason.UNBOUNDED:
            raise Stop(reason)
        self.steps += inner.budget.nit
        search.doubts_derivatives |= reason is Reason.WRONG_GRADIENT or not inner.cuts.may_be_convex
        if not self.has_run_off:
            self.point = self.lowest_call
        search.begin_at(self.point)
        return (yield from self.end_round(reason))

    def evaluate(self, request: Request) -> Steps[Derived]:
        if self.is_cut_short():
            raise Stop(Reason.UNFINISHED)
        search = self.search
        system = search.system
        x = x_of(request) if search.domain is None else search.domain.on_linear_rows(x_of(request))
        extra = self._penalty.at(system, system.values(x))[0] if isinstance(request, IfLower) else 0
        source = yield from search.evaluate(moved_request(request, x, extra))
        point = self._penalized(source, x)
        # With a polytope, only the quadratic program knows all the multipliers.
        if point.has_gradient and search.polytope is None and (mean := self._running.add(point)):
            self.mean = mean
            self._running = RunningMean(x.size)
            self._offer_mean(mean)
        if point.f < self.lowest.f:
            leeway = max(self._furthest, _ALONG * norm(x / self.units))
            self.has_run_off = self.distance(source) > leeway
        if self.has_run_off:
            raise Stop(Reason.UNFINISHED)
        return point

    def accept(self, point: Derived) -> None:
        self.search.promising = self.lowest.x
        self.search.accept(point.source)

    def _penalized(self, source: Evaluation, x: Vector) -> Derived:
        """If the call was moved from x to where f is defined, f is extended linearly to x."""
        system = self.search.system
        values = source.values if x is source.x else system.values(x)
        extra, weights = self._penalty.at(system, values)
        f = source.f + extra
        g = source.g
        if source.has_gradient and math.isfinite(f):
            f += dot(g, x - source.x) if x is not source.x else 0.0
            g = g + system.jacobian(x).gradient(weights) if weights.any() else g
        point = Point(x, f, g, norm(g) if g is not source.g else source.g_norm, source.call)
        return Derived(point if point.is_finite else Point(x, math.inf), source, weights)

    def _offer_mean(self, mean: Plane) -> None:
        """Keep the mixture of this mean and the last that leaves least open."""
        search = self.search
        lowest = self.lowest
        sizes = search.landscape.sizes(lowest.x)

        def left_open(height: float, slope: Vector) -> float:
            return abs(lowest.f - height) + search.box.fall(lowest.x, slope, sizes)

        if np.ndim(mean.multipliers):
            if search.balance is not None:
                mean = search.balance.mixed_with(mean, lowest.x, left_open)
            search.note_balance(mean)

    def distance(self, point: Evaluation) -> float:
        """From the furthest row."""
        return float(abs(self.search.system.excess(point.values) / self.slopes).max(initial=0))

    def free_slope(self, slope: Vector) -> float:
        """Its length at the lowest point, less what the bounds and an L1 penalty hold."""
        search = self.search
        x = self.lowest.x
        slope = slope if search.l1 is None else search.l1.shortest(x, slope)
        return norm(self.units * search.box.free_part(x, slope))

    def gap(self, multipliers: Vector) -> Steps[float]:
        """How far the best feasible f lies above the round's lowest value, over the scale of f."""
        search = self.search
        landscape = search.landscape
        lowest = self.lowest
        yield from search.restore(self.lowest_call)
        if not search.is_feasible:
            return math.inf
        if search.cuts.gaptol is not None and lowest.has_gradient:
            search.offer_cut(self.inner.cuts.plane or Plane.of(lowest))
        system = search.system
        best = search.evaluation_of(search.best)
        chance = 2 * landscape.tolerance(best.f)
        chance += over_rows(abs(multipliers), system.chance(system.terms(best.x, best.values)))
        gap = best.f + over_rows(abs(multipliers), system.conceded) - lowest.f
        return math.copysign(max(abs(gap) - chance, 0), gap) / (landscape.scale_of(best.f) or 1.0)

    def conclude(self, reason: Reason, multipliers: Vector | None) -> Ending:
        """The round's lowest value agrees with f at a feasible point. Was it a minimum?"""
        search = self.search
        fault = reason if reason is Reason.NOT_FINITE else None
        search.conclude(search.best.f, multipliers, penalty_agrees=reason.status == 0, fault=fault)
        return Ending.STUCK

    @abstractmethod
    def is_cut_short(self) -> bool:
        """Asked before each call."""

    @abstractmethod
    def end_round(self, reason: Reason) -> Steps[Ending | None]:
        """Begin the next, or end. `reason` is the round's verdict: unfinished, if cut short."""
