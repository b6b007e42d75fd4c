"""Calls that fail: with a large number in place of f, or with NaN in the gradient."""

import math

import numpy as np

from nsbfgs.base.point import Point, Vector, norm
from nsbfgs.base.state import stored

#: A number may stand for a failure from this size up, and from this many times that of f.
_LARGE = 9e3
_FAR_ABOVE = 1e3
#: A gradient that is NaN is taken again this fraction of the sizes away.
BESIDE = 1e-13
#: That is given up after it has failed this many times in a row.
_MOST_MISSES = 3


@stored
class Failures:
    def __init__(self) -> None:
        self._last_large = math.nan
        #: The call whose gradient is being taken beside it.
        self.unmended: Point | None = None
        self._misses = 0

    def is_stand_in(self, f: float, size: float) -> bool:
        """Such a number is round, as 1e10 and 99999 are, or is returned again to the last bit."""
        if not f > max(_LARGE, _FAR_ABOVE * size):
            return False
        is_repeated = f == self._last_large
        self._last_large = f
        return is_repeated or abs(float(f"{f:.0e}") - f) <= 1

    def may_mend(self, point: Point) -> bool:
        """Automatic differentiation gives NaN for a norm at 0, and a subgradient beside it."""
        is_nan = math.isfinite(point.f) and bool(np.isnan(point.g).any())
        return is_nan and self._misses < _MOST_MISSES

    def mended(self, g: Vector, call: int) -> Point:
        """The call that was waiting, with this gradient from beside it."""
        point = self.unmended
        assert point is not None
        self.unmended = None
        g_norm = norm(g) if g.size else math.nan
        self._misses = 0 if g_norm < math.inf else self._misses + 1
        return Point(point.x, point.f, g, g_norm, call)
