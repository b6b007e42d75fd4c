"""Tell a wrong gradient from a kink, curvature or noise.

The slope of a secant lies between the least and the greatest derivative along it, whatever kinks
it crosses. A wrong gradient misses by the same amount at two lengths; noise does not.
"""

import math

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Steps, Vector, dot, norm
from nsbfgs.base.result import Reason
from nsbfgs.checks.moves import perturbed
from nsbfgs.checks.noise import measure_noise
from nsbfgs.engine.search import Search, Stop

#: The secants, as fractions of the direction, from the most telling on.
_LENGTHS = 1e-3, 1e-4, 1e-2, 1e-5, 1e-6, 1e-7
#: A smaller relative error is not reported.
_TOLERANCE = 1e-3
#: A miss counts only if it is this many times the noise.
_OVER_NOISE = 30
#: Two misses are the same if they agree this closely.
_AGREEMENT = 0.03
#: As fractions of |x - x0|: where a run tests its gradient, and where it looks for a lower f.
_CLEAR_OF_KINKS = 1e-2
_BESIDE = 1e-5


def gradient_error(
    centre: Point, direction: Vector, box: Box, noise: float = 0.0
) -> Steps[float | None]:
    """The relative error of g along a direction of the size of x: 0 if slight, None if in doubt."""
    misses: list[float] = []
    floor = _OVER_NOISE * max(noise, 3 * EPSILON * abs(centre.f))
    for length in _LENGTHS:
        far = yield box.reflect(centre.x, length * direction)
        if far.f == math.inf:
            continue
        s = far.x - centre.x
        change = far.f - centre.f
        low, high = sorted((dot(centre.g, s), dot(far.g, s)))
        miss = change - min(max(change, low), high)
        size = max(norm(centre.g * s), norm(far.g * s), abs(change))
        if not floor < size / 10 < math.inf or high - low > max(
            abs(miss), _TOLERANCE * size, floor
        ):
            continue
        if abs(miss) <= _TOLERANCE * size and floor < 10 * _TOLERANCE * size:
            return 0.0
        if abs(miss) <= floor:
            continue
        if any(math.isclose(miss / length, earlier, rel_tol=_AGREEMENT) for earlier in misses):
            return abs(miss) / size
        misses.append(miss / length)
    return None


def gradient_is_wrong(search: Search, centre: Point | None = None) -> Steps[bool]:
    """At this point, or at one near the best."""
    landscape = search.landscape
    yield from measure_noise(search)
    centre = centre or (yield from perturbed(search, _CLEAR_OF_KINKS))
    direction = landscape.random_direction(landscape.travelled(search.best.x))
    noise = landscape.noise_at(centre.f)
    return bool((yield from gradient_error(centre, direction, search.box, noise)))


def check_given_gradient(search: Search) -> Steps[None]:
    """End the run if the gradient is wrong, unless it has found the minimum all the same."""
    best = search.best
    landscape = search.landscape
    landscape.gradient_is_tested = True
    if search.evidence().is_local_proof:
        step = landscape.random_step(landscape.travelled(best.x), _BESIDE)
        for side in step, -step:
            yield search.box.project(best.x + side)
        if search.best is best:
            return
    if (yield from gradient_is_wrong(search)):
        raise Stop(Reason.WRONG_GRADIENT)
