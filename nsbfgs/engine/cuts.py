"""Planes under a convex f, made of the run's linearizations f_k + g_k'(y - x_k)."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.result import Cut
from nsbfgs.base.state import stored
from nsbfgs.engine.landscape import Landscape

#: How far a plane may lie above f, relative to the terms compared, and be put down to rounding.
_ROUNDING = 1e-10
#: In single precision it is this many roundings.
_ROUNDINGS = 16
#: The weights of a new plane that are tried in a mixture with the old. The ends matter most.
_MIXING_WEIGHTS = 0.0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1.0


@stored
class Plane(NamedTuple):
    """y -> constant + slope'y, the weighted mean of the linearizations at these calls."""

    constant: float
    slope: Vector
    calls: NDArray[np.int64]
    weights: Vector
    #: The same mean of the calls' multipliers, and those of the rows of a polytope.
    multipliers: Vector | float = 0.0
    row_weights: Vector | float = 0.0
    #: The size of the terms that have cancelled in it, which sets its rounding.
    terms: float = 0.0

    @classmethod
    def through(cls, points: Sequence[Point], weights: Vector) -> "Plane":
        constant = dot(weights, np.array([each.f - dot(each.g, each.x) for each in points]))
        slope = np.einsum("j,ji", weights, [each.g for each in points])
        calls = np.array([each.call for each in points])
        return cls(constant, slope, calls, weights, mean_multipliers(points, weights))

    @classmethod
    def of(cls, point: Point) -> "Plane":
        return cls.through([point], np.ones(1))

    def at(self, x: Vector) -> float:
        return self.constant + dot(self.slope, x)

    def mixed_with(
        self, other: "Plane", x: Vector, cost: Callable[[float, Vector], float]
    ) -> "Plane":
        """The mixture whose height at x and whose slope cost least."""
        heights = self.at(x), other.at(x)

        def cost_of(weight: float) -> float:
            height = (1 - weight) * heights[0] + weight * heights[1]
            return cost(height, (1 - weight) * self.slope + weight * other.slope)

        weight = min(_MIXING_WEIGHTS, key=cost_of)
        rest = 1 - weight
        if not (weight and rest):
            return other if weight else self
        return Plane(
            rest * self.constant + weight * other.constant,
            rest * self.slope + weight * other.slope,
            *_each_once(
                np.concatenate([self.calls, other.calls]),
                np.concatenate([rest * self.weights, weight * other.weights]),
            ),
            rest * self.multipliers + weight * other.multipliers,
            rest * self.row_weights + weight * other.row_weights,
            rest * self.terms + weight * other.terms,
        )


def mean_multipliers(points: Sequence[Point], weights: Vector) -> Vector | float:
    if not any(isinstance(each.multipliers, np.ndarray) for each in points):
        return 0.0
    return sum(weight * each.multipliers for weight, each in zip(weights, points, strict=True))


def _each_once(calls: NDArray[np.int64], weights: Vector) -> tuple[NDArray[np.int64], Vector]:
    calls, places = np.unique(calls, return_inverse=True)
    weights = np.bincount(places, weights).astype(float)
    return calls[weights > 0], weights[weights > 0]


@stored
class Cuts:
    """Keeps the plane that proves the most, until f shows that it is not convex."""

    def __init__(self, box: Box, x0: Vector, landscape: Landscape, gaptol: float | None) -> None:
        self._box = box
        self._x0 = x0
        self._landscape = landscape
        self.gaptol = gaptol
        self.plane: Plane | None = None
        self._witness = Point(x0, math.inf)
        self.may_be_convex = True
        #: The calls that have shown otherwise, until a check has looked between them.
        self.refuted_by: tuple[Point, Point] | None = None
        #: False if a slope that goes into the planes comes from differences.
        self.are_exact = True
        #: The latest calls, as many as a bundle may later want.
        self.calls: deque[Point] = deque(maxlen=0)

    def keep_calls(self, count: int) -> None:
        self.calls = deque(self.calls, maxlen=count if self.may_be_convex else 0)

    def witness(self, point: Point, replaces: bool = True) -> None:
        """A distant point, against which every plane is tested."""
        if replaces or self._witness.f == math.inf:
            self._witness = point

    @property
    def can_prove(self) -> bool:
        """Whether a gap is asked for, and planes can be expected to close it."""
        return (
            self.gaptol is not None and self.may_be_convex and self.are_exact and self._box.closed
        )

    def allowed_gap(self, f: float) -> float:
        return (self.gaptol or 0.0) * (1 + abs(f))

    def allowance(self, terms: Any, f: float) -> Any:
        """How far a plane whose terms have this size may lie above f by the errors of f."""
        landscape = self._landscape
        rounding = max(_ROUNDING, _ROUNDINGS * landscape.precision) * terms
        return rounding + 2 * landscape.tolerance(f) + landscape.inexactness

    def refute(self, calls: tuple[Point, Point] | None = None) -> None:
        """With the two calls that show it, if there are two."""
        if self.may_be_convex:
            self.refuted_by = calls
        self.may_be_convex = False
        self.plane = None
        self.keep_calls(0)

    def confront(self, point: Point, best: Point) -> None:
        """Test a call against the best point, and against the plane."""
        if not (self.may_be_convex and point.is_finite and best.is_finite):
            return
        if point.has_gradient and best.has_gradient:
            with np.errstate(all="ignore"):
                s = point.x - best.x
                lost = self._lost(best.x, point, best)
            self.compare(best, point, dot(best.g, s) - lost, dot(point.g, s) + lost)
        if self.plane is not None and self._lies_above(self.plane, best, point):
            self.refute()

    def compare(self, start: Point, end: Point, leaving: float, arriving: float = math.inf) -> None:
        """Along a step s, the change of a convex f lies between the values of g's at its ends."""
        change = end.f - start.f
        excess = max(leaving - change, change - arriving)
        terms = abs(start.f) + abs(end.f) + abs(self._witness.f)
        if excess > 0 and excess > self.allowance(terms, start.f):
            self.refute((start, end))

    def offer(self, plane: Plane, best: Point) -> None:
        """Keep the mixture of this plane and the last that is highest where the minimum may be."""
        if self.may_be_convex and self._lies_above(plane, best, self._witness):
            self.refute(self._highest_above(best))
        if not (self.may_be_convex and math.isfinite(plane.at(best.x))):
            return
        # In place of a missing bound, go as far again as the run has come.
        box = self._box
        reach = np.where(box.half_widths < math.inf, math.inf, abs(best.x - self._x0).max())
        if self.plane is not None:
            plane = self.plane.mixed_with(
                plane, best.x, lambda height, slope: box.fall(best.x, slope, reach) - height
            )
        self.plane = plane

    def proves(self, best: Point) -> bool:
        """Whether the plane closes the gap, or else the best point's own linearization does."""
        least = best.f - self.allowed_gap(best.f)
        is_level = best.has_gradient and best.f - self._box.fall(best.x, best.g) >= least
        if is_level and self.may_be_convex:
            self.plane = None
            self.offer(Plane.of(best), best)
        plane = self.plane
        if plane is None or plane.at(best.x) - self._box.fall(best.x, plane.slope) < least:
            return False
        for point in self.calls:
            self.confront(point, best)
        cut = self.at(best)
        return cut is not None and cut.lower_bound >= least

    def at(self, best: Point) -> Cut | None:
        """The plane as a user reads it. If none was offered, the best point's linearization."""
        if not (self.may_be_convex and (self.plane or best.has_gradient)):
            return None
        with np.errstate(all="ignore"):
            plane = self.plane or Plane.of(best)
            if self._lies_above(plane, best, self._witness):
                return None
            height = min(plane.at(best.x), best.f)
            bound = height - self._box.fall(best.x, plane.slope)
        calls, weights = _each_once(plane.calls, plane.weights)
        x = best.x.copy()
        error = best.f - height
        return Cut(x, best.f, error, plane.slope.copy(), calls, weights, bound)

    def _lies_above(self, plane: Plane, best: Point, other: Point) -> bool:
        """The plane comes of calls like the best, and has their rounding wherever it is tested."""
        for point in best, other:
            terms = abs(point.f) + abs(best.f) + abs(plane.constant) + plane.terms
            excess = plane.at(point.x) - point.f - self.allowance(terms, point.f)
            if excess > 0 and excess > max(
                self._lost(each.x, each, self._witness) for each in (point, best)
            ):
                return True
        return False

    def _highest_above(self, best: Point) -> tuple[Point, Point] | None:
        """The best point, and the call whose plane is highest there."""
        known = (each for each in self.calls if each.is_finite and each.has_gradient)
        highest = max(known, key=lambda each: each.f + dot(each.g, best.x - each.x), default=None)
        return None if highest is None else (best, highest)

    def _lost(self, x: Vector, *points: Point) -> float:
        """The rounding of g'x for these gradients, which shows where f is a small difference."""
        terms = sum(dot(abs(each.g), abs(x)) for each in points if each.has_gradient)
        return _ROUNDINGS * self._landscape.precision * terms
