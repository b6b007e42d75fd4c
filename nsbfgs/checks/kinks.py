"""Tell a kink from curvature: across a kink, the jump in g does not shrink with the step."""

import math

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.checks.noise import measure_noise
from nsbfgs.engine.search import Search

#: How far g at a midpoint may lie from the mean of the ends, as a fraction of their difference, if
#: f is smooth there. One kink gives 1/2, and so do many in different directions.
_SMOOTH_DEVIATION = 0.1
#: Each bisection halves the deviation that curvature causes, so this many bring it under that.
_BISECTIONS = 5
#: At the edge of a penalty the curvature jumps. That passes for a kink until a bisection comes as
#: near to one end of the step as the edge is, and with thousands of edges some are very near.
_PENALIZED_BISECTIONS = 15
#: A kink whose effect on f is less than this many times the noise cannot be told from it.
_OVER_NOISE = 30
#: A step is suspect once |y| / |s| has grown by this factor, which on a smooth f it seldom does.
_GROWTH = 3
#: The steps over which the usual |y| / |s| is taken.
_RECENT = 10


def find_kink(
    search: Search, one: Point, other: Point, bisections: int = _BISECTIONS
) -> Steps[bool]:
    """Bisect a step, keeping the half over which g changes more, until g is linear along it."""
    landscape = search.landscape
    scale = 1.0 if landscape.scaling is None else landscape.scaling
    effect = abs(dot(other.g - one.g, other.x - one.x))
    explained = search.exact_gradient
    first_jump = norm(scale * (other.g - one.g))
    for _ in range(_PENALIZED_BISECTIONS if search.is_penalized else bisections):
        if effect <= _OVER_NOISE * landscape.noise_at(one.f):
            return False
        middle = yield search.box.project(one.x / 2 + other.x / 2)
        if middle.f == math.inf:
            return False
        half = _rougher_half(one, middle, other, scale)
        if half is None:
            return False
        one, other = half
        leaving = dot(one.g, other.x - one.x)
        arriving = dot(other.g, other.x - one.x)
        explained &= slopes_explain(other.f - one.f, leaving, arriving)
    if not explained:
        yield from measure_noise(search)
        if effect <= _OVER_NOISE * landscape.noise_at(one.f):
            return False
    slope = max(norm(scale * one.g), norm(scale * other.g))
    landscape.note_kink(is_sum=norm(scale * (other.g - one.g)) < min(first_jump, slope) / 2)
    return True


def _rougher_half(
    one: Point, middle: Point, other: Point, scale: Vector | float
) -> tuple[Point, Point] | None:
    """None if g is about linear along the whole."""
    first = scale * (middle.g - one.g)
    second = scale * (other.g - middle.g)
    if norm(first - second) / 2 <= _SMOOTH_DEVIATION * norm(first + second):
        return None
    return (one, middle) if norm(first) > norm(second) else (middle, other)


def slopes_explain(change: float, leaving: float, arriving: float, noise: float = 0.0) -> bool:
    """Whether a change of f agrees with g's at the ends of a step s, even across kinks."""
    slack = abs(arriving - leaving) + abs(leaving) / 2 + noise
    return abs(change - (leaving + arriving) / 2) <= slack


@stored
class KinkWatch:
    """Says which steps are worth bisecting. It costs a smooth run a call or two in all."""

    def __init__(self) -> None:
        self._usual = self._recent = 0.0
        self._steps = 0
        self._next_test = 3

    def suspects(self, ratio: float, is_rough: bool = False) -> bool:
        """`ratio` is |y| / |s| for the latest step. Among dense kinks it need not grow at all."""
        self._steps += 1
        if ratio > self._recent:
            self._recent = ratio
        if self._steps % _RECENT == 0:
            self._usual = min(self._usual, self._recent)
            self._recent = 0.0
        is_usual = ratio <= _GROWTH * self._usual and not is_rough
        if is_usual or 1 < self._steps < self._next_test:
            return False
        self._usual = ratio
        if self._steps == 1:
            return False
        self._next_test = self._steps + 1 + self._steps // 4
        return True
