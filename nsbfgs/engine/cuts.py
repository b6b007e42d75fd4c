"""Planes under a convex f, made of the run's linearizations f_k + g_k'(y - x_k)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.result import Cut
from nsbfgs.base.state import stored

#: How far a plane may lie above f, as a share of the terms compared, and be put down to rounding.
_ROUNDING = 1e-10
#: The shares of a new plane that are tried in a mixture with the old. The ends matter most.
_SHARES = 0.0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1.0


@stored
class Plane(NamedTuple):
    """y -> constant + slope'y, the weighted mean of the linearizations at these calls."""

    constant: float
    slope: Vector
    calls: NDArray[np.int64]
    weights: Vector

    @classmethod
    def through(cls, points: Sequence[Point], weights: Vector) -> "Plane":
        constant = dot(weights, np.array([each.f - dot(each.g, each.x) for each in points]))
        slope = np.einsum("j,ji", weights, [each.g for each in points])
        return cls(constant, slope, np.array([each.call for each in points]), weights)

    def at(self, x: Vector) -> float:
        return self.constant + dot(self.slope, x)

    def lies_above(self, point: Point) -> bool:
        return self.at(point.x) - point.f > _ROUNDING * (abs(point.f) + abs(self.constant))

    def mixed_with(self, other: "Plane", share: float) -> "Plane":
        rest = 1 - share
        return Plane(
            rest * self.constant + share * other.constant,
            rest * self.slope + share * other.slope,
            np.concatenate([self.calls, other.calls]),
            np.concatenate([rest * self.weights, share * other.weights]),
        )


@stored
class Cuts:
    """Keeps the plane that proves the most, until f shows that it is not convex."""

    def __init__(self, box: Box, x0: Vector) -> None:
        self._box, self._x0 = box, x0
        self.plane: Plane | None = None
        self._witness = Point(x0, math.inf)
        self.may_be_convex = True

    def witness(self, point: Point) -> None:
        """A distant point, against which every plane is tested."""
        self._witness = point

    def compare(self, f: float, next_f: float, leaving: float, arriving: float = math.inf) -> None:
        """Along a step s, the change of a convex f lies between the values of g's at its ends."""
        excess = max(leaving - (next_f - f), (next_f - f) - arriving)
        if excess > _ROUNDING * (abs(f) + abs(next_f) + abs(self._witness.f)):
            self.may_be_convex, self.plane = False, None

    def offer(self, plane: Plane, best: Point) -> None:
        """Keep the mixture of this plane and the last that is highest where the minimum may be."""
        if self.may_be_convex and (plane.lies_above(best) or plane.lies_above(self._witness)):
            self.may_be_convex, self.plane = False, None
        if not (self.may_be_convex and math.isfinite(plane.at(best.x))):
            return
        old = self.plane or plane
        # In place of a missing bound, go as far again as the run has come.
        reach = float(abs(best.x - self._x0).max())
        down = np.where(np.isfinite(self._box.lower), self._box.lower - best.x, -reach)
        up = np.where(np.isfinite(self._box.upper), self._box.upper - best.x, reach)
        heights = old.at(best.x), plane.at(best.x)

        def least(share: float) -> float:
            slope = (1 - share) * old.slope + share * plane.slope
            height = (1 - share) * heights[0] + share * heights[1]
            return height + dot(slope, np.where(slope > 0, down, up))

        share = 1.0 if old is plane else max(_SHARES, key=least)
        self.plane = old if share == 0 else plane if share == 1 else old.mixed_with(plane, share)

    def at(self, best: Point) -> Cut | None:
        """The plane as a user reads it. If none was offered, the best point's linearization."""
        if not (self.may_be_convex and (self.plane or best.has_gradient)):
            return None
        with np.errstate(all="ignore"):
            plane = self.plane or Plane.through([best], np.ones(1))
            if plane.lies_above(best) or plane.lies_above(self._witness):
                return None
            height, slope = min(plane.at(best.x), best.f), plane.slope
            room = np.where(slope > 0, self._box.lower, self._box.upper) - best.x
            bound = height + dot(slope, np.where(slope == 0, 0, room))
        calls, places = np.unique(plane.calls, return_inverse=True)
        weights = np.bincount(places, plane.weights).astype(float)
        used = weights > 0
        x, error = best.x.copy(), best.f - height
        return Cut(x, best.f, error, slope.copy(), calls[used], weights[used], bound)
