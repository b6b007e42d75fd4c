"""The stationarity test of Lewis and Overton (section 6.3)."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.memory import VAST
from nsbfgs.base.point import EPSILON, Point, Vector, dot, norm
from nsbfgs.base.result import Certificate
from nsbfgs.base.state import stored
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.search import Search

# The most that the default radius (unless x is too large to resolve it) and gtol can be.
LARGEST_RADIUS = 1e-4
LARGEST_GTOL = 1e-5
#: Over the default radius f changes by this fraction of its scale, so that is what a certificate
#: leaves open. The radius is still at least this many roundings of x.
HARMLESS_CHANGE = 1e-9
_ROUNDINGS = 64
#: A linearization may miss by this fraction of f's scale: several times the harmless change.
_AGREEMENT = 1e-8
#: Over the sizes of the variables, a mean slope may lower f by this fraction of its scale.
_FALL_IN_UNITS = 1e-3
#: The most gradients by default, as in the paper, and the most numbers that they may hold.
_MOST_GRADIENTS = 100
_MOST_NUMBERS = 200_000
#: The check of an end is rare, and so may hold more.
_MOST_IN_CHECK = 1_000_000
#: However large n is, this many are kept. Two can still straddle a kink.
_FEWEST = 4
_FEWEST_IF_VAST = 2


def shortest_in_hull(gradients: Sequence[Vector], x: Vector, box: Box) -> tuple[Vector, Vector]:
    """The weights of the shortest convex combination, and it, less what a bound holds at x."""
    stacked = np.array(gradients)
    weights = core.hull_weights(stacked.T, box.sides(x)) if len(stacked) > 1 else np.ones(1)
    return weights, box.free_part(x, np.einsum("j,ji", weights, stacked))


@stored
class StationarityTest:
    """Keeps the last iterates that lie close together, and looks for 0 among their gradients.

    A `radius` or `gtol` that the user gives is absolute, as in the paper. The defaults follow
    the scales of f and x, so that no choice of units can pass the test early.
    """

    def __init__(self, search: Search, points: Sequence[Point] = ()) -> None:
        """Without `points`, it serves the check of an end."""
        n = search.box.size
        numbers = _MOST_NUMBERS if points else _MOST_IN_CHECK
        rule = self.rule = search.rule
        self.search = search
        affordable = max(_FEWEST if n < VAST else _FEWEST_IF_VAST, numbers // n)
        self.capacity = rule.ngrad or min(_MOST_GRADIENTS, 2 * n, n + 10, affordable)
        self.points: deque[Point] = deque(points, maxlen=self.capacity)
        self._largest_radius = LARGEST_RADIUS if rule.radius is None else rule.radius
        self._tests_alone = not rule.absolute_gtol
        self._wait = 0

    def radius(self, point: Point) -> float:
        """By default, a distance over which f cannot change by a part in 1e9."""
        if self.rule.radius is not None:
            return self.rule.radius
        if point.g_norm == 0:
            return LARGEST_RADIUS
        harmless = HARMLESS_CHANGE * self.search.landscape.scale_of(point.f) / point.g_norm
        return max(min(LARGEST_RADIUS, harmless), _ROUNDINGS * EPSILON * norm(point.x))

    def gtol(self, point: Point) -> float:
        if self.search.gtol is not None:
            return self.search.gtol
        return min(LARGEST_GTOL, self.search.landscape.negligible_slope(point))

    def test_iterate(self, point: Point, step_length: float) -> bool:
        """Add an iterate, reached by a step of this length, and test it."""
        if step_length > self._largest_radius or step_length > self.radius(point):
            self.points.clear()
            self.points.append(point)
            self._wait = 0
            return self._tests_alone and bool(self.search.gtol) and self.test_alone(point)
        self.points.append(point)
        if self.test_alone(point):
            return True
        # A large program is solved only once its columns have changed by a quarter.
        self._wait -= 1
        if self._wait > 0:
            return False
        self._wait = len(self.points) // 4
        return self.apply(point, self.points)[0]

    def test_alone(self, point: Point) -> bool:
        slope = core.projected_norms(point.x, point.g, self.search.box.packed)[0]
        ceiling = LARGEST_GTOL if self.search.gtol is None else self.search.gtol
        may_pass = slope <= ceiling and (slope <= self.gtol(point) or self.search.best is not point)
        return may_pass and self.apply(point, [point])[0]

    def apply(
        self, point: Point, candidates: Sequence[Point], is_check: bool = False
    ) -> tuple[bool, Vector]:
        """Whether the candidates near this point pass, and the shortest vector in their hull.

        A pass that is centred on the best point is noted as its certificate.
        """
        search = self.search
        radius = self.radius(point)
        at_best = search.best is point or norm(search.best.x - point.x) <= max(
            radius, self._rounding_radius(point)
        )
        centre = search.best.x if at_best else point.x
        distances = [norm(candidate.x - centre) for candidate in candidates]
        near = [
            (candidate, distance)
            for candidate, distance in zip(candidates, distances, strict=True)
            if candidate is point or (distance <= radius and self._agrees(candidate, point))
        ] or [(point, norm(point.x - centre))]
        weights, shortest = shortest_in_hull([each.g for each, _ in near], centre, search.box)
        length = norm(shortest)
        passed = length <= self.gtol(point) and self._is_level_in_units(point, shortest)
        if at_best and (passed or is_check):
            search.offer_cut(Plane.through([each for each, _ in near], weights))
        if passed and at_best:
            points = np.array([each.x for each, _ in near])
            certificate = Certificate(points, weights, max(far for _, far in near), length)
            search.findings.certify(search.best, certificate)
        return passed, shortest

    def _is_level_in_units(self, point: Point, slope: Vector) -> bool:
        """A slope that is short in x may still matter, over the size of a very large variable."""
        landscape = self.search.landscape
        if landscape.scaling is None or self.search.gtol is not None:
            return True
        fall = self.search.box.fall(point.x, slope, landscape.scaling)
        return fall <= landscape.tolerance(point.f, _FALL_IN_UNITS)

    def _agrees(self, other: Point, point: Point) -> bool:
        """Whether the linearization at `other` gives f at `point`. Beyond a jump it does not.

        Nor does it across a variable that is far smaller than the radius.
        """
        landscape = self.search.landscape
        s = point.x - other.x
        allowed = _AGREEMENT * landscape.scale_of(point.f) + 100 * landscape.noise_at(point.f)
        if self.rule.radius is not None:
            allowed += 4 * max(point.g_norm, other.g_norm) * norm(s)
        allowed += _ROUNDINGS * EPSILON * 4 * dot(abs(other.g) + abs(point.g), abs(point.x))
        return abs(point.f - other.f - dot(other.g, s)) <= allowed

    def _rounding_radius(self, point: Point) -> float:
        """The best point may differ from the iterate by no more than noise or a difference."""
        tied = math.isclose(point.f, self.search.best.f, rel_tol=1e-12)
        return self._largest_radius if tied or not self.search.exact_gradient else 0.0
