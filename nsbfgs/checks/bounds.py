"""Look just inside the bounds that hold x.

If a kink lies on a bound, the gradient there may be that of the side beyond it. Automatic
differentiation gives relu the slope 0 at 0, say.
"""

import numpy as np

from nsbfgs.base.point import Steps, Vector, dot
from nsbfgs.checks.moves import extrapolate
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import FTOL

#: As fractions of the sizes: where the slopes are read, and where f must bear them out.
_JUST_INSIDE = 1e-7
_FURTHER = 1e-3


def check_bounds(search: Search) -> Steps[bool]:
    """Whether a clearly lower point was found."""
    best = search.best
    box = search.box
    landscape = search.landscape
    inward: Vector = (best.x <= box.lower).astype(float) - (best.x >= box.upper)
    inward *= inward * best.g >= 0
    if not inward.any():
        return False
    inward *= np.minimum(landscape.sizes(best.x), box.half_widths)
    inside = yield box.project(best.x + _JUST_INSIDE * inward)
    if not inside.has_gradient:
        return False
    step: Vector = _FURTHER * inward * (inside.g * inward < 0)
    negligible = landscape.tolerance(best.f, FTOL)
    if -dot(inside.g, step) > negligible:
        further = yield box.project(best.x + step)
        if best.f - further.f > negligible:
            yield from extrapolate(search, further, step)
    if best.f - search.best.f <= negligible:
        search.best = best
    return best.f - search.best.f > search.findings.allowed(best.f)
