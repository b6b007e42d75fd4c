"""f plus a penalty, as a problem without constraints that any method can take."""

import math
from collections.abc import Sequence

import numpy as np

from nsbfgs.base.point import IfLower, Point, Request, Steps, ValueOnly, Vector, dot, norm, x_of
from nsbfgs.base.state import stored
from nsbfgs.constraints.means import Mean
from nsbfgs.constraints.penalties import Penalty
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Model, Search

_NO_LIMITS = RunOptions(maxfun=None)
#: The weights of the last mean that are tried beside a new one.
_MIXING_WEIGHTS = 0.0, 0.5, 0.8, 1.0


@stored
class Penalized(Point):
    """Its gradient is that of f, plus J' weights."""

    __slots__ = "source", "weights"

    source: Evaluation
    weights: Vector


@stored
class PenalizedSearch(Search):
    """It shares the run's landscape, and hands its calls and its iterations on to the run."""

    is_penalized = True

    def __init__(self, outer: ConstrainedSearch, penalty: Penalty, start: Evaluation) -> None:
        super().__init__(
            _NO_LIMITS, outer.x0, outer.box, outer.exact_gradient, outer.rule, outer.landscape
        )
        self.outer = outer
        self.penalty = penalty
        self.metric = outer.metric
        self.recovers = outer.recovers
        self.polytope = outer.polytope
        self.start = self.lowest = self.penalized(start, start.x)
        self.record(self.start, 0)

    def penalized(self, source: Evaluation, x: Vector) -> Penalized:
        """If the call was moved from x to where f is defined, f is extended linearly to x."""
        system = self.outer.system
        f = source.f
        g = source.g
        g_norm = source.g_norm
        values = source.values if x is source.x else system.values(x)
        if x is not source.x and source.has_gradient:
            f += dot(g, x - source.x)
        extra, weights = self.penalty.at(system, values)
        if source.has_gradient and math.isfinite(f + extra) and weights.any():
            g = g + system.jacobian(x).gradient(weights)
            g_norm = norm(g)
        point = Penalized(x, f + extra, g, g_norm, source.call)
        point = point if point.is_finite else Penalized(x, math.inf)
        point.source = source
        point.weights = weights
        return point

    def answer(self, request: Request) -> Steps[Penalized]:
        outer = self.outer
        x = x_of(request)
        if x is self.start.x and self.start.has_gradient:  # a round begins where the last ended
            return self.start
        x = x if outer.domain is None else outer.domain.on_linear_rows(x)
        if isinstance(request, IfLower):
            extra, _ = self.penalty.at(outer.system, outer.system.values(x))
            request = IfLower(x, request.f - extra)
        else:
            request = ValueOnly(x) if isinstance(request, ValueOnly) else x
        calls = outer.budget.nfev
        point = self.penalized((yield from outer.evaluate(request)), x)
        self.budget.nfev += outer.budget.nfev - calls - 1  # the probes of a difference
        self.record(point, point.has_gradient)
        self.lowest = point if self.best is point else self.lowest
        return point

    def follow_budget(self) -> None:
        """Take what is left of the run's, since a method may plan by it."""
        budget = self.budget
        whole = self.outer.budget
        budget.maxfun = budget.nfev + whole.maxfun - whole.nfev

    def accept(self, point: Point, model: Model | None = None) -> None:
        self.outer.promising = self.lowest.x
        self.outer.accept(point.source if isinstance(point, Penalized) else self.lowest.source)
        super().accept(point, model)

    def begin_at(self, point: Point) -> None:
        """The origin of the landscape is no point of this function, so it cannot be the witness."""
        self.landscape.note_start(point, self.best)
        self.cuts.witness(self.start)

    def note_mean(self, points: Sequence[Point], weights: Vector, row_weights: Vector) -> None:
        """A bundle that has merged two planes no longer knows their w, and gives no multipliers."""
        w = [each.weights for each in points if isinstance(each, Penalized)]
        if len(w) < len(points):
            return
        system = self.outer.system
        polytope = self.polytope
        mean = Mean.of(points, w, weights)
        if polytope is not None and row_weights.size:
            sides = np.zeros(system.side_rows.size)
            sides[system.functions.is_linear[system.side_rows]] = row_weights
            mean = Mean(
                mean.constant - dot(row_weights, polytope.limits),
                mean.slope + row_weights @ polytope.normals,
                mean.multipliers + system.by_row(sides),
            )
        self.offer_mean(mean)

    def offer_mean(self, mean: Mean) -> None:
        """Keep the mixture of this mean and the last that leaves least open."""
        outer = self.outer
        mixtures = (mean.mixed_with(outer.mean or mean, weight) for weight in _MIXING_WEIGHTS)
        outer.mean = min(mixtures, key=self._left_open)
        outer.estimate = outer.mean.multipliers

    def _left_open(self, mean: Mean) -> float:
        """How far its plane is from the lowest value, and descends within the size of x."""
        x = self.lowest.x
        box = self.box
        room = np.where(mean.slope > 0, x - box.lower, box.upper - x)
        reach = np.minimum(room, self.landscape.sizes(x))
        return abs(self.lowest.f - mean.constant - dot(mean.slope, x)) + dot(abs(mean.slope), reach)
