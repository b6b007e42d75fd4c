"""Multipliers among kinks: where a mean of the gradients g + J'w vanishes, they are its mean w."""

import math

import numpy as np

from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.state import stored
from nsbfgs.engine.cuts import Plane

#: The calls in a mean. Over this many, the oscillation of momentum largely cancels.
STRETCH = 500
_WEIGHTS = 2 / STRETCH * np.sin(math.pi * (np.arange(STRETCH) + 0.5) / STRETCH) ** 2


@stored
class RunningMean:
    """Over one stretch of calls, for the methods that form no mean themselves."""

    def __init__(self, n: int) -> None:
        self._calls: list[int] = []
        self._constant = 0.0
        self._slope = np.zeros(n)
        self._multipliers: Vector | float = 0.0

    def add(self, point: Point) -> Plane | None:
        """The mean, if this call ends the stretch."""
        weight = _WEIGHTS[len(self._calls)]
        self._calls.append(point.call)
        self._constant += weight * (point.f - dot(point.g, point.x))
        self._slope += weight * point.g
        self._multipliers = self._multipliers + weight * point.multipliers
        if len(self._calls) < STRETCH:
            return None
        calls = np.array(self._calls)
        return Plane(self._constant, self._slope, calls, _WEIGHTS, self._multipliers)
