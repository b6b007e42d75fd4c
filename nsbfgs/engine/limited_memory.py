"""The limited-memory matrix: its arrays, its scaling, and the direction that it gives in a box."""

import math
import os

import numpy as np

from nsbfgs._native import TILE_SIZE, core
from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import require_memory
from nsbfgs.engine.operators import LimitedInverse
from nsbfgs.engine.point import Point, Vector

K = dict(decay=0.99, floor=1e-6, period=10, rule="moved")

def check_capacity(n: int, maxcor: int) -> None:
    doubles = (2 * maxcor + 20) * n + 13 * maxcor**2
    require_memory(doubles, f"maxcor={maxcor} with n={n}", "choose a smaller maxcor")


class LimitedMemory:
    """The last pairs (s, y) on an initial matrix theta W: see fortran/limited_memory.f90.

    `restart`, `survey` and `update` each take in a point and its gradient, and `direction`
    then gives the step from there. With `diagonal`, W is learnt from the pairs.
    """

    def __init__(self, box: Box, capacity: int, *, diagonal: bool, threads: int = 1) -> None:
        n = box.size
        self.capacity, self.count, self.theta = capacity, 0, 1.0
        self.pairs = np.zeros((min(n, TILE_SIZE), capacity, 2, -(-n // TILE_SIZE)), order="F")
        self.order = np.arange(1, capacity + 1, dtype=np.int64)
        vectors = np.zeros((n, 3), order="F")  # 1 / w, the breakpoints, the heap's keys
        self.h = vectors[:, 0]
        products = np.zeros((capacity, capacity, 5), order="F")
        flags = np.zeros((n, 2), np.int8, order="F")  # the held set, and how each variable stands
        with_g = np.zeros((capacity, 2), order="F")
        self.arrays = self.pairs, vectors, products, flags, self.order, with_g, box.packed, threads
        self._indices = np.zeros(n, np.int64)
        self._sums = np.zeros((n, 2), order="F") if diagonal else None
        self._fresh = self._seen = 0
        self.rule = K["rule"]

    def restart(self, x: Vector, g: Vector, h: float | Vector) -> None:
        """Forget everything, and begin with the inverse matrix diag(h)."""
        self.h[:], self.theta = h, 1.0
        if self._sums is not None:
            self._sums[:] = 0
        self._seen = 0
        self.drop_pairs(x, g)

    def drop_pairs(self, x: Vector, g: Vector) -> None:
        self.count = self._fresh = 0
        self.order.sort()
        self.survey(x, g)

    def survey(self, x: Vector, g: Vector) -> None:
        sums = core.update_memory(*self.arrays, self.count, False, x, g, x, g, x, g)
        self._view = x, g, sums[0], sums[1]

    def update(self, old: Point, new: Point, x: Vector, g: Vector) -> None:
        """Store the pair from `old` to `new`, for which s'y must be positive, and survey (x, g)."""
        if self._sums is not None and self._fresh >= min(self.capacity, K["period"], self._seen // 2 + 1):
            core.rescale_memory(
                *self.arrays[:5], self._sums, self.arrays[-1], self.count, self._fresh, K["decay"], K["floor"]
            )
            self._fresh = 0
        descent, earliest, sy, ss, yy_whole, yy_moved = core.update_memory(
            *self.arrays, self.count, True, old.x, old.g, new.x, new.g, x, g
        )
        self._view = x, g, descent, earliest
        if not (0 < sy < math.inf and 0 < yy_moved <= yy_whole < math.inf and 0 < ss < math.inf):
            self.drop_pairs(x, g)
            return
        self.count = min(self.count + 1, self.capacity)
        self._fresh += 1
        self._seen += 1
        rule = self.rule
        if self._sums is None or rule == "whole":
            self.theta = yy_whole / sy
        elif rule == "moved":
            self.theta = yy_moved / sy
        elif rule == "geo":
            self.theta = math.sqrt(yy_moved / ss)
        elif rule == "one":
            self.theta = 1.0
        else:
            self.theta = rule(self, sy, ss, yy_whole, yy_moved)

    def direction(self, *, project: bool = False, rank_one: bool = False) -> tuple[Vector, float]:
        """The step to the model's minimizer, past the Cauchy point, and its slope.

        With `project` the step ends in the box; otherwise the line search must bend it.
        The slope is not negative when the model has broken down.
        """
        return core.memory_direction(
            *self.arrays, self.count, self._indices, *self._view, self.theta, rank_one, project
        )

    def inverse(self) -> LimitedInverse:
        """A copy of the matrix as an operator."""
        n = self.h.size

        def rows(part: int) -> Vector:
            stored = np.empty((self.count, n))
            for row, slot in zip(stored, self.order, strict=False):
                row[:] = self.pairs[:, slot - 1, part].ravel(order="F")[:n]
            return stored

        return LimitedInverse(rows(1), rows(0), self.h / self.theta)
