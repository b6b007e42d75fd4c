"""Moves away from the best point, in the units that the run has revealed."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import EPSILON, Point, Steps, ValueOnly, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.checks.runaway import has_run_off, stop_if_unbounded
from nsbfgs.engine.search import Search, Stop

Request = Callable[[Vector], Vector | ValueOnly]

#: A jump along a valley, and its offset to one side, as multiples of the last move.
_ALONG = 1.5
_ASIDE = 0.2
#: A warm start is left by at most this fraction of the size of x, for a rise of this fraction of
#: |f|. The rise is linear in the distance among kinks, so a few trials find it.
_WARM_DISTANCE = 0.1
_WARM_RISE = 1.0
_WARM_TRIALS = 3
#: A variable has not moved, or has no slope, if it is within this fraction of the others'.
_ROUNDING = 1e-8


def with_gradient(x: Vector) -> Vector:
    return x


def without_slope(search: Search) -> NDArray[np.bool_]:
    """The variables that have none at the best point, and have not moved either."""
    best = search.best
    origin = search.landscape.origin
    is_unmoved = abs(best.x - search.x0) <= _ROUNDING * search.landscape.sizes(search.x0)
    if origin.has_gradient:  # an earlier check may have moved it along its plateau
        is_unmoved |= (origin.g == 0) & (best.g == 0 if best.has_gradient else True)
    is_free = search.box.lower < search.box.upper
    return is_unmoved & is_free & (is_slight(best) if best.has_gradient else True)


def is_slight(point: Point) -> NDArray[np.bool_]:
    return abs(point.g) <= _ROUNDING * point.g_norm


def finite_start(search: Search, x: Vector, request: Request) -> Steps[Point]:
    """Evaluate x, and if f is not finite there, points further and further from it."""
    point = yield request(x)
    landscape = search.landscape
    for exponent in range(-8, 1):
        if point.f < math.inf or search.box.all_fixed:
            break
        step = landscape.random_step(landscape.sizes(x), 10.0**exponent)
        point = yield request(search.box.reflect(x, step))
    if point.f == math.inf:
        raise Stop(Reason.NOT_FINITE)
    return point


def perturbed(
    search: Search, fraction: float, wide: bool = False, request: Request = with_gradient
) -> Steps[Point]:
    """A random point near the best, short of any plateau above it.

    Its distance is this fraction of |x - x0|, or if `wide` of the size of x.
    """
    best = search.best
    landscape = search.landscape
    lengths = landscape.sizes(best.x) if wide else landscape.travelled(best.x)
    while fraction > EPSILON:
        point = yield request(search.box.reflect(best.x, landscape.random_step(lengths, fraction)))
        is_on_plateau = point.g.size > 0 and point.g_norm == 0 and point.f > best.f
        if point.f < math.inf and not is_on_plateau:
            return point
        fraction /= 4
    if request is with_gradient and not best.has_gradient:
        raise Stop(Reason.NOT_FINITE)
    return best


def off_the_kinks(search: Search) -> Steps[Point]:
    """A random point at which f is well above the best, as it would be at a cold start."""
    best = search.best
    fraction = _WARM_DISTANCE
    for _ in range(_WARM_TRIALS):
        point = yield from perturbed(search, fraction, wide=True)
        excess = (point.f - best.f) / (
            _WARM_RISE * (abs(best.f) or search.landscape.scale_of(best.f) or math.inf)
        )
        if excess < 2:
            break
        fraction /= excess
    return point


def extrapolate(search: Search, point: Point, step: Vector) -> Steps[None]:
    """Go on in ever longer steps while f decreases."""
    while 0 < norm(step) < math.inf:
        step = 4 * step
        further = yield search.value_at(search.box.project(point.x + step))
        if further.f >= point.f - search.landscape.tolerance(point.f):
            return
        if has_run_off(search, further):
            return stop_if_unbounded(search, further)
        point = further


def along_valley(search: Search, behind: Vector) -> Steps[Point]:
    """Go on along the line from an earlier best point, though f rises (Gelfand and Tsetlin).

    Differences fail close to a kink, so a descent cannot follow a curved one far. The next
    descent comes down on it further on.
    """
    x = search.best.x
    landscape = search.landscape
    move = x - behind
    aside = landscape.random_step(landscape.sizes(x))
    aside *= _ASIDE * norm(move) / (norm(aside) or 1.0)
    point = yield search.box.project(x + _ALONG * move + aside)
    return point if point.f < math.inf else (yield from perturbed(search, _ASIDE))


def best_with_gradient(search: Search) -> Steps[Point]:
    """The best point, or if its gradient cannot be had, one beside it."""
    if not search.exact_gradient:  # it may be a probe, or its steps outdated
        point = yield search.best.x
        if point.f < math.inf:
            return point
    return search.best if search.best.has_gradient else (yield from perturbed(search, 1e-9))
