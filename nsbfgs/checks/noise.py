"""Estimate the noise in f from a table of differences along a line (Moré and Wild, 2011)."""

import math
from collections.abc import Callable

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Steps, ValueOnly, Vector, dot
from nsbfgs.checks.moves import without_slope
from nsbfgs.engine.search import Search

#: The values in a table, and the order of their differences. That order removes a smooth f.
_VALUES = 6
_ORDER = 3
#: The first spacing, as a fraction of the sizes. Single precision still resolves a thirtieth of it.
_SPACING = 1e-4
#: Between two tables the spacing changes by this factor. So does the effect of a kink.
_ZOOM = 30
#: Noise stays within this factor from one table to the next.
_SAME_LEVEL = 6
_MOST_TABLES = 4


def measure_noise(search: Search, is_smooth: bool = False) -> Steps[None]:
    """At the best point, unless that has been done for about this f."""
    best = search.best
    landscape = search.landscape
    if search.recovers and not landscape.noise_is_known(best.f):
        direction = landscape.random_step(landscape.sizes(best.x))
        # A probe may become the best point, so it leaves alone what f has shown no use for.
        is_unused = search.exact_gradient & without_slope(search)
        direction *= ~is_unused | is_unused.all()
        level = yield from noise_along(
            best, direction, search.box, search.value_at, is_smooth=is_smooth
        )
        landscape.note_noise(level, best.f)


def noise_along(
    centre: Point,
    direction: Vector,
    box: Box,
    request: Callable[[Vector], Vector | ValueOnly] = lambda x: x,
    spacing: float = _SPACING,
    is_smooth: bool = False,
) -> Steps[float]:
    """The standard deviation of what in f does not shrink with the spacing of the points.

    What the slopes explain is put down to kinks, unless f `is_smooth`: curvature would hide noise.
    """
    coarser = math.inf
    zoom = 1 / _ZOOM
    for _ in range(_MOST_TABLES):
        span = box.reflect(centre.x, _VALUES * spacing * direction) - centre.x
        values, unexplained = yield from _table(centre.x, span, box, request)
        if max(values) == math.inf:
            spacing = spacing / _ZOOM
            direction = -direction
            continue
        rises = abs(np.diff(values))
        if not rises.any() and coarser == math.inf:  # f is rounded more coarsely than this
            spacing = spacing * _ZOOM
            zoom = _ZOOM
            continue
        differences = np.diff(values, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
        level = math.hypot(*differences) / math.sqrt(len(differences))
        level = level if is_smooth else min(level, unexplained)
        if not rises.all() or zoom > 1:  # equal values show rounding, which needs no second table
            return level or (coarser if coarser < math.inf else 0.0)
        if level <= 10 * EPSILON * abs(centre.f):
            return level
        if coarser / _SAME_LEVEL < level < coarser * _SAME_LEVEL:
            return math.sqrt(level) * math.sqrt(coarser)
        spacing = spacing * zoom
        coarser = level
    return 0.0


def _table(
    x: Vector, span: Vector, box: Box, request: Callable[[Vector], Vector | ValueOnly]
) -> Steps[tuple[list[float], float]]:
    """The values along the span, and the most of a change that their slopes do not explain.

    x itself is left out, since a kink right beside it would look like noise.
    """
    values = []
    unexplained = 0.0
    last = None
    for k in range(1, _VALUES + 1):
        point = yield request(box.project(x + k / _VALUES * span))
        if last is not None:
            has_slopes = last.g.size and point.g.size
            unexplained = max(unexplained, _unexplained(last, point) if has_slopes else math.inf)
        values.append(point.f)
        last = point
    return values, unexplained


def _unexplained(one: Point, other: Point) -> float:
    """How far the change of f lies outside what the two slopes allow, even across kinks."""
    s = other.x - one.x
    change = other.f - one.f
    low, high = sorted((dot(one.g, s), dot(other.g, s)))
    return max(low - change, change - high, 0.0)
