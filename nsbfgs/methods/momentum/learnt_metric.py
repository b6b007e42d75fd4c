"""The metric that a run learns: W = B (D + L'R), or B F once the rank of L'R is large.

The basis B is the identity, or sines and cosines of the index. Those diagonalize every difference
operator, and so suit variables that lie along a line.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Matrix, Vector
from nsbfgs.base.state import stored

#: The waves are periodic over this many times the line, so that its two ends are free.
_PADDING = 1.2
#: The largest z for which W may become full, and the most rank beyond that.
LARGEST_FULL = 2000
_MOST_RANK = 60
#: The most numbers that L or a sample of jumps may hold at large n, and the least rows of either.
_MOST_NUMBERS = 4_000_000
_LEAST_ROWS = 12
_PARTS = "period", "diagonal", "left", "right", "full"


def affordable_rows(length: int, wanted: int) -> int:
    return min(wanted, max(_MOST_NUMBERS // length, _LEAST_ROWS))


def _fast_period(n: int) -> int:
    """An even length with no prime factor above 5."""
    return min(odd << max(math.ceil(math.log2(_PADDING * n / odd)), 1) for odd in (1, 3, 5, 9, 15))


@stored
class LearntMetric(Metric):
    def __init__(self, n: int, uses_cosines: bool) -> None:
        self._period = _fast_period(n) if uses_cosines else 0
        size = self._period + 2 if uses_cosines else n
        self.shape = n, size
        self._diagonal = np.ones(size)
        self._left = self._right = np.empty((0, size))
        self._full: Matrix | None = None
        #: How often it has been fitted, and by what factor that has let the step grow.
        self.fits = 0
        self.growth = 1.0

    def parts(self) -> dict[str, Any]:
        """For the summary of a checkpoint."""
        parts = {name: getattr(self, f"_{name}") for name in _PARTS}
        return {name: each for name, each in parts.items() if each is not None}

    @classmethod
    def from_parts(cls, n: int, parts: Mapping[str, Any]) -> "LearntMetric":
        metric = cls(n, uses_cosines=parts["period"] > 0)
        vars(metric).update({f"_{name}": parts[name] for name in _PARTS if name in parts}, fits=1)
        return metric

    @property
    def uses_cosines(self) -> bool:
        return self._period > 0

    @property
    def suits_clipping(self) -> bool:
        return not len(self._left) and self._full is None

    @property
    def spare_rank(self) -> int:
        size = self.shape[1]
        return size if size <= LARGEST_FULL else affordable_rows(size, _MOST_RANK) - len(self._left)

    def pull(self, g: Vector) -> Vector:
        if self.uses_cosines:
            g = np.fft.rfft(g, self._period, norm="ortho").view(float)
        if self._full is not None:
            return g @ self._full
        z = g * self._diagonal
        if len(self._left):
            z += g @ self._left.T @ self._right
        return z

    def push(self, z: Vector) -> Vector:
        x = z * self._diagonal if self._full is None else z @ self._full.T
        if len(self._left):
            x += z @ self._right.T @ self._left
        if not self.uses_cosines:
            return x
        x[..., 2:-2] /= 2  # `irfft` counts each of these twice
        return np.fft.irfft(x.view(complex), self._period, norm="ortho")[..., : self.shape[0]]

    def scale(self, factors: Vector | float) -> None:
        """W <- W diag(factors)."""
        if self._full is None:
            self._diagonal = self._diagonal * factors
            self._right = self._right * factors
        else:
            self._full = self._full * factors

    def dilate(self, directions: Matrix, factors: Vector) -> None:
        """W <- W (I + U' diag(factors - 1) U), for orthonormal rows U."""
        change = directions * (factors - 1)[:, None]
        if self._full is not None:
            self._full = self._full + self._full @ directions.T @ change
            return
        images = directions * self._diagonal + directions @ self._right.T @ self._left
        self._left = np.r_[self._left, images]
        self._right = np.r_[self._right, change]
        if 2 * len(self._left) > self.shape[1]:
            self._full = np.diag(self._diagonal) + self._left.T @ self._right
            self._left = self._right = np.empty((0, self.shape[1]))
