"""The vectors of the momentum method, and its diagonal metric: see fortran/momentum.f90."""

import math

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.operators import LimitedInverse, as_limited
from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.state import stored

#: The fraction of the mean squared gradient that is added to each. It caps the step of a variable
#: that has met no kink at 30 times the usual one.
_FLOOR = 1e-3
#: Each variable's size adapts at a rate that halves over this many windows, since a steady rate
#: would send the sizes on a random walk.
_SIZE_RATE, _SIZE_WINDOWS = 0.3, 20
#: The spread that this walk leaves in the logarithms of the sizes. Smaller spreads are evened out.
_SIZE_NOISE = 1.5


@stored
class Velocity:
    _derived = "velocity", "_squares", "sizes", "mean", "slope"

    def __init__(self, box: Box, start: Point, sizes: Vector | float, windows: int = 0) -> None:
        self._box, self._vectors = box, np.zeros((box.size, 5), order="F")
        #: The windows that have adapted the sizes, and the step that `inverse` stands for.
        self._windows, self.step_size = windows, 0.0
        self.__post_init__()
        self.sizes[:] = sizes
        self.restart_at(start)

    def __post_init__(self) -> None:
        #: The last two are weighted sums of x and of g, which the caller sets to zero.
        self.velocity, self._squares, self.sizes, self.mean, self.slope = self._vectors.T

    def restart_at(self, point: Point) -> None:
        self.unit = 1 / (point.g_norm or 1.0)
        self.velocity[:], self._squares[:] = 0, (self.unit * point.g) ** 2
        self._count = 1.0  # the sum of the weights in `_squares`
        self._level = dot(self.sizes**2, self._squares)

    def step(
        self, point: Point, size: float, beta: float, in_mean: float, in_slope: float
    ) -> tuple[Vector | None, float, float]:
        """The next x, or None if it overflows; and g'x and g's at this point."""
        box, self._count = self._box, beta * beta * self._count + 1
        x, self._level, gx, gs, ss = core.momentum_step(
            self._vectors, point.x, point.g, box.packed, box.threads, self.unit,
            beta, size * math.sqrt(self._count), self._floor(), in_mean, in_slope,
        )  # fmt: skip
        is_finite = self._level < math.inf and (ss < math.inf or np.isfinite(x).all())
        return x if is_finite else None, gx, gs

    def _floor(self) -> float:
        return _FLOOR * self._level / self._box.size + 1e-300

    def metric(self) -> Vector:
        square = self.sizes**2
        spread = square * self._squares
        spread += self._floor()
        square *= np.sqrt(np.divide(self._count, spread, out=spread), out=spread)
        return square

    def inverse(self) -> LimitedInverse:
        """The diagonal matrix by which a gradient is multiplied."""
        with np.errstate(all="ignore"):
            diagonal = self.step_size * self.unit * self.metric()
        none = np.empty((0, diagonal.size))
        usable = np.isfinite(diagonal).all() and diagonal.min() > 0
        return LimitedInverse(none, none, diagonal) if usable else as_limited(1.0, diagonal.size)

    def adapt_sizes(self, move: Vector, last: Vector) -> None:
        """A variable whose mean has moved the same way twice is larger than it was taken for."""
        moved = move != 0
        if moved.any():
            agreement = 2 * move * last / (move * move + last * last + 1e-300)
            rate = _SIZE_RATE / (1 + self._windows / _SIZE_WINDOWS)
            self.sizes *= np.exp(rate * moved * (agreement - agreement[moved].mean()))
        self._windows += 1

    def even_out_sizes(self, known: Vector | None) -> None:
        logs = np.log(self.sizes if known is None else self.sizes / known)
        spread = logs - np.median(logs)
        self.sizes *= np.exp(-spread * _SIZE_NOISE**2 / (spread**2 + _SIZE_NOISE**2))
