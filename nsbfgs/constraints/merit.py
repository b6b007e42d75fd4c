"""The line search of SQP. Its *merit* is f plus a weighted sum of the violations."""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs.base.point import EPSILON, IfLower, Steps, Vector, dot
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.model import Direction, QuadraticModel
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.system import over_rows

#: The fraction of the predicted decrease that a step must give.
_ARMIJO = 1e-4
#: Among kinks it must also meet this fraction of the model's curvature: the weak Wolfe condition.
_CURVATURE = 0.5
#: No variable moves by more than this many times its size.
_LONGEST = 10
#: The most trials, if f looks smooth and among kinks.
_SMOOTH_TRIALS = 20
_KINKED_TRIALS = 50
#: A first matrix is far too soft if f curves this many times as much.
_FAR_TOO_SOFT = 100
#: A step that is too long is cut to between these fractions.
_SHORTEST_CUT = 0.1
_LONGEST_CUT = 0.5


class Taken(NamedTuple):
    end: Iterate
    t: float
    #: The change in the gradient of the Lagrangian, and the decrease of the merit.
    y: Vector
    decrease: float


class MeritSearch:
    #: Whether it has changed the model, which must then propose again.
    is_outdated = False
    #: The trials at which f was not finite.
    undefined = 0

    def __init__(
        self, search: ConstrainedSearch, start: Iterate, direction: Direction, weights: Vector
    ) -> None:
        self._search = search
        self.start = start
        self.direction = direction
        self._weights = weights
        point = start.point
        system = search.system
        self.merit = self.merit_of(point)
        #: Its decrease by the linearizations.
        self.predicted = self._penalty(point.values) - over_rows(weights, direction.violations)
        self.predicted -= self._rise_of_f(1.0)
        #: How far it may be off by rounding and noise.
        self.chance = search.landscape.tolerance(point.f)
        self.chance += EPSILON * dot(abs(point.g), abs(point.x))
        is_active = (direction.multipliers != 0) | (system.excess(point.values) != 0)
        self.chance += over_rows(weights * is_active, system.chance(start.terms) + system.conceded)

    def merit_of(self, point: Evaluation) -> float:
        return point.f + self._penalty(point.values) if point.f < math.inf else math.inf

    def _rise_of_f(self, t: float) -> float:
        """Over this fraction of the step, by the linearizations of its pieces."""
        values, slopes = self.start.pieces
        step = t * self.direction.d
        rise = float((values - values.max() + slopes @ step).max())
        l1 = self._search.l1
        x = self.start.point.x
        return rise if l1 is None else rise + dot(l1.weights, abs(x + step) - abs(x))

    def _penalty(self, values: Vector) -> float:
        return over_rows(self._weights, abs(self._search.system.excess(values)))

    def run(self, model: QuadraticModel, among_kinks: bool) -> Steps[Taken | None]:
        start = self.start.point
        d, z, *_ = self.direction
        reach = _LONGEST / (abs(d / self._search.system.sizes(start.x)).max() or 1.0)
        longest = min(reach, max(self._longest_step(), 1.0) if among_kinks else 1.0)
        t = min(longest, 1.0)
        short = 0.0
        long = math.inf
        found = None
        for trial in range(_KINKED_TRIALS if among_kinks else _SMOOTH_TRIALS):
            x = self._search.box.moved(start.x, t * d)
            if (x == start.x).all() or (trial and t * self.predicted <= self.chance):
                break
            # The gradient vouches for the first trial, so a rise by chance does not count there.
            level = self.merit - _ARMIJO * t * self.predicted + self.chance * (not trial)
            point = yield from self._evaluate(x, level)
            merit = self.merit_of(point)
            self.undefined += point.f == math.inf
            if merit > level and model.is_fresh and self._mends_scale(model, point, t):
                break
            if merit > level and not among_kinks and self._is_bent(point, t, level):
                point = yield from self._evaluate(self._corrected(model, point, t), level)
            if self.merit_of(point) <= level:
                found = self._taken(point, t)
                short = t
                is_curved = t * model.curvature_ratio(t * z, found.y) >= _CURVATURE
                if not among_kinks or is_curved or t >= longest:
                    break
            else:
                long = t
            if among_kinks:
                t = min(2 * t, longest) if long == math.inf else (short + long) / 2
            else:  # to the minimum of a parabola
                cut = t * self.predicted / (2 * (merit - self.merit + t * self.predicted))
                t *= min(max(_SHORTEST_CUT, cut), _LONGEST_CUT)
        return found

    def _mends_scale(self, model: QuadraticModel, point: Evaluation, t: float) -> bool:
        """From near the free minimum of f, a first matrix makes the weights far too small."""
        start = self.start.point
        z = self.direction.z
        ratio = 2 * (point.f - start.f - self._rise_of_f(t)) / (t * t * dot(z, z) or math.inf)
        self.is_outdated = self.merit > start.f and _FAR_TOO_SOFT < ratio < math.inf
        if self.is_outdated:
            model.stiffen(ratio)
        return self.is_outdated

    def _longest_step(self) -> float:
        """Within the bounds and the linear constraints."""
        search = self._search
        x = self.start.point.x
        d = self.direction.d
        to_row = math.inf if search.polytope is None else search.polytope.longest_step(x, d)
        return min(to_row, search.box.longest_step(x, d))

    def _evaluate(self, x: Vector, level: float) -> Steps[Evaluation]:
        """With its gradient, if its merit is at most `level`."""
        search = self._search
        if search.exact_gradient:
            return (yield from search.evaluate(x))
        request = IfLower(x, level - self._penalty(search.system.values(x)))
        point = yield from search.evaluate(request)
        if self.merit_of(point) <= level and not point.has_gradient:  # the domain has moved x
            point = yield from search.evaluate(point.x)
        return point

    def _bends(self, point: Evaluation, t: float) -> tuple[Vector, Vector]:
        """What the linearizations missed, of the constraints and of the pieces."""
        start = self.start
        step = t * self.direction.d
        of_pieces = self._search.pieces_at(point).values - start.pieces.values
        of_rows = point.values - start.point.values
        return of_rows - start.jacobian @ step, of_pieces - start.pieces.slopes @ step

    def _is_bent(self, point: Evaluation, t: float, level: float) -> bool:
        """Whether the step is spoilt only by how the rows and pieces bend: the Maratos effect."""
        if self.direction.conflicts or point.f == math.inf:
            return False
        of_rows, of_pieces = self._bends(point, t)
        multipliers, weights, _ = self.direction.lagrangian
        straight = self.start.point.f + self._rise_of_f(t) + self._penalty(point.values - of_rows)
        return straight + over_rows(multipliers, of_rows) + dot(weights, of_pieces) <= level

    def _corrected(self, model: QuadraticModel, point: Evaluation, t: float) -> Vector:
        """The second-order correction, for a step of any length."""
        start = self.start
        of_rows, of_pieces = self._bends(point, t)
        shifted = start.point.values + of_rows / t, start.pieces.values + of_pieces / t
        d = model.direction(start, *shifted).d
        return self._search.box.moved(start.point.x, t * d) if np.isfinite(d).all() else point.x

    def _taken(self, point: Evaluation, t: float) -> Taken:
        start = self.start
        end = Iterate.at(self._search, point)
        multipliers, weights, _ = self.direction.lagrangian
        y = weights @ (end.pieces.slopes - start.pieces.slopes)
        y += multipliers @ (end.jacobian - start.jacobian)
        return Taken(end, t, y, self.merit - self.merit_of(point))
