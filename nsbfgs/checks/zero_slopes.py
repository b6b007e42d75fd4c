"""Move the variables that have no slope. They may lie on a ridge or a plateau, not at a minimum.

A symmetric x0 puts them on a ridge, as does the user's sign(0).
"""

import math

import numpy as np

from nsbfgs.base.point import Point, Steps, Vector
from nsbfgs.base.result import Reason
from nsbfgs.checks.gradient import gradient_is_wrong
from nsbfgs.checks.moves import extrapolate, is_slight, without_slope
from nsbfgs.engine.search import Search, Stop

#: A variable that cancels out of f may still change it by this fraction of its scale.
_CANCELLED = 1e-13
#: The moves, as fractions of each size. A longer one is tried only while f has not changed.
_MOVES = 1e-3, 1e-2, 1e-1, 1.0
#: This many place the edge of a plateau to within a third of its distance.
_BISECTIONS = 3


def check_zero_slopes(search: Search) -> Steps[bool]:
    """Whether a clearly lower point was found, on either side. If not, x stays where it is."""
    best = search.best
    landscape = search.landscape
    landscape.idle = None
    suspects = without_slope(search)
    if not suspects.any():
        return False
    direction = suspects * landscape.random_direction(landscape.sizes(best.x))
    idle = suspects
    for side in direction, -direction:
        first, nearby = yield from _nearest_change(search, best, side)
        changes_with_no_slope = best.g_norm == 0 and nearby.f not in (best.f, math.inf)
        if changes_with_no_slope:
            nearby = nearby if nearby.g.size else (yield nearby.x)
            if nearby.g_norm == 0 and (yield from gradient_is_wrong(search, nearby)):
                raise Stop(Reason.WRONG_GRADIENT)
        if best.f - nearby.f > _least_change(search, best):
            nearby = yield from _without_needless_moves(search, best, nearby)
            yield from extrapolate(search, nearby, nearby.x - best.x)
            return True
        search.best = best  # only rounding has lowered f
        is_level = abs(first.f - best.f) <= _least_change(search, best)
        idle = idle & (is_slight(first) if first.has_gradient else is_level)
    landscape.idle = idle if 0 < idle.sum() < idle.size else None
    return False


def _least_change(search: Search, point: Point) -> float:
    return search.landscape.tolerance(point.f, _CANCELLED)


def _without_needless_moves(search: Search, best: Point, lower: Point) -> Steps[Point]:
    """Those that still have no slope go back, if f is then as low."""
    is_needless = (lower.x != best.x) & (is_slight(lower) if lower.has_gradient else False)
    x = np.where(is_needless, best.x, lower.x)
    if not is_needless.any() or np.array_equal(x, best.x):
        return lower
    point = yield x
    if point.f - lower.f > _least_change(search, best):
        return lower
    search.best = point
    return point


def _nearest_change(search: Search, centre: Point, direction: Vector) -> Steps[tuple[Point, Point]]:
    """The first trial, and the first at which f has changed.

    A rise beyond a plateau is bisected, since the move may have passed over a lower step.
    """
    least = _least_change(search, centre)
    level = 0.0
    trials = []
    for length in _MOVES:
        trials.append((yield search.value_at(search.box.reflect(centre.x, length * direction))))
        if abs(trials[-1].f - centre.f) > least:
            break
        level = length
    point = trials[-1]
    for _ in range(_BISECTIONS if level and point.f > centre.f + least else 0):
        middle = math.sqrt(level * length)
        point = yield search.value_at(search.box.reflect(centre.x, middle * direction))
        if point.f < centre.f - least:
            break
        level, length = (middle, length) if point.f <= centre.f + least else (level, middle)
    return trials[0], point
