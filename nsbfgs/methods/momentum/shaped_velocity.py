"""The vectors of the momentum method in a metric: its usual step is taken in z, where x = W z."""

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Point, Vector, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.matrices.projection import Projection
from nsbfgs.methods.momentum.velocity import Move, StepRule, Velocity


@stored
class ShapedVelocity:
    """It is used as a `Velocity` is. The sums of x and g stay in x, so the cut owes W nothing."""

    def __init__(self, box: Box, metric: Metric, start: Point) -> None:
        self._box = box
        self._metric = metric
        self.first_x = start.x
        self._projection = Projection(box, metric)
        self._z = np.zeros(metric.shape[1])
        self._no_box = Box(None, self._z.size)
        self._inner = Velocity(self._in_z(start), 1.0)
        self.mean = np.zeros(box.size)
        self.slope = np.zeros(box.size)

    @property
    def velocity(self) -> Vector:
        return self._inner.velocity

    def _in_z(self, point: Point) -> Point:
        self._gradient = self._metric.pull(self._projection.acting_part(point.x, point.g))
        return Point(self._z, point.f, self._gradient, norm(self._gradient))

    def restart_at(self, point: Point) -> None:
        self._inner.restart_at(self._in_z(point))

    def begin_round(self) -> None:
        self.slope[:] = 0
        if self._projection.clips:  # fewer variables may meet a bound this time
            self._projection = Projection(self._box, self._metric)

    def begin_window(self) -> None:
        self.mean[:] = 0
        self._inner.begin_window()

    def step(self, point: Point, box: Box, rule: StepRule) -> Move:
        """A step and its projection must use the same metric, or they stop short of the minimum."""
        self.mean += rule.in_mean * point.x
        self.slope += rule.in_slope * point.g
        projection = self._projection
        gx = dot(point.g, point.x)
        z = self._inner.step(self._in_z(point), self._no_box, rule, projection.is_exact).x
        x = None if z is None else point.x + self._metric.push(z - self._z)
        if z is None or x is None or not np.isfinite(x).all():
            return Move(None, gx, 0.0)
        if box.bounded:
            x, correction = projection(x)
            z += correction
        self._z = z
        return Move(x, gx, dot(point.g, x - point.x))

    def gradient(self, point: Point, box: Box) -> Vector:
        """W'g at the point from which the last step was taken."""
        return self._gradient

    def direction(self, point: Point) -> Vector:
        return self._metric.push(self._inner.direction(self._in_z(point)))

    def drift(self, mean: Vector) -> float | None:
        """It is measured in z, where the metric has taken the place of the sizes."""
        return self._inner.drift(self._inner.mean.copy(), adapts_sizes=False)
