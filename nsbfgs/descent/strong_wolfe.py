"""The line search of Moré and Thuente (1994), which L-BFGS-B uses. It suits a smooth f."""

import math
from collections.abc import Callable
from enum import Enum, auto
from math import inf

from nsbfgs._native import core
from nsbfgs.base.point import EPSILON, IfLower, Point, Steps, Vector, norm
from nsbfgs.checks.kinks import slopes_explain
from nsbfgs.checks.runaway import RUNAWAY, has_run_off, stop_if_unbounded
from nsbfgs.descent.interval import Interval, Sample
from nsbfgs.descent.line_search import Step, Wolfe
from nsbfgs.engine.search import Search

#: After this many trials the weak conditions are enough. At a kink the strong ones may never hold.
_STRONG_TRIALS = 3
_ORIGINAL_STRONG_TRIALS = 6
#: The trials at which f may contradict its slopes, before that is put down to noise.
_MOST_UNEXPLAINED = 2
#: Such a rise may instead be a jump in f, which a shorter step avoids, if it is this many times the
#: predicted decrease, and this fraction of f's scale.
_JUMP_RISE = 100
_JUMP_FRACTION = 1e-6
#: At a kink, the curvature over the last trial is this many times that over the first.
_KINK_RATIO = 100


class Obstacle(Enum):
    """Why no step was found."""

    #: The best step is too short to change x or f.
    ROUNDING = auto()
    #: The slope turns at once, however short the step.
    KINK = auto()
    #: The values of f do not follow its slopes, or are not finite.
    UNEXPLAINED = auto()


class StrongWolfe:
    """One search along x + t direction, bent by the box.

    Given `longest`, it is the original search in every detail: straight, up to t = `longest()`, and
    with a gradient at each trial even if that takes differences.
    """

    def __init__(
        self,
        search: Search,
        start: Point,
        direction: Vector,
        slope: float,
        wolfe: Wolfe,
        longest: Callable[[], float] | None = None,
    ) -> None:
        self._search = search
        self._start = start
        self._direction = direction
        self._slope = slope
        self._wolfe = wolfe
        self._longest = longest
        self._noise = search.landscape.tolerance(start.f)
        #: The strong conditions are asked for while this is positive.
        self._strong_trials = _ORIGINAL_STRONG_TRIALS if longest else _STRONG_TRIALS
        #: The lowest trial that meets Armijo's condition. It has a `decrease` once it is accepted.
        self._found: Step | None = None
        self._curvatures: list[float] = []
        self._unexplained = 0

    def run(
        self, t: float = 1.0, first: Point | None = None, leap: float = 0.0
    ) -> Steps[Step | Obstacle]:
        """The `first` trial, at t = 1, may be known. Up to t = `leap` it extrapolates freely."""
        search = self._search
        start = self._start
        slope = self._slope
        box = search.box
        interval = None
        for _ in range(self._wolfe.maxls if slope < 0 else 0):
            if first is None:
                x, change = core.trial_point(start.x, self._direction, t, box.packed, box.threads)
            else:
                change = norm(self._direction)
            self._strong_trials -= 1
            if change == 0 and interval is not None and interval.bracketed:
                break
            if change == 0:
                sample = Sample(t, t * slope, slope)
            elif change < inf:
                trial = first or (yield x if search.exact_gradient else self._request(x))
                first = None
                may_be_far = trial.f < start.f and (change > RUNAWAY or trial.f < -RUNAWAY)
                if may_be_far and has_run_off(search, trial):
                    stop_if_unbounded(search, trial)
                    break
                sample = self._measure(trial, t)
                if self._found is not None and self._found.decrease is not None:
                    return self._found
                if self._unexplained > _MOST_UNEXPLAINED and self._is_noise(trial.f - start.f, t):
                    break
            else:
                sample = Sample(t, inf, math.nan)
            interval = interval or Interval(t, slope, self._wolfe.c1, self._longest, leap)
            found = self._found
            if found is not None and found.t == t >= interval.longest and sample.slope < 0:
                found.decrease = start.f - found.point.f  # f still decreases at the bound
                return found
            t = interval.following(sample)
            if not self._can_resolve(interval, t, t * change / sample.t):
                break
        return self._best_effort()

    def _request(self, x: Vector) -> Vector | IfLower:
        """When the gradient takes differences."""
        needs_gradient = self._longest and self._strong_trials >= 0
        return x if needs_gradient else IfLower(x, self._start.f + self._noise)

    def _measure(self, trial: Point, t: float) -> Sample:
        """The trial as the interval sees it. One that lowers f enough is also kept."""
        start = self._start
        box = self._search.box
        c1, c2, _ = self._wolfe
        rise = trial.f - start.f
        if not rise < inf:
            return Sample(t, inf, math.nan)
        if not trial.g.size:  # a parabola stands in for the slope
            return Sample(t, rise, 2 * rise / t - self._slope)
        predicted, curvature, length, onward = core.measure_step(
            start.x, start.g, trial.x, trial.g, self._direction, box.packed, box.threads
        )
        arriving = predicted + curvature
        trapezoid = predicted + curvature / 2
        if abs(rise - trapezoid) <= self._noise:
            rise = trapezoid  # the slopes know it better than f does
        if rise < 0 and rise < c1 * predicted:  # Armijo's condition
            step = Step.of(start, trial, t, length, predicted, curvature, self._search)
            has_levelled = (arriving if self._longest else t * onward) >= c2 * predicted
            has_overshot = arriving > -c2 * predicted and self._strong_trials > 0
            if has_levelled and not has_overshot:
                step.decrease = -rise
            if step.decrease or self._found is None or trial.f < self._found.point.f:
                self._found = step
        if rise < 0 or slopes_explain(rise, predicted, arriving, self._noise):
            self._curvatures.append(curvature / t / t)
            return Sample(t, rise, arriving / t)
        self._unexplained += 1
        return Sample(t, inf, math.nan)

    def _is_noise(self, rise: float, t: float) -> bool:
        scale = self._search.landscape.scale_of(self._start.f)
        return rise < max(-_JUMP_RISE * t * self._slope, _JUMP_FRACTION * scale)

    def _can_resolve(self, interval: Interval, t: float, move: float) -> bool:
        """Whether a trial at t, which moves x this far, can tell anything new."""
        below_differences = not self._longest and 0 < move < self._search.landscape.resolution
        below_rounding = -t * self._slope < EPSILON * abs(self._start.f) / 1000
        too_short = below_differences or (below_rounding and interval.bracketed)
        return interval.is_open(t) and not too_short

    def _best_effort(self) -> Step | Obstacle:
        found = self._found
        curvatures = self._curvatures
        if found is not None and self._start.f - found.point.f > 2 * self._noise:
            return found
        if curvatures and curvatures[-1] > _KINK_RATIO * abs(curvatures[0]):
            return Obstacle.KINK
        return Obstacle.ROUNDING if curvatures and not self._unexplained else Obstacle.UNEXPLAINED
