"""Whether the objective is the one that wrote a checkpoint."""

import math

from nsbfgs.base.point import Point, Steps, ValueOnly, dot, norm
from nsbfgs.engine.landscape import Landscape

#: f and g may differ by this fraction of their scales, as on another machine.
_SAME_F = 1e-6
_SAME_G = 1e-4
#: f may also differ by what this many roundings of x would cause.
_ROUNDINGS = 1000
#: If they are random, they may differ by this many times the spread of fresh values. A noisy f that
#: is rounded often repeats itself, so up to this many are drawn.
_SPREADS = 10
_MOST_CALLS = 16


def difference(landscape: Landscape, best: Point, witness: Point, exact: bool) -> Steps[str | None]:
    """What differs at the saved points, in words, or None.

    The best point lies on kinks, where rounding picks the gradient, so that counts only if it
    agrees. The witness is a point that the run merely passed through.
    """
    g_agrees = not (exact and witness.has_gradient)
    for saved in best, witness:
        first = None
        for _ in range(_MOST_CALLS):
            fresh = yield saved.x if exact else ValueOnly(saved.x)
            if not math.isfinite(fresh.f):
                continue
            first = first or fresh
            allowed = landscape.tolerance(saved.f, _SAME_F) + _SPREADS * abs(fresh.f - first.f)
            if saved.has_gradient:
                allowed += _ROUNDINGS * landscape.precision * dot(abs(saved.g), abs(saved.x))
                g_agrees = g_agrees or _gradient_agrees(saved, fresh, first)
            allowed += _SAME_F * max(saved.f - best.f, 0) + _SPREADS * landscape.noise
            f_agrees = abs(fresh.f - saved.f) <= allowed
            if f_agrees and (g_agrees or saved is best is not witness):
                break
        else:
            if first is not None and f_agrees:
                return "its gradient has changed"
            return f"f was {saved.f!r}, and is {fresh.f!r}"
    return None


def _gradient_agrees(saved: Point, fresh: Point, first: Point) -> bool:
    if not (fresh.has_gradient and first.has_gradient):
        return False
    return norm(fresh.g - saved.g) <= _SAME_G * saved.g_norm + _SPREADS * norm(fresh.g - first.g)
