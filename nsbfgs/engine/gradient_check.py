"""Tell a wrong gradient from a kink, curvature or noise.

The slope of a secant lies between the least and the greatest derivative along it, whatever kinks
it crosses. A wrong gradient misses by the same amount at two lengths; noise does not.
"""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs.engine.box import Box
from nsbfgs.engine.point import EPSILON, Point, Steps, Vector, dot, norm

_LENGTHS = 1e-3, 1e-4, 1e-2, 1e-5, 1e-6, 1e-7
_TOLERANCE = 1e-3


class Secant(NamedTuple):
    """A comparison along a segment. Both numbers are relative to the size of a typical slope."""

    #: How far the secant's slope lies outside the derivatives at the ends, with its sign.
    miss: float
    #: How far the derivatives at the ends differ.
    spread: float


def compare_secant(centre: Point, step: Vector, box: Box) -> Steps[Secant | None]:
    """None if f is not finite at the far end, or changes by no more than its rounding."""
    far = yield box.reflect(centre.x, step)
    if far.f == math.inf:
        return None
    s, change = far.x - centre.x, far.f - centre.f
    low, high = sorted((dot(centre.g, s), dot(far.g, s)))
    size = max(norm(centre.g * s), norm(far.g * s), abs(change))
    if not 0 < size < math.inf or size * _TOLERANCE < 100 * EPSILON * abs(centre.f):
        return None
    return Secant((change - min(max(change, low), high)) / size, (high - low) / size)


def gradient_error(centre: Point, direction: Vector, box: Box) -> Steps[float | None]:
    """The relative error of g along a direction of the size of x: 0 if slight, None if in doubt."""
    misses: list[float] = []
    for length in _LENGTHS:
        secant = yield from compare_secant(centre, length * direction, box)
        if secant is None or secant.spread > max(abs(secant.miss), _TOLERANCE):
            continue
        if abs(secant.miss) <= _TOLERANCE:
            return 0.0
        if any(np.isclose(secant.miss, earlier, rtol=0.1, atol=0) for earlier in misses):
            return abs(secant.miss)
        misses.append(secant.miss)
    return None
