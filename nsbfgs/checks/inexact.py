"""Tell an inexact convex f from one that is not convex.

A dual whose subproblems are solved to a tolerance gives planes that lie under f, but values that
are too low. So a plane may lie above another call's value, by up to that tolerance (Kiwiel, 2006).
Concavity does the same, but shrinks as the two calls come closer.
"""

import math

from nsbfgs.base.point import Point, Steps, dot
from nsbfgs.engine.search import Search

#: A larger error, as a fraction of f's scale, is not put down to a tolerance.
_LARGEST_ERROR = 0.05
#: An error that keeps this fraction over so many bisections is a jump. Each at least halves what
#: concavity causes, once it resolves that.
_KEPT = 1 / 4
_BISECTIONS = 16
#: Up to this many times the noise that is known, an error needs no bisection.
_LIKE_NOISE = 50


def check_inexactness(search: Search) -> Steps[bool]:
    """Whether what has shown f not to be convex was only an error. If so, it counts as noise."""
    cuts = search.cuts
    landscape = search.landscape
    assert cuts.refuted_by is not None
    one, other = cuts.refuted_by
    cuts.refuted_by = None
    if search.is_penalized or not (
        search.exact_gradient and one.has_gradient and other.has_gradient
    ):
        return False
    first = _excess(one, other)
    if not 0 < first < _LARGEST_ERROR * landscape.scale_of(search.best.f):
        return False
    is_known = landscape.is_noisy(search.best.f) and first < _LIKE_NOISE * landscape.noise
    for _ in range(0 if is_known else _BISECTIONS):
        middle = yield search.box.project(one.x / 2 + other.x / 2)
        if middle.f == math.inf:
            return False
        one, other = max((one, middle), (middle, other), key=lambda ends: _excess(*ends))
        if _excess(one, other) < _KEPT * first:
            return False
    landscape.note_noise(_KEPT * max(first, _excess(one, other)), search.best.f)
    cuts.may_be_convex = True
    return True


def _excess(one: Point, other: Point) -> float:
    """How far the plane of either lies above the other."""
    s = other.x - one.x
    change = other.f - one.f
    return max(dot(one.g, s) - change, change - dot(other.g, s))
