"""Tell an inexact convex f from one that is not convex.

A dual whose subproblems are solved to a tolerance gives planes that lie under f, but values that
are too low. So a plane may lie above another call's value, by up to that tolerance (Kiwiel, 2006).
Concavity does the same, but shrinks as the two calls come closer.
"""

import math

from nsbfgs.base.point import Point, Steps, dot, norm
from nsbfgs.engine.search import Search

#: A larger error, as a fraction of f's scale, is not put down to a tolerance.
_LARGEST_ERROR = 0.05
#: Each bisection halves what concavity causes, or more. An error that keeps this fraction at each
#: is made of jumps; and of so many it keeps the largest.
_KEPT = 0.7
_MOST_JUMPS = 30
#: A steep stretch of f looks like a jump, until it is bisected so often, and to this fraction of
#: the sizes.
_FEWEST_BISECTIONS = 8
_SHORT = 1e-4
_MOST_BISECTIONS = 40
#: An error stands for noise of this fraction, since a tolerance is several deviations.
_AS_NOISE = 1 / 4
#: After the bisections, curvature changes the gradient by less than this fraction.
_OTHER_GRADIENT = 1e-3


def check_refutation(search: Search) -> Steps[bool]:
    """Whether the calls that have shown f not to be convex were only inexact."""
    cuts = search.cuts
    assert cuts.refuted_by is not None
    one, other = cuts.refuted_by
    cuts.refuted_by = None
    cuts.may_be_convex = yield from check_inexactness(search, one, other)
    return cuts.may_be_convex


def check_inexactness(search: Search, one: Point, other: Point) -> Steps[bool]:
    """Whether the plane of one call lies above the other by an error in f. If so, that is noted."""
    landscape = search.landscape
    f = search.best.f
    has_planes = search.exact_gradient and one.has_gradient and other.has_gradient
    error = _excess(one, other) if has_planes and not search.is_penalized else 0.0
    if not 0 < error < _LARGEST_ERROR * landscape.scale_of(f):
        return False
    for k in range(_MOST_BISECTIONS):
        middle = yield search.box.project(one.x / 2 + other.x / 2)
        if middle.f == math.inf:
            return False
        one, other = max((one, middle), (middle, other), key=lambda ends: _excess(*ends))
        excess = _excess(one, other)
        error = max(error, excess)
        if excess < error * max(_KEPT**k / 3, 1 / _MOST_JUMPS):
            return False
        s = other.x - one.x
        is_short = k >= _FEWEST_BISECTIONS and (abs(s) <= _SHORT * landscape.sizes(one.x)).all()
        if is_short and excess > 2 * abs(dot(other.g - one.g, s)):  # a kink gives at most s'y
            break
    else:
        return False
    landscape.note_noise(max(_AS_NOISE * error, landscape.noise), f)
    # Another solution of a subproblem has another gradient, where mere noise leaves that as it is.
    if norm(other.g - one.g) > _OTHER_GRADIENT * one.g_norm:
        landscape.note_inexactness(error)
    return True


def _excess(one: Point, other: Point) -> float:
    """How far the plane of either lies above the other."""
    s = other.x - one.x
    change = other.f - one.f
    return max(dot(one.g, s) - change, change - dot(other.g, s))
