"""The interval of uncertainty of Moré and Thuente (1994), and their choice of the next trial."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

#: An interval that has not shrunk to this fraction in two trials is bisected.
_SHRINKAGE = 0.66
#: Before a minimum is bracketed, a trial goes between these multiples of the last move further.
_LEAST_EXTRAPOLATION = 1.1
_MOST_EXTRAPOLATION = 4.0


@dataclass(slots=True)
class Sample:
    """The change of f at the step t, and the derivative there."""

    t: float
    f: float
    slope: float

    def tilted(self, slope: float) -> "Sample":
        return Sample(self.t, self.f - slope * self.t, self.slope - slope)


class Interval:
    """Sections 2 and 4 of the paper. `low` is the lowest sample; the minimum is towards `far`."""

    def __init__(
        self,
        first: float,
        slope: float,
        c1: float,
        longest: Callable[[], float] | None,
        leap: float,
    ) -> None:
        self.low = self.far = Sample(0.0, 0.0, slope)
        self.longest = longest() if longest else inf
        self.bracketed = False
        self._first = first
        self._leap = leap
        self._armijo_slope = c1 * slope
        self._widths = inf, inf

    def is_open(self, t: float) -> bool:
        low = self.low.t
        far = self.far.t if self.bracketed else inf
        return low < t < far or far < t < low

    def following(self, trial: Sample) -> float:
        low = self.low
        if trial.f == inf:
            self.far = trial
            self.bracketed = True
            # Ever faster, when the direction has quite the wrong scale.
            divisor = min(max(2.0, self._first / trial.t / 256), 2.0**24)
            return (low.t + trial.t) / 2 if low.t else trial.t / divisor
        # A lower point that fails Armijo's test is judged by f less the Armijo line.
        at_low = low
        at_trial = trial
        at_far = self.far
        if self._armijo_slope * trial.t < trial.f <= low.f:
            tilt = self._armijo_slope
            at_low = low.tilted(tilt)
            at_trial = trial.tilted(tilt)
            at_far = at_far.tilted(tilt)
        try:
            t = self._interpolate(at_low, at_trial, at_far)
        except (ZeroDivisionError, OverflowError):
            t = math.nan
        if at_trial.f > at_low.f:
            self.far = trial
            self.bracketed = True
        else:
            if at_trial.slope * math.copysign(1, at_low.slope) < 0:
                self.far = low
                self.bracketed = True
            self.low = trial
        if not self.bracketed:
            return min(t if t > trial.t else 4 * trial.t, self.longest)
        width = abs(self.far.t - self.low.t)
        slow = width >= _SHRINKAGE * self._widths[0]
        self._widths = (self._widths[1], width)
        return (self.low.t + self.far.t) / 2 if slow or not self.is_open(t) else t

    def _interpolate(self, low: Sample, trial: Sample, far: Sample) -> float:
        """The four cases of section 4."""
        move = trial.t - low.t
        if trial.f > low.f:
            cubic = _cubic(low, trial)
            parabola = low.t + move / 2 * low.slope / (low.slope - (trial.f - low.f) / move)
            return cubic if abs(cubic - low.t) < abs(parabola - low.t) else (cubic + parabola) / 2
        reach = max(_MOST_EXTRAPOLATION, min(trial.t / self._first / 256, 2.0**24))
        furthest = far.t if self.bracketed else max(trial.t + reach * move, self._leap)
        turned = trial.slope * math.copysign(1, low.slope) < 0
        if not turned and abs(trial.slope) >= abs(low.slope):
            return _cubic(trial, far) if self.bracketed else furthest
        cubic = _cubic(low, trial)
        secant = trial.t + move * trial.slope / (low.slope - trial.slope)
        if not turned and not (cubic - trial.t) * move > 0:
            cubic = furthest
        nearer, further = sorted((secant, cubic), key=lambda t: abs(t - trial.t))
        if turned:
            return further
        if self.bracketed:
            limit = trial.t + _SHRINKAGE * (far.t - trial.t)
            return min(nearer, limit) if move > 0 else max(nearer, limit)
        return min(max(further, trial.t + _LEAST_EXTRAPOLATION * move * (low.t > 0)), furthest)


def _cubic(a: Sample, b: Sample) -> float:
    """The minimizer of the cubic through two samples, or NaN if it has none."""
    theta = 3 * (a.f - b.f) / (b.t - a.t) + a.slope + b.slope
    size = max(abs(theta), abs(a.slope), abs(b.slope))
    square = (theta / size) ** 2 - a.slope / size * (b.slope / size)
    if not square >= 0:
        return math.nan
    gamma = math.copysign(size * math.sqrt(square), b.t - a.t)
    return a.t + (b.t - a.t) * ((gamma - a.slope + theta) / (2 * gamma - a.slope + b.slope))
