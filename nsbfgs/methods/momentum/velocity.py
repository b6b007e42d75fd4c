"""The vectors of the momentum method, and its diagonal metric: see fortran/momentum.f90."""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.operators import LimitedInverse, as_limited
from nsbfgs.base.point import Point, Vector, dot
from nsbfgs.base.state import stored

#: The fraction of the mean squared gradient that is added to each. It caps the step of a variable
#: that has met no kink at 30 times the usual one.
_FLOOR = 1e-3
#: With this multiple instead, the squares of the single variables no longer matter.
_EVEN_FLOOR = 1e12
#: Each variable's size adapts at a rate that halves over this many windows, since a steady rate
#: would send the sizes on a random walk.
_SIZE_RATE = 0.3
_SIZE_WINDOWS = 20
#: The spread that this walk leaves in the logarithms of the sizes. Smaller spreads are evened out.
_SIZE_NOISE = 1.5


class StepRule(NamedTuple):
    size: float
    beta: float
    #: The weights of the point in the mean of its window, and of its gradient in the cut.
    in_mean: float
    in_slope: float


class Move(NamedTuple):
    #: None if it overflows.
    x: Vector | None
    #: g'x and g's at the point that it leaves.
    gx: float
    gs: float


@stored
class Velocity:
    _derived = "velocity", "_squares", "sizes", "mean", "slope"

    def __init__(self, start: Point, sizes: Vector | float, windows: int = 0) -> None:
        self._vectors = np.zeros((start.x.size, 5), order="F")
        #: The windows that have adapted the sizes, and the step that `inverse` stands for.
        self.windows = windows
        self.step_size = 0.0
        self.__post_init__()
        self.sizes[:] = sizes
        #: The last window's mean, and how it had moved, in the metric of the steps.
        self._last_mean = start.x
        self._last_move: Vector | None = None
        self.restart_at(start)

    def __post_init__(self) -> None:
        #: The last two are weighted sums of x and of g.
        self.velocity, self._squares, self.sizes, self.mean, self.slope = self._vectors.T

    def restart_at(self, point: Point) -> None:
        self.unit = 1 / (point.g_norm or 1.0)
        self._last_move = None
        self.velocity[:] = 0
        self._squares[:] = (self.unit * point.g) ** 2
        self._count = 1.0  # the sum of the weights in `_squares`
        self._level = dot(self.sizes**2, self._squares)

    def begin_round(self) -> None:
        self.slope[:] = 0

    def begin_window(self) -> None:
        self.mean[:] = 0

    def step(self, point: Point, box: Box, rule: StepRule, is_even: bool = False) -> Move:
        """If `is_even`, every variable is divided by the same mean square."""
        size = rule.size
        beta = rule.beta
        floor = self._floor()
        if is_even:
            level = beta * beta * self._level + (self.unit * point.g_norm) ** 2
            size = size * math.sqrt(_EVEN_FLOOR)
            floor = _EVEN_FLOOR * level / box.size + 1e-300
        self._count = beta * beta * self._count + 1
        x, self._level, gx, gs, ss = core.momentum_step(
            self._vectors, point.x, point.g, box.packed, box.threads, self.unit,
            beta, size * math.sqrt(self._count), floor, rule.in_mean, rule.in_slope,
        )  # fmt: skip
        is_finite = self._level < math.inf and (ss < math.inf or np.isfinite(x).all())
        return Move(x if is_finite else None, gx, gs)

    def _floor(self) -> float:
        return _FLOOR * self._level / self.sizes.size + 1e-300

    def metric(self) -> Vector:
        square = self.sizes**2
        spread = square * self._squares
        spread += self._floor()
        square *= np.sqrt(np.divide(self._count, spread, out=spread), out=spread)
        return square

    def gradient(self, point: Point, box: Box) -> Vector:
        """The part of g that moves x."""
        return box.free_part(point.x, point.g) if box.bounded else point.g

    def direction(self, point: Point) -> Vector:
        """Half the first step from rest, for a step size of 1."""
        return -self.unit * point.g * self.metric()

    def inverse(self) -> LimitedInverse:
        """The diagonal matrix by which a gradient is multiplied."""
        with np.errstate(all="ignore"):
            diagonal = self.step_size * self.unit * self.metric()
        none = np.empty((0, diagonal.size))
        usable = np.isfinite(diagonal).all() and diagonal.min() > 0
        return LimitedInverse(none, none, diagonal) if usable else as_limited(1.0, diagonal.size)

    def drift(self, mean: Vector, adapts_sizes: bool = True) -> float | None:
        """The cosine between the last two moves of the windows' mean, if there are two."""
        last = np.zeros(mean.size) if self._last_move is None else self._last_move
        rate = adapts_sizes * _SIZE_RATE / (1 + self.windows / _SIZE_WINDOWS)
        self._last_move, cosine = core.momentum_drift(
            self._vectors, mean, self._last_mean, last, self._floor(), rate
        )
        self._last_mean = mean
        if not math.isfinite(cosine):
            return None
        self.windows += adapts_sizes
        return cosine

    def end_opening(self, known: Vector | None) -> None:
        """Even out the sizes, as far as chance may have made them differ from the known ones."""
        self._last_mean = np.empty(0)
        self._last_move = None
        logs = np.log(self.sizes if known is None else self.sizes / known)
        spread = logs - np.median(logs)
        self.sizes *= np.exp(-spread * _SIZE_NOISE**2 / (spread**2 + _SIZE_NOISE**2))
