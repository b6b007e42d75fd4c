"""The penalty sum(w |x|), whose kinks lie where a variable is zero."""

from typing import NamedTuple

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Vector, dot, norm
from nsbfgs.base.state import stored


@stored
class L1Penalty(NamedTuple):
    weights: Vector
    #: What it adds to the gradient where a variable is zero.
    at_zero: Vector

    @classmethod
    def within(cls, box: Box, weights: float | Vector) -> "L1Penalty":
        """At zero its slope is 0, unless the box lies on one side."""
        weights = np.full(box.size, weights)
        return cls(weights, weights * np.sign(np.sign(box.lower) + np.sign(box.upper)))

    def at(self, x: Vector) -> float:
        return dot(self.weights, abs(x))

    def slope(self, x: Vector) -> Vector:
        return np.where(x == 0, self.at_zero, np.copysign(self.weights, x))

    def shortest(self, x: Vector, g: Vector) -> Vector:
        """g, less what the kinks at zero can cancel of it."""
        rest = g - self.at_zero
        return np.where(x == 0, rest - rest.clip(-self.weights, self.weights), g)

    def added_to(self, point: Point, times: int = 1) -> Point:
        f = point.f + times * self.at(point.x)
        if not point.g.size:
            return Point(point.x, f)
        g = point.g + times * self.slope(point.x)
        return Point(point.x, f, g, norm(g) if point.has_gradient else point.g_norm, point.call)
