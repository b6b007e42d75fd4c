"""Projection on to the box in a metric: see fortran/projection.f90.

Clipping one variable would move x in the very directions that the metric has found stiff. The
nearest point in the metric moves the other variables too, so as to make up for it.
"""

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Vector
from nsbfgs.base.state import stored

#: The most variables that may meet a bound. Each costs a product with W W', and a change of those
#: that are held costs the square of their number. Beyond it, x is clipped after all.
_MOST_MET = 1000
#: Their rows of W W' are formed this many numbers at a time.
_BATCH_NUMBERS = 1_000_000


@stored
class Projection:
    """It keeps W W' for the variables that have met a bound, and the factor for those held."""

    def __init__(self, box: Box, metric: Metric) -> None:
        self._box = box
        self._metric = metric
        self.clips = metric.suits_clipping
        self._met = np.zeros(0, np.int64)
        self._held = 0
        self._allocate(0)

    def _allocate(self, capacity: int) -> None:
        self._gram, self._factor = (np.zeros((capacity, capacity), order="F") for _ in range(2))
        self._members = np.zeros(capacity, np.int64)
        self._forces = np.zeros(capacity)

    @property
    def is_exact(self) -> bool:
        """Whether it has had to project, and has done so in the metric."""
        return self._met.size > 0 and not self.clips

    def acting_part(self, x: Vector, g: Vector) -> Vector:
        """Where x is merely clipped, a variable that is held must not pull on the others."""
        return self._box.free_part(x, g) if self.clips and self._box.bounded else g

    def __call__(self, y: Vector) -> tuple[Vector, Vector | float]:
        """The projection of y, and the move of z that leads there."""
        box = self._box
        x = y
        move: Vector | float = 0.0
        while not self.clips:
            if self._met.size:
                x, move = self._solve(y)
            outside = (x < box.lower) | (x > box.upper)
            outside[self._met] = False
            if not outside.any():
                break
            self._take_in(np.flatnonzero(outside))
        return box.project(x), move

    def _solve(self, y: Vector) -> tuple[Vector, Vector]:
        box = self._box
        met = self._met
        self._held = core.project_in_metric(
            self._gram, y[met] - box.upper[met], y[met] - box.lower[met],
            self._factor, self._members, self._held, self._forces,
        )  # fmt: skip
        forces = np.zeros(box.size)
        forces[met] = self._forces[: met.size]
        move = -self._metric.pull(forces)
        x = y + self._metric.push(move)
        return np.where(forces > 0, box.upper, np.where(forces < 0, box.lower, x)), move

    def _take_in(self, new: np.ndarray[tuple[int, ...], np.dtype[np.int64]]) -> None:
        known = self._met.size
        total = self._met.size + new.size
        if total > _MOST_MET:
            self.clips = True
            self._allocate(0)
            return
        if not known:
            self._allocate(min(self._box.size, _MOST_MET))
        self._met = np.r_[self._met, new]
        batch = max(_BATCH_NUMBERS // self._box.size, 1)
        for first in range(known, total, batch):
            some = slice(first, min(first + batch, total))
            rows = self._metric.rows(self._met[some])[:, self._met]
            self._gram[some, :total] = rows
            self._gram[:total, some] = rows.T
