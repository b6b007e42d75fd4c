"""The limited-memory matrix: its arrays, and the direction that it gives in a box."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from typing import Any

import numpy as np

from nsbfgs._native import TILE_SIZE, double_pairs, single_pairs
from nsbfgs.base.box import Box
from nsbfgs.base.memory import VAST, require_memory
from nsbfgs.base.operators import LimitedInverse
from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.state import stored

# The diagonal W: see fortran/scaling.f90.
#: The weight of a pair in W decays by this factor with each later one.
_DECAY = 0.99
#: The fraction of the mean that is added to each sum, which keeps W within a factor of 1e6.
_FLOOR = 1e-6
#: The most pairs between two renewals of W, each of which costs O(n m^2).
_PERIOD = 10
#: A diagonal that is handed over counts for this many periods.
_PERIODS_LOADED = 3

#: From this n the pairs outgrow the cache, and are stored in single precision. They are summed in
#: double, so the matrix is exactly that of pairs which differ from the true ones by 6e-8.
_SMALLEST_SINGLE = 8000
#: That is done only if the first diagonal lies within this factor of 1, so that they stay in range.
_SINGLE_RANGE = 1e20
#: A pair that was multiplied by fewer powers of ten than this stays in that range without them.
_FACTOR_DIGITS = 12
_NO_BREAKPOINT = float(np.finfo(float).max)
_NONE = np.empty(0)
#: What became of a unit step: see fortran/unit_step.f90.
_OVERFLOWED, _REFUSED, _STUCK, _TAKEN = range(4)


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


@cache
def _distant(count: int) -> Any:
    """The places (later, earlier) of each two pairs that are half the memory or more apart."""
    return np.array(np.tril_indices(count, -(count // 2)))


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
        self.count = 0
        self.theta = 1.0
        #: How many pairs are kept. A method may vary it up to the capacity.
        self.limit = min(limit or capacity, capacity)
        self._single = n >= _SMALLEST_SINGLE and bool(
            np.min(h) > 1 / _SINGLE_RANGE and np.max(h) < _SINGLE_RANGE
        )
        shape = min(n, TILE_SIZE), capacity, 2, -(-n // TILE_SIZE)
        self._pairs = np.zeros(shape, np.float32 if self._single else float, order="F")
        self._h = np.full(n if np.ndim(h) else shape[0], h)  # of a constant, one tile is enough
        self._order = np.arange(1, capacity + 1, dtype=np.int64)
        #: The products of the compact form, and more: see fortran/bind_memory.f90.
        self._small = np.zeros((capacity, 5 * capacity + 5), order="F")
        self._flags = np.zeros((n, 2), np.int8, order="F")  # the active set; each variable's state
        self._box = box
        #: BFGS without bounds needs no product of a new s with the older pairs.
        self._with_older = box.bounded or rank_one
        self._sizes = _NONE if sizes is None else sizes
        self._times = np.full(n, inf) if box.bounded else _NONE
        self._indices = np.zeros(n * box.bounded, np.int64)
        self._sums: Vector = _NONE
        #: The pairs since W was renewed, and how many make it due.
        self._fresh = 0
        self._renewal = inf
        self._is_loaded = False
        self.__post_init__()

    def __post_init__(self) -> None:
        """Bind the arguments once, since at small n they cost as much as the work."""
        core = self._core = single_pairs if self._single else double_pairs
        form = self._form = self._pairs, self._h, self._small, self._flags, self._order
        times = self._times
        box = self._box.packed
        threads = self._box.threads
        self._update = partial(core.update, *form, times, box, threads)
        self._cauchy = partial(core.cauchy_point, *form, times, box)
        self._subspace = partial(core.subspace_step, *form, box, threads)
        self._unit_step = partial(core.unit_step, *form, times, box, threads, self._indices)

    def grow(self, limit: int) -> None:
        """Keep this many pairs, if there is room."""
        if limit > self.limit:
            self.limit = min(limit, self._order.size)

    @property
    def has_room(self) -> bool:
        return self.limit < self._order.size

    def overlap(self) -> float:
        """The mean squared cosine of two y's that are half the memory apart, times their number.

        It is about the number of pairs over that of the dimensions in which the y's lie.
        """
        m = self._order.size
        gram = self._small[:, 2 * m : 3 * m]
        new, old = self._order[_distant(self.count)] - 1
        lengths = np.sqrt(gram.diagonal())
        cosines = gram[old, new] / lengths[old] / lengths[new]
        total = dot(cosines, cosines) if self.count else 0.0
        return self.count * total / cosines.size if 0 < total < inf else 0.0

    def learn_diagonal(self) -> None:
        """From now on, learn W from the pairs."""
        if self._renewal == inf:
            self._h = self._diagonal()
            self._sums = np.zeros((self._box.size, 2), order="F")
            self.__post_init__()
            self._fresh = self.count
            self._renewal = 1
            if self._is_loaded:  # go on from that diagonal, as if from a few periods of pairs
                weight = _PERIODS_LOADED * _PERIOD / self._h.size
                self._sums.T[:] = weight / self._h, weight * self._h
                self._fresh = 0
                self._renewal = min(self.limit, _PERIOD)

    def _diagonal(self) -> Vector:
        return self._h if self._h.size == self._box.size else np.full(self._box.size, self._h[0])

    def load(self, inverse: LimitedInverse, point: Point) -> None:
        """Take over the pairs of an operator, whose diagonal must be this h."""
        zero = Point(0 * point.x, 0, 0 * point.x)
        self._is_loaded = bool(np.ptp(self._h))
        for s, y in zip(inverse.sk, inverse.yk, strict=True):
            self.update(zero, Point(s, 0, y), point.x, point.g, dot(s, y))
        self.move_to(point.x, point.g)

    def release(self) -> None:
        """Free all that `inverse` does not need."""
        self._times = self._sums = self._x = self._g = _NONE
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
        parts: list[Any] = [self._small, self._flags, self._order]
        if count >= self.limit:
            parts.append(self._pairs[:, self._order[0] - 1])
        copies = [part.copy(order="K") for part in parts]

        def undo() -> None:
            self.count = count
            for part, copy in zip(parts, copies, strict=True):
                part[...] = copy

        return undo

    def move_to(self, x: Vector, g: Vector) -> None:
        self._x = x
        self._g = g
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
        self._x = x
        self._g = g
        self._descent, self._earliest, sy, ss, yy, yy_moved = self._update(
            self.count, self.limit, curvature, self._with_older, old.x, old.g, new.x, new.g, x, g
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
        self._renewal = min(2 * self._fresh, self.limit, _PERIOD)
        self._fresh = 0

    def cauchy_point(self, rank_one: bool = False) -> float:
        """The time of the model's first minimum along the projected path of -g.

        It is 0 if no bound lies ahead, so that the point is not needed, and -1 on a breakdown.
        """
        if self._earliest >= _NO_BREAKPOINT:
            return 0.0
        return self._cauchy(
            self.count, self._indices, np.empty(self._x.size),
            self._x, self._g, self._descent, self._earliest, self.theta, rank_one,
        )  # fmt: skip

    def subspace_step(
        self, cauchy: float, *, project: bool = False, rank_one: bool = False
    ) -> tuple[Vector, float]:
        """The step to the model's minimizer over the variables still free there, and its slope.

        With `project` the step ends in the box; otherwise the line search must bend it.
        The slope is not negative when the model has broken down.
        """
        direction = np.zeros(self._x.size)
        slope = self._subspace(
            self.count, self._indices, self._x, self._g,
            self.theta, self._earliest < _NO_BREAKPOINT, cauchy, rank_one, project, direction,
        )  # fmt: skip
        return direction, slope

    def unit_step(
        self, old: Point, new: Point, c1: float, c2: float, original: bool
    ) -> tuple[float, float, float, float, Vector | None] | None:
        """If the step to `new` meets the strong Wolfe conditions, or c2 is 0, take it in one call.

        Returns |y| / |s|, |s|, g's, y's, and the end of the next step unless that is of no use.
        A refused step costs the oldest pair, which the next update would have displaced anyway.
        After a refusal, or if the end is given, `direction` needs a `move_to` or an `update` first.
        """
        if self._fresh >= self._renewal:
            self._renew_diagonal()
        count = self.count
        self._x = new.x
        self._g = new.g
        status, theta, ratio, length, gs, sy, x = self._unit_step(
            count, self.limit, old.x, old.g, new.x, new.g, new.f - old.f, c1, c2, original
        )
        if status >= _STUCK:
            self.theta = theta
            self.count = count + (count < self.limit)
            self._fresh += 1
            if status == _STUCK:
                self.move_to(new.x, new.g)
            return ratio, length, gs, sy, x if status == _TAKEN else None
        self.count -= count >= self.limit
        if status == _OVERFLOWED:
            self.drop_pairs(old.x, old.g)
        return None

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
        """A copy of the BFGS matrix as an operator. At a vast n, single pairs stay so."""
        n = self._box.size
        slots = self._order[: self.count] - 1
        factors = self._small[slots, -1]
        stays_single = self._single and n >= VAST and all(abs(np.log10(factors)) < _FACTOR_DIGITS)
        rows, _, _, tiles = self._pairs.shape
        copies = np.empty((2, self.count, tiles, rows), np.float32 if stays_single else float)
        for k, slot in enumerate(slots):
            np.divide(self._pairs[:, slot].transpose(1, 2, 0), factors[k : k + 1], out=copies[:, k])
        yk, sk = copies.reshape(2, self.count, tiles * rows)[:, :, :n]
        return LimitedInverse(sk, yk, self._diagonal() / self.theta)
