"""What a run has learnt of f: its scale, its kinks, its noise, and the sizes of its variables.

Whoever needs a tolerance, a size or a random step asks here. The checks that find these things
out are in `nsbfgs.checks`, and report to the `note_` methods.
"""

import math
import struct
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Vector, norm
from nsbfgs.base.state import stored

SINGLE_EPSILON = 2.0**-23
#: The least scale of f, as a fraction of its decrease, so that a minimum of 0 is reached in time.
LEAST_SCALE = 1e-3
#: Noise is measured again once |f| has shrunk by this factor, since it may shrink with f.
_NOISE_RANGE = 4
#: Noise of this fraction of |f| has evidently not shrunk with it.
_ALL_NOISE = 0.1
#: Up to this many roundings of f are not worth the name of noise.
_ROUNDINGS = 1000
#: The lowest of many noisy values lies about this many deviations below the truth.
_DEVIATIONS = 5
#: The errors of an inexact f may be this many times the first that is seen.
_OVER_SEEN_ERROR = 100
#: A gradient has died away once it is this fraction of the mean slope on the way from the start.
_DEAD_GRADIENT = 1e-2
#: A slope is negligible if, over the whole way from the start, it gives this fraction of f's scale.
_NEGLIGIBLE_SLOPE = 1e-6
#: f has jumped if it rises by this many times what its slopes and its noise allow, and by this
#: fraction of its scale.
_JUMP_FACTOR = 1e3
_JUMP_FRACTION = 1e-3
#: A run has hardly moved if no variable has by this fraction of the largest, or f of itself.
_HARDLY_MOVED = 1e-6
#: It has hardly begun while f and x have changed by less than these fractions.
_SLIGHT_DECREASE = 0.03
_SLIGHT_MOVE = 0.2
#: Once x has moved, a start that lies this many times the decrease above the best sets no scale.
_WILD_RISE = 100


@stored
class Landscape:
    def __init__(self, x0: Vector, box: Box, seed: int) -> None:
        self._x0 = x0
        self._box = box
        self.seed = seed
        #: The highest point from which a descent began. It sets the scales of f and x.
        self.origin = Point(x0, -math.inf)
        #: If f there is made up, and so gives no mean slope: the steepest slope at a start.
        self._steepest = 0.0
        #: Whether f has shown a kink.
        self.kinked = False
        #: Whether that was one of many slight ones, as in a long sum and unlike in a maximum.
        self.is_sum = False
        #: Whether the user's gradient has been set against secants. Once is enough.
        self.gradient_is_tested = False
        #: The size of each variable while it is near zero. None stands for 1, or a narrower box.
        self._least_sizes: Vector | None = None
        #: Those sizes, if they differ so much that the methods must step in them.
        self.scaling: Vector | None = None
        self.rescalings = 0
        #: The variables on which f does not depend near the best point. No random step moves them.
        self.idle: NDArray[np.bool_] | None = None
        #: The rounding unit of f, and whether a value has yet shown it for certain.
        self.precision = EPSILON
        self.precision_known = False
        #: The shortest step of a one-sided difference. The gradient says nothing of shorter moves.
        self.resolution = 0.0
        #: By how much f may differ between a point and the one at which its differences are taken.
        self.offset_error = 0.0
        #: The standard deviation of the noise, as last measured.
        self.noise = 0.0
        self._measured_at: float | None = None
        self._noise_is_absolute = False
        #: How far a value may be too low while its plane still lies under f, as in a dual.
        self.inexactness = 0.0

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def note_start(self, point: Point, best: Point) -> None:
        """A start that bad units have thrown far up must not loosen every tolerance."""
        decrease = self.origin.f - best.f
        has_left_x0 = decrease > _HARDLY_MOVED * abs(best.f) and self._has_moved(best)
        is_wild = has_left_x0 and point.f - best.f > _WILD_RISE * decrease
        if self.origin.f < point.f < math.inf and not is_wild:
            self.origin = point

    def note_slope(self, length: float) -> None:
        self._steepest = max(self._steepest, length)

    def exchange_with(self, outer: "Landscape") -> None:
        """The outer run, in other variables, makes the calls. This one makes the checks."""
        self.precision = outer.precision
        self.note_resolution(outer.resolution, outer.offset_error)
        outer.kinked |= self.kinked
        if self._measured_at is not None and self.noise != outer.noise:
            outer.note_noise(self.noise, self._measured_at)

    def note_kink(self, is_sum: bool = False) -> None:
        self.kinked = True
        self.is_sum |= is_sum

    def note_least_sizes(self, sizes: Vector) -> None:
        self._least_sizes = sizes

    def note_scaling(self, sizes: Vector) -> None:
        self._least_sizes = self.scaling = sizes
        self.rescalings += 1

    def note_resolution(self, step: float, offset_error: float = 0.0) -> None:
        self.resolution = step
        self.offset_error = offset_error

    def note_precision(self, unit: float) -> None:
        """The objective returned a type with this rounding unit."""
        self.precision = max(self.precision, unit)
        self.precision_known = True

    def note_value(self, f: float) -> None:
        """`float(loss)` hides single precision, but its last 29 bits are then always zero."""
        if not math.isfinite(f):
            return
        (bits,) = struct.unpack("Q", struct.pack("d", f))
        if bits % 2**29:
            self.precision = EPSILON
            self.precision_known = True
        elif bits % 2**34:  # too many digits to be a round number
            self.precision = SINGLE_EPSILON

    def note_noise(self, level: float, f: float) -> None:
        if self._measured_at is not None and self.noise:
            self._noise_is_absolute = level > self.noise / 2
        self._noise_is_absolute |= level > _ALL_NOISE * abs(f)
        self.noise = level
        self._measured_at = abs(f)

    def note_inexactness(self, error: float) -> None:
        self.inexactness = _OVER_SEEN_ERROR * error

    def noise_is_known(self, f: float) -> bool:
        at = self._measured_at
        return at is not None and (self._noise_is_absolute or at <= _NOISE_RANGE * abs(f))

    def noise_at(self, f: float) -> float:
        """How far f may be off by chance. Until more is known, noise shrinks with |f|."""
        level = self.noise
        rounding = self.precision * abs(f)
        if level and not self._noise_is_absolute and abs(f) < (self._measured_at or 0):
            level *= abs(f) / (self._measured_at or 1)
        return level if level > rounding else rounding

    def is_noisy(self, f: float) -> bool:
        return self.noise_at(f) > _ROUNDINGS * EPSILON * max(abs(f), self.scale_of(f))

    def scale_of(self, f: float) -> float:
        """The size against which a change in f is judged.

        It is |f|, but at most the decrease so far, so that a constant added to f hides nothing.
        """
        decrease = self.origin.f - f
        return min(decrease, max(abs(f), min(1.0, LEAST_SCALE * decrease)))

    def tolerance(self, f: float, relative: float = 0.0) -> float:
        """The decrease that is negligible: this fraction of the scale, plus what noise gives."""
        chance = _DEVIATIONS * (self.noise_at(f) + self.offset_error)
        return chance + relative * max(self.scale_of(f), 0.0) if relative else chance

    def least_jump(self, f: float, explained: float) -> float:
        """The rise from f that shows a jump, if the slopes explain this much."""
        return max(_JUMP_FACTOR * (explained + self.noise_at(f)), _JUMP_FRACTION * self.scale_of(f))

    def has_hardly_begun(self, point: Point) -> bool:
        """Whether f and x are still much as they were at the start."""
        is_as_high = self.origin.f - point.f < _SLIGHT_DECREASE * abs(point.f)
        return is_as_high and not self._has_moved(point)

    def _has_moved(self, point: Point) -> bool:
        return norm(point.x - self._x0) >= _SLIGHT_MOVE * norm(point.x)

    def negligible_slope(self, point: Point) -> float:
        travelled = norm(point.x - self.origin.x)
        mean_slope = self.scale_of(point.f) / travelled if travelled > 0 else 0.0
        return _NEGLIGIBLE_SLOPE * min(mean_slope, self._steepest or math.inf)

    def gradient_has_died(self, point: Point) -> bool:
        """On a smooth f it does near a minimum. On a kink it does not."""
        slope = norm(self._box.free_part(point.x, point.g))
        origin = self.origin
        allowed = _DEAD_GRADIENT * (origin.f - point.f) + self.tolerance(point.f)
        return slope * norm(point.x - origin.x) <= allowed

    def least_sizes(self) -> Vector:
        known = self._least_sizes
        return np.minimum(1, self._box.upper - self._box.lower) if known is None else known

    def sizes(self, x: Vector) -> Vector:
        """How large each variable is at x."""
        return np.maximum(abs(x), self.least_sizes())

    def travelled(self, x: Vector) -> Vector:
        """About how far each variable has come from x0; or its size, if x has hardly moved."""
        scaling = 1.0 if self.scaling is None else self.scaling
        moved = abs(x - self._x0) / scaling
        has_moved = moved.max() > _HARDLY_MOVED * (abs(x) / scaling).max()
        return scaling * (moved + moved.mean()) if has_moved else self.sizes(x)

    def random_step(self, lengths: Vector, fraction: float = 1.0) -> Vector:
        """The same as `random_direction`, in the variables that are not idle."""
        step = self.random_direction(lengths, fraction)
        return step if self.idle is None else step * ~self.idle

    def random_direction(self, lengths: Vector, fraction: float = 1.0) -> Vector:
        """In each variable, half to all of this fraction of its length, within the box's width."""
        draws = self.random.uniform(-0.5, 0.5, lengths.size)
        draws += np.copysign(0.5, draws)
        return fraction * np.minimum(lengths, self._box.half_widths) * draws
