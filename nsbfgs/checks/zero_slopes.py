"""Move the variables that have no slope. They may lie on a ridge or a plateau, not at a minimum.

A symmetric x0 puts them on a ridge, as does the user's sign(0).
"""

import math

from nsbfgs.base.point import Point, Steps, Vector
from nsbfgs.base.result import Reason
from nsbfgs.checks.gradient import gradient_is_wrong
from nsbfgs.checks.moves import extrapolate
from nsbfgs.engine.search import Search, Stop

#: A variable has not moved, or has no slope, if it is within this fraction of the others'.
_ROUNDING = 1e-8
#: The moves, as fractions of each size. A longer one is tried only while f has not changed.
_MOVES = 1e-3, 1e-2, 1e-1, 1.0
#: This many place the edge of a plateau to within a third of its distance.
_BISECTIONS = 3


def check_zero_slopes(search: Search) -> Steps[bool]:
    """Whether a clearly lower point was found, on either side."""
    best = search.best
    box = search.box
    landscape = search.landscape
    idle = abs(best.x - search.x0) <= _ROUNDING * abs(search.x0)
    if landscape.origin.has_gradient:  # an earlier check may have moved it along its plateau
        idle |= (landscape.origin.g == 0) & (best.g == 0 if best.has_gradient else True)
    if best.has_gradient:
        idle &= abs(best.g) <= _ROUNDING * best.g_norm
    idle &= box.lower < box.upper
    if not idle.any():
        return False
    direction = idle * landscape.random_step(landscape.sizes(best.x))
    for side in direction, -direction:
        nearby = yield from _nearest_change(search, best, side)
        changes_with_no_slope = best.g_norm == 0 and nearby.f not in (best.f, math.inf)
        if changes_with_no_slope:
            nearby = nearby if nearby.g.size else (yield nearby.x)
            if nearby.g_norm == 0 and (yield from gradient_is_wrong(search, nearby)):
                raise Stop(Reason.WRONG_GRADIENT)
        if nearby.f < best.f - landscape.tolerance(best.f):
            yield from extrapolate(search, nearby, nearby.x - best.x)
            return True
    return False


def _nearest_change(search: Search, centre: Point, direction: Vector) -> Steps[Point]:
    """A rise beyond a plateau is bisected, since the move may have passed over a lower step."""
    level = 0.0
    for length in _MOVES:
        point = yield search.value_at(search.box.reflect(centre.x, length * direction))
        if point.f != centre.f:
            break
        level = length
    for _ in range(_BISECTIONS if level and point.f > centre.f else 0):
        middle = math.sqrt(level * length)
        point = yield search.value_at(search.box.reflect(centre.x, middle * direction))
        if point.f < centre.f:
            break
        level, length = (middle, length) if point.f == centre.f else (level, middle)
    return point
