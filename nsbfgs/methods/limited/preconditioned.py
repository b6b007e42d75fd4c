"""The limited-memory matrix in the variables z, where x = W z.

In a box it works on the reduced gradient r, for which -r / theta is the projected gradient step.
r vanishes only at a minimum, and on one face of the box it is the gradient within that face.
"""

from nsbfgs.base.box import Box
from nsbfgs.base.metric import Metric
from nsbfgs.base.operators import LimitedInverse
from nsbfgs.base.point import Point, Vector, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.matrices.limited import LimitedMatrix, PairSizes
from nsbfgs.matrices.projection import Projection
from nsbfgs.matrices.secants import Secants

#: Once projected, a quasi-Newton step must keep this fraction of the gradient step's slope.
_LEAST_SLOPE = 0.01


@stored
class PreconditionedMatrix:
    """It is used as a `LimitedMatrix` is, and takes and gives vectors in x."""

    def __init__(
        self, box: Box, metric: Metric, inner: LimitedMatrix, h: float, start: Point
    ) -> None:
        """`inner` has no bounds, and begins as h times the identity."""
        self._box = box
        self._metric = metric
        self._inner = inner
        self._h = h
        self._projection = Projection(box, metric)
        self._secants = Secants(start)
        #: The last direction, in x and in z.
        self._direction = self._z_direction = self._origin = 0 * start.x
        self.move_to(start.x, start.g)

    @property
    def count(self) -> int:
        return self._inner.count

    @property
    def theta(self) -> float:
        return self._inner.theta

    @theta.setter
    def theta(self, value: float) -> None:
        self._inner.theta = value

    @property
    def limit(self) -> int:
        return self._inner.limit

    @property
    def has_room(self) -> bool:
        return self._inner.has_room

    def overlap(self) -> float:
        return self._inner.overlap()

    def grow(self, limit: int) -> None:
        self._inner.grow(limit)

    def learn_diagonal(self) -> None:
        """Not in a box, where the steps must keep to the metric of the projection."""
        if not self._box.bounded:
            self._inner.learn_diagonal()

    def release(self) -> None:
        self._inner.release()
        self._projection = Projection(self._box, self._metric)

    def drop_pairs(self, x: Vector, g: Vector) -> None:
        self._inner.drop_pairs(self._origin, self._reduce(x, g))

    def move_to(self, x: Vector, g: Vector) -> None:
        self._inner.move_to(self._origin, self._reduce(x, g))

    def _reduce(self, x: Vector, g: Vector) -> Vector:
        self._x = x
        self._g = g
        self._reduced = self._metric.pull(self._projection.acting_part(x, g))
        if self._box.bounded:
            step = self._h / self.theta
            self._gradient_step = self._projected(-step * self._reduced)
            self._reduced = -self._gradient_step[1] / step
        return self._reduced

    def _projected(self, move: Vector) -> tuple[Vector, Vector]:
        """The step in x and in z that this move of z becomes in the box."""
        x, correction = self._projection(self._x + self._metric.push(move))
        return x - self._x, move + correction

    def direction(self, *, project: bool = False) -> tuple[Vector, float]:
        """It always ends in the box."""
        move, slope = self._inner.direction()
        if not (self._box.bounded and slope < 0):
            self._direction = self._metric.push(move)
            self._z_direction = move
            return self._direction, slope
        step = self._projected(move)
        fallback = self._gradient_step
        is_steep = dot(step[0], self._g) <= _LEAST_SLOPE * dot(fallback[0], self._g)
        self._direction, self._z_direction = step if is_steep else fallback
        return self._direction, dot(self._direction, self._g)

    def advance(self, old: Point, new: Point, curvature: float) -> PairSizes | None:
        self._secants.add(new)
        s = norm(new.x - old.x) / norm(self._direction) * self._z_direction
        before = self._reduced
        after = self._reduce(new.x, new.g)
        curvature = max(dot(s, after - before), 0.0) if curvature else 0.0
        return self._inner.advance(Point(self._origin, 0, before), Point(s, 0, after), curvature)

    def inverse(self) -> LimitedInverse:
        return self._secants.inverse()
