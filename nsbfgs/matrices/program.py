"""The quadratic program of a step: its rows, and the factor that the next solve begins from.

fortran/qp.f90 states the program. A diagonal metric leaves the bounds to the solver, at O(m^2) for
each that changes. In any other they are rows like the rest.
"""

import math
import time
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Matrix, Vector, dot
from nsbfgs.base.state import stored

_NEW = -1.0
#: The active set holds the equations, up to n + 1 other rows that are independent, and for a while
#: some that are not. The factor has room for n and this many of those.
_SPARE_MEMBERS = 50
#: Beyond two iterations for each row, this many more mean that rounding has made it cycle.
_MOST_ITERATIONS = 500
#: The solver pauses, for the clock and for Ctrl-C, once it may have read this many numbers.
#: It must have had time to refine its weights, which a pause begins anew.
_READ_BY_PAUSE = 500_000_000
_FEWEST_ITERATIONS = 20
_PAUSED = 3


class Status(IntEnum):
    SOLVED = 0
    #: The rows that are not elastic conflict, with each other or with the bounds.
    INFEASIBLE = 1
    #: Rounding, or the deadline, kept it from ending. The weights are still feasible.
    UNFINISHED = 2


class Solution(NamedTuple):
    step: Vector
    status: Status
    #: The square of the step's length in the metric.
    squared_length: float


@stored
class QuadraticProgram:
    """The step is measured by sum(d^2 / metric) if that is a vector, or by |z|^2 for d = W z.

    The caller may change `offsets` between solves, and `weights` as long as they stay feasible.
    """

    _derived = "offsets", "weights"

    def __init__(
        self, box: Box, metric: Vector | Metric, capacity: int, equations: int = 0
    ) -> None:
        """The capacity counts the planes and the rows, of which so many are equations."""
        self._box = box
        self._metric = metric if isinstance(metric, Metric) else None
        self._h = np.ones(metric.shape[1]) if isinstance(metric, Metric) else metric
        is_row = self._metric is not None
        self._at_lower, self._at_upper = (
            np.flatnonzero(np.isfinite(side) & is_row) for side in (box.lower, box.upper)
        )
        #: The rows of the bounds come first, and the caller's are numbered from this one.
        self._first = self._at_lower.size + self._at_upper.size
        total = self._first + capacity
        self.count = 0
        self._rows = np.zeros((self._h.size, total), order="F")
        #: The same before a metric has changed them.
        self._normals = np.zeros((box.size, total), order="F") if is_row else self._rows
        self._table = np.zeros((total, 5), order="F")
        self._is_plane = np.zeros(total, np.int8)
        order = min(total, equations + 2 * self._h.size + _SPARE_MEMBERS)
        self._factor = np.zeros((order, order), order="F")
        self._members = np.zeros(order, np.int64)
        self._is_free = np.ones(self._h.size, np.int8)
        self._active = 0
        self._shift = 0.0
        #: About how many multiplications the solves have taken.
        self.operations = 0
        self.__post_init__()
        signs = np.r_[-np.ones(self._at_lower.size), np.ones(self._at_upper.size)]
        for k, i in enumerate(np.r_[self._at_lower, self._at_upper]):
            self._store(k, signs[k] * (np.arange(box.size) == i), 0.0, 0.0, math.inf)

    def __post_init__(self) -> None:
        self.offsets, *_, self.weights = self._table[self._first :].T

    def set_plane(self, j: int, slope: Vector, offset: float) -> None:
        """Put the plane slope'd - offset in place j, with no weight. j may be one past the last."""
        self.set_row(j, slope, offset)
        self._is_plane[self._first + j] = 1

    def set_planes(self, slopes: Matrix, offsets: Vector) -> None:
        """The same for the rows of a matrix, in the first places."""
        self.set_rows(0, slopes, offsets, 0.0, math.inf)
        self._is_plane[self._first : self._first + offsets.size] = 1

    def set_row(
        self, j: int, normal: Vector, offset: float, least: float = 0.0, most: float = math.inf
    ) -> None:
        """Likewise for r = normal'd - offset, with the penalty max(least r, most r)."""
        self._store(self._first + j, normal, offset, least, most)
        self.count = max(self.count, j + 1)

    def set_rows(self, j: int, normals: Matrix, offsets: Vector, least: Any, most: Any) -> None:
        """The same for the rows of a matrix, from place j on."""
        places = slice(self._first + j, self._first + j + offsets.size)
        self._store_normals(places, normals)
        self._table[places] = np.transpose(np.broadcast_arrays(offsets, least, most, _NEW, 0.0))
        self._is_plane[places] = 0
        self.count = max(self.count, j + offsets.size)

    def _store(self, k: int, normal: Vector, offset: float, least: float, most: float) -> None:
        self._store_normals(k, normal)
        self._table[k] = (offset, least, most, _NEW, 0.0)
        self._is_plane[k] = 0

    def _store_normals(self, places: int | slice, normals: Matrix) -> None:
        self._normals[:, places] = normals.T
        if self._metric is not None:
            self._rows[:, places] = self._metric.pull(normals).T

    def products(self, step: Vector) -> Vector:
        """Of a step with each of the caller's planes and rows."""
        return core.multiply_columns(self._normals[:, self._first : self._first + self.count], step)

    def weighted_sum(self) -> Vector:
        """Of their slopes and normals."""
        normals = self._normals[:, self._first : self._first + self.count]
        return core.combine_columns(normals, self.weights[: self.count])

    def solve(
        self, x: Vector, t: float, accuracy: float = 0.0, deadline: float | None = None
    ) -> Solution:
        """The step from x. The planes may be out by `accuracy` times the decrease they predict.

        It is unfinished if `time.perf_counter` passes the deadline.
        """
        box = self._box
        table = self._table
        m = self._first + self.count
        self._normalize_weights(m)
        lower = box.lower - x
        upper = box.upper - x
        if self._metric is not None:
            table[: self._first, 0] = np.r_[-lower[self._at_lower], upper[self._at_upper]]
            lower = np.full(self._h.size, -math.inf)
            upper = np.full(self._h.size, math.inf)
        left = _MOST_ITERATIONS + 2 * m
        at_once = max(_READ_BY_PAUSE // (self._h.size * m), _FEWEST_ITERATIONS)
        while True:
            step, status, iterations, self._active, self._shift = core.solve_program(
                m, self._rows, table, self._is_plane, self._h, t, lower, upper, accuracy,
                min(left, at_once), self._factor, self._members, self._is_free, self._active,
                self._shift,
            )  # fmt: skip
            self.operations += 3 * step.size * (m + iterations * self._active)
            left -= at_once
            if status != _PAUSED or left <= 0 or time.perf_counter() > (deadline or math.inf):
                break
        moved = step if self._metric is None else self._metric.push(step)
        return Solution(moved, Status(min(status, Status.UNFINISHED)), dot(step, step / self._h))

    def _normalize_weights(self, m: int) -> None:
        """Those of the planes sum to 1. If they have none, the highest plane takes it all."""
        is_plane = self._is_plane[:m].view(bool)
        weights = self._table[:m, 4]
        total = dot(weights, is_plane)
        if total:
            np.divide(weights, total, out=weights, where=is_plane)
        else:
            weights[np.where(is_plane, self._table[:m, 0], math.inf).argmin()] = 1
