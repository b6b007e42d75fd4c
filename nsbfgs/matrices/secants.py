"""An inverse Hessian for a method whose own matrix is not one."""

from collections import deque

import numpy as np

from nsbfgs.base.operators import LimitedInverse, as_limited
from nsbfgs.base.point import EPSILON, Point
from nsbfgs.base.state import stored

_PAIRS = 10


@stored
class Secants:
    """The limited-memory BFGS matrix of the last iterates. It is formed only when asked for."""

    def __init__(self, start: Point) -> None:
        self._points = deque([start], maxlen=_PAIRS + 1)

    def add(self, point: Point) -> None:
        self._points.append(point)

    def inverse(self) -> LimitedInverse:
        sk, yk = (np.diff([getattr(each, part) for each in self._points], axis=0) for part in "xg")
        with np.errstate(all="ignore"):
            sy = np.sum(sk * yk, axis=1)
            yy = np.sum(yk * yk, axis=1)
            curved = (sy > EPSILON * np.sqrt(np.sum(sk * sk, axis=1) * yy)) & (yy > 0)
        if not curved.any():
            return as_limited(1.0, sk.shape[1])
        scale = sy[curved][-1] / yy[curved][-1]
        return LimitedInverse(sk[curved], yk[curved], np.full(sk.shape[1], scale))
