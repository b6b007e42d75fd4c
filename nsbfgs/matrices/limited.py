"""The limited-memory matrix: its arrays, and the direction that it gives in a box."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import frexp, inf
from typing import Any

import numpy as np

from nsbfgs._native import TILE_SIZE, double_pairs, single_pairs
from nsbfgs.base.box import Box
from nsbfgs.base.memory import require_memory
from nsbfgs.base.operators import LimitedInverse
from nsbfgs.base.point import Point, Vector
from nsbfgs.base.state import stored

# The diagonal W: see fortran/scaling.f90.
#: The weight of a pair in W falls by this factor with each later one.
_DECAY = 0.99
#: The share of the mean that is added to each sum, which keeps W within a factor of 1e6.
_FLOOR = 1e-6
#: The most pairs between two renewals of W, each of which costs O(n m^2).
_PERIOD = 10
#: A diagonal that is handed over counts for this many periods.
_PERIODS_LOADED = 3

#: From this n the pairs outgrow the cache, and are stored in single precision. They are summed in
#: double, so the matrix is exactly that of pairs which differ from the true ones by 6e-8.
_SMALLEST_SINGLE = 30_000
#: That is done only if the first diagonal lies within this factor of 1, so that they stay in range.
_SINGLE_RANGE = 1e20
_NO_BREAKPOINT = float(np.finfo(float).max)
_NONE = np.empty(0)


@dataclass(slots=True)
class PairSizes:
    """The products of the newest pair, in the metric W."""

    sy: float
    ss: float
    yy: float
    #: y'y over the variables that moved. The y of the others says nothing of the curvature along s.
    yy_moved: float


def check_capacity(n: int, maxcor: int) -> None:
    doubles = (4 * maxcor + 20) * n + 110 * maxcor**2  # `hess_inv` is a second copy of the pairs
    require_memory(doubles, f"maxcor={maxcor} with n={n}", "choose a smaller maxcor")


@stored
class LimitedMatrix:
    """The last pairs (s, y) on an initial matrix theta W: see fortran/limited_memory.f90.

    `move_to` and `update` each take in a point and a gradient. `cauchy_point` and `subspace_step`
    then give the step from there. W is 1 / h until `learn_diagonal` is called. With `rank_one`,
    the pairs can serve for the SR1 matrix too.
    """

    _derived = "_core", "_form", "_update", "_subspace", "_cauchy", "_unit_step"

    def __init__(
        self,
        box: Box,
        capacity: int,
        h: float | Vector,
        *,
        limit: int | None = None,
        sizes: Vector | None = None,
        rank_one: bool = False,
    ) -> None:
        n = box.size
        self.count, self.theta = 0, 1.0
        #: How many pairs are kept. A method may vary it up to the capacity.
        self.limit = min(limit or capacity, capacity)
        self._single = n >= _SMALLEST_SINGLE and bool(
            np.min(h) > 1 / _SINGLE_RANGE and np.max(h) < _SINGLE_RANGE
        )
        shape = min(n, TILE_SIZE), capacity, 2, -(-n // TILE_SIZE)
        self._pairs = np.zeros(shape, np.float32 if self._single else float, order="F")
        self._h, self._order = np.full(n, h), np.arange(1, capacity + 1, dtype=np.int64)
        #: The five products of the compact form, those with g, and the Cauchy point's.
        self._small = np.zeros((capacity, 5 * capacity + 4), order="F")
        self._flags = np.zeros((n, 2), np.int8, order="F")  # the active set; each variable's state
        self._box = box
        #: BFGS without bounds needs no product of a new s with the older pairs.
        self._with_older = box.bounded or rank_one
        self._sizes = _NONE if sizes is None else sizes
        #: What each slot's pair was multiplied by, which leaves the BFGS matrix as it is.
        self._factors = np.ones(capacity)
        self._times = np.full(n, inf) if box.bounded else _NONE
        self._indices, self._direction = np.zeros(n * box.bounded, np.int64), np.zeros(n)
        self._sums: Vector = _NONE
        #: The pairs since W was renewed, and how many make it due.
        self._fresh, self._renewal, self._is_loaded = 0, inf, False
        self.__post_init__()

    def __post_init__(self) -> None:
        """Bind the arguments once, since at small n they cost as much as the work."""
        core = self._core = single_pairs if self._single else double_pairs
        form = self._form = self._pairs, self._h, self._small, self._flags, self._order
        times, box, threads = self._times, self._box.packed, self._box.threads
        self._update = partial(core.update, *form, times, box, threads)
        self._cauchy = partial(core.cauchy_point, *form, times, box)
        self._subspace = partial(core.subspace_step, *form, box, threads)
        self._unit_step = partial(core.unit_step, *form, times, box, self._indices, self._direction)

    def grow(self, limit: int) -> None:
        """Keep this many pairs, if there is room."""
        if limit > self.limit:
            self.limit = min(limit, self._order.size)

    def learn_diagonal(self) -> None:
        """From now on, learn W from the pairs."""
        if self._renewal == inf:
            self._sums = np.zeros((self._h.size, 2), order="F")
            self._fresh, self._renewal = self.count, 1
            if self._is_loaded:  # go on from that diagonal, as if from a few periods of pairs
                weight = _PERIODS_LOADED * _PERIOD / self._h.size
                self._sums.T[:] = weight / self._h, weight * self._h
                self._fresh, self._renewal = 0, min(self.limit, _PERIOD)

    def load(self, inverse: LimitedInverse, point: Point) -> None:
        """Take over the pairs of an operator, whose diagonal must be this h."""
        zero, self._is_loaded = Point(0 * point.x, 0, 0 * point.x), bool(np.ptp(self._h))
        for s, y in zip(inverse.sk, inverse.yk, strict=True):
            self.update(zero, Point(s, 0, y), point.x, point.g, float(s @ y))
        self.move_to(point.x, point.g)

    def release(self) -> None:
        """Free all that `inverse` does not need."""
        self._times = self._direction = self._sums = self._x = self._g = _NONE
        self._indices = np.zeros(0, np.int64)
        self.__post_init__()

    def drop_pairs(self, x: Vector, g: Vector) -> None:
        self.count = self._fresh = 0
        self._order.sort()
        self.move_to(x, g)

    def drop_newest(self) -> None:
        """Only for a matrix that does not learn its diagonal."""
        self.count -= 1

    def undo_point(self) -> Callable[[], None]:
        """A function that undoes the next update, even if that displaces the oldest pair.

        Only for a matrix that does not learn its diagonal.
        """
        count = self.count
        parts: list[Any] = [self._small, self._flags, self._order, self._factors]
        if count >= self.limit:
            parts.append(self._pairs[:, self._order[0] - 1])
        copies = [part.copy(order="K") for part in parts]

        def undo() -> None:
            self.count = count
            for part, copy in zip(parts, copies, strict=True):
                part[...] = copy

        return undo

    def move_to(self, x: Vector, g: Vector) -> None:
        self._x, self._g = x, g
        self._descent, self._earliest, *_ = self._update(self.count, 0, 1.0, True, x, g, x, g, x, g)

    def advance(self, old: Point, new: Point, curvature: float) -> PairSizes | None:
        """Move to `new`, and store the pair unless its `curvature` s'y is given as 0."""
        if curvature:
            return self.update(old, new, new.x, new.g, curvature)
        self.move_to(new.x, new.g)
        return None

    def update(
        self, old: Point, new: Point, x: Vector, g: Vector, curvature: float = 1.0
    ) -> PairSizes | None:
        """Store the pair from `old` to `new`, and move to (x, g). The caller then sets theta.

        A pair that has no positive, finite curvature empties the memory, and gives None.
        """
        if self._fresh >= self._renewal:
            self._renew_diagonal()
        factor, self._x, self._g = 1.0, x, g
        if self._single:  # a power of two that brings s'y near 1
            factor = 2.0 ** -(frexp(curvature)[1] // 2)
            self._factors[self._order[self.count if self.count < self.limit else 0] - 1] = factor
        self._descent, self._earliest, sy, ss, yy, yy_moved = self._update(
            self.count, self.limit, factor, self._with_older, old.x, old.g, new.x, new.g, x, g
        )
        if not (0 < sy < inf and 0 < ss < inf and 0 < yy_moved <= yy < inf):
            self.drop_pairs(x, g)
            return None
        self.count += self.count < self.limit
        self._fresh += 1
        return PairSizes(sy, ss, yy, yy_moved)

    def _renew_diagonal(self) -> None:
        self._core.renew(
            *self._form, self._sums, self._sizes, self._with_older, self._box.threads, self.count,
            self._fresh, _DECAY, _FLOOR,
        )  # fmt: skip
        self._fresh, self._renewal = 0, min(2 * self._fresh, self.limit, _PERIOD)

    def cauchy_point(self, rank_one: bool = False) -> float:
        """The time of the model's first minimum along the projected path of -g.

        It is 0 if no bound lies ahead, so that the point is not needed, and -1 on a breakdown.
        """
        if self._earliest >= _NO_BREAKPOINT:
            return 0.0
        return self._cauchy(
            self.count, self._indices, self._direction,
            self._x, self._g, self._descent, self._earliest, self.theta, rank_one,
        )  # fmt: skip

    def subspace_step(
        self, cauchy: float, *, project: bool = False, rank_one: bool = False
    ) -> tuple[Vector, float]:
        """The step to the model's minimizer over the variables still free there, and its slope.

        With `project` the step ends in the box; otherwise the line search must bend it.
        The slope is not negative when the model has broken down. The next call reuses the array.
        """
        slope = self._subspace(
            self.count, self._indices, self._x, self._g,
            self.theta, self._earliest < _NO_BREAKPOINT, cauchy, rank_one, project, self._direction,
        )  # fmt: skip
        return self._direction, slope

    @property
    def takes_unit_steps(self) -> bool:
        return not self._single and self._renewal == inf

    def unit_step(
        self, old: Point, new: Point, c1: float, c2: float
    ) -> tuple[float, float, Vector] | None:
        """If the whole last direction gave a good step, take it: see fortran/unit_step.f90.

        Returns |y| / |s|, the slope of the next direction, and the point at its end. Before any
        other use of the matrix, call `move_to`.
        """
        theta, ratio, slope, x = self._unit_step(
            self.count, self.limit, old.x, old.g, new.x, new.g, new.f - old.f, c1, c2
        )
        if not theta:
            return None
        self.theta = theta
        self.count += self.count < self.limit
        return ratio, slope, x

    def direction(self, *, project: bool = False, rank_one: bool = False) -> tuple[Vector, float]:
        return self.subspace_step(self.cauchy_point(rank_one), project=project, rank_one=rank_one)

    def aggregate(
        self,
        gradients: tuple[Vector, Vector, Vector],
        localities: tuple[float, float, float],
        rank_one: bool,
    ) -> tuple[Vector, float, float]:
        """LMBM's aggregate v, its locality and v'Dv, for the D of the last direction."""
        return self._core.aggregate(
            *self._form, self.count, self.theta, rank_one, *gradients, localities
        )

    def inverse(self) -> LimitedInverse:
        """A copy of the BFGS matrix as an operator."""
        n = self._h.size

        def rows(part: int) -> Vector:
            copies = np.empty((self.count, n))
            for row, slot in zip(copies, self._order - 1, strict=False):
                row[:] = self._pairs[:, slot, part].ravel(order="F")[:n]
                row /= self._factors[slot]
            return copies

        return LimitedInverse(rows(1), rows(0), self._h / self.theta)
