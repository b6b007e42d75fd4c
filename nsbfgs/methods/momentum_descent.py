"""Momentum without a line search, whose gradients average across many kinks.

The iterates chatter about the kinks, and their mean over a *window* of steps is close to the
minimum of a smoothed f. Windows make up a *round*, after which the step size is planned anew.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nsbfgs.base.point import EPSILON, Point, Steps, Vector, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.descent.runaway import has_run_off, stop_if_unbounded
from nsbfgs.descent.stopping import Ending, StoppingRule
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.search import Search
from nsbfgs.matrices.velocity import Velocity
from nsbfgs.methods.cooling import Cooling

#: Steps in a window. Fewer average nothing, and more leave the step unchanged for too long.
_SHORTEST_WINDOW, _LONGEST_WINDOW = 6, 200
#: In the opening, a window is this fraction of the steps so far, beyond the shortest. In a cycle
#: it is this fraction of the steps left, so that the end cools quickly.
_OPENING_WINDOW, _CYCLE_WINDOW = 0.04, 1 / 12
#: Windows over which the velocity is remembered. More travel faster, but cool more slowly.
_OPENING_MEMORY, _CYCLE_MEMORY = 1.6, 2.5
#: The first step is sought from this fraction of |x - x0|. On a kink no step lowers f, and it is
#: then the second fraction.
_FIRST_TRIAL, _LEAST_STEP = 1e-2, 1e-3
#: The cosine between two moves of the mean at which the step is right. Above it the mean drifts,
#: and the step grows; below it the mean wanders, and the step shrinks.
_STEADY_COSINE = 0.55
#: The cut is made of this first fraction of a round. The cold end has stopped averaging.
_CUT_FRACTION = 0.6
#: Halvings of a step to a point where f is not finite, before the window is given up.
_MOST_RETREATS = 8


@stored
@dataclass(slots=True)
class _Round:
    first_step: int
    length: int
    first_f: float
    #: The heats of its windows, as they would be at its first step size.
    heats: list[float] = field(default_factory=list)
    #: The calls of its mean plane, their weights, and their sum of f - g'x.
    calls: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    constant: float = 0.0


@stored
@dataclass(slots=True)
class _Window:
    size: int
    beta: float
    #: Its step size, as a fraction of the round's first.
    fraction: float
    taken: int = 0
    mean_f: float = 0.0


class MomentumDescent(Descent):
    is_smooth = tests_iterates = False

    def __init__(self, search: Search, start: Start, rule: StoppingRule) -> None:
        super().__init__(search, start, rule)
        learnt, known = start.learnt or {}, search.landscape.scaling
        sizes = learnt.get("sizes", 1.0 if known is None else known / known.max())
        self.vectors = Velocity(search.box, start.point, sizes, learnt.get("windows", 0))
        self.cooling = Cooling(learnt.get("step", 0.0), learnt.get("cycle_steps", 0.0))
        self.steps, self.latest = learnt.get("steps", 0), start.point
        self._round: _Round | None = None
        self._window: _Window | None = None
        #: The last window's mean, and how it had moved, in the metric of the steps.
        self._last_mean = start.point.x
        self._last_move: Vector | None = None

    def advance(self) -> Steps[Ending | None]:
        if not self.cooling.step:
            yield from self._find_step()
        round_ = self._round = self._round or self._begin_round()
        window = self._window = self._window or self._begin_window(round_)
        search, point = self.search, self.latest
        # Weights that rise and fall as sin^2 cancel the chatter far better than equal ones.
        in_mean = 2 / window.size * math.sin(math.pi * (window.taken + 0.5) / window.size) ** 2
        progress = (self.steps - round_.first_step + 0.5) / (_CUT_FRACTION * round_.length)
        in_cut = math.sin(math.pi * progress) ** 2 if progress < 1 else 0.0
        size = window.fraction * self.cooling.step
        x, gx, gs = self.vectors.step(point, size, window.beta, in_mean, in_cut)
        self.steps += 1
        window.taken += 1
        window.mean_f += in_mean * point.f
        round_.constant += in_cut * (point.f - gx)
        round_.calls.append(point.call)
        round_.weights.append(in_cut)
        trial = Point(point.x, math.inf) if x is None else (yield x)
        if trial.f < math.inf:
            search.cuts.compare(point.f, trial.f, gs)
        elif x is not None:
            trial = yield from self._retreat(x)
        if trial.f < math.inf:
            self.latest, self.point = trial, trial if trial.f < self.point.f else self.point
            search.accept(trial)
            if window.taken < window.size:
                return None
            yield from self._end_window(window, round_)
        else:
            self.latest, self._last_move = self.point, None
            self.vectors.restart_at(self.point)
            self.cooling.step /= 4
        self._window = None
        return self._end_round(round_) if self.steps >= round_.first_step + round_.length else None

    def _begin_round(self) -> _Round:
        """A cycle begins at rest, from the lowest point."""
        search = self.search
        if not self.is_restart and search.best.has_gradient:
            self.point = search.best
        if self.cooling.cycle_steps:
            self.latest, self.vectors.velocity[:] = self.point, 0
        self.vectors.slope[:] = 0
        length = self.cooling.round_length(self.steps, search.budget.steps_left())
        return _Round(self.steps, length, self.point.f)

    def _begin_window(self, round_: _Round) -> _Window:
        """In a cycle, the step size falls as the square of the steps left."""
        self.vectors.mean[:], left = 0, round_.first_step + round_.length - self.steps
        if self.cooling.cycle_steps:
            size = int(min(max(_CYCLE_WINDOW * left, _SHORTEST_WINDOW), _LONGEST_WINDOW))
            memory, fraction = _CYCLE_MEMORY * size, (left / round_.length) ** 2
        else:
            size = int(_SHORTEST_WINDOW + _OPENING_WINDOW * self.steps)
            memory, fraction = _OPENING_MEMORY * size, 1.0
        return _Window(size, 1 - 1 / memory, fraction)

    def _end_window(self, window: _Window, round_: _Round) -> Steps[None]:
        search, vectors = self.search, self.vectors
        centre = yield search.box.project(vectors.mean)
        self.point = centre if centre.f < self.point.f else self.point
        vectors.step_size = self.cooling.step
        search.offer_model(centre, vectors)
        stop_if_unbounded(search, search.best)
        if window.fraction > 1 / 4:
            heat = window.mean_f - centre.f if centre.f < math.inf else 0.0
            round_.heats.append(heat / window.fraction)
        if not self.cooling.cycle_steps:
            move = (centre.x - self._last_mean) / np.sqrt(vectors.metric())
            if self._last_move is not None:
                self._adapt(move, self._last_move)
            self._last_mean, self._last_move = centre.x, move

    def _adapt(self, move: Vector, last: Vector) -> None:
        largest = float(max(move.max(), -move.min(), last.max(), -last.min()))
        if 0 < largest < math.inf:
            move, last = move / largest, last / largest
            cosine = dot(move, last) / (norm(move) * norm(last) or 1.0)
            self.cooling.step *= math.exp(cosine - _STEADY_COSINE)
            self.vectors.adapt_sizes(move, last)

    def _end_round(self, round_: _Round) -> Ending | None:
        search, landscape, f = self.search, self.search.landscape, self.point.f
        self._round, gain, heats = None, round_.first_f - f, round_.heats or [0.0]
        total = sum(round_.weights)
        if total:
            calls, weights = np.array(round_.calls), np.array(round_.weights) / total
            plane = Plane(round_.constant / total, self.vectors.slope / total, calls, weights)
            search.cuts.offer(plane, search.best)
        # ftol a step, over the later half of the steps.
        tolerance = landscape.tolerance(f, max(self.rule.ftol * self.steps / 2, EPSILON))
        if self.cooling.cycle_steps:
            heat, rounding = float(np.median(np.abs(heats))), landscape.tolerance(f, EPSILON)
            return self.cooling.after_cycle(round_.length, gain, heat, tolerance, rounding)
        self.cooling.after_opening_round(self.steps, gain, heats[-1], tolerance)
        if self.cooling.cycle_steps:
            self._last_mean, self._last_move = search.x0, None
            self.vectors.even_out_sizes(landscape.scaling)
        return Ending.PAUSED

    def _find_step(self) -> Steps[None]:
        """The longest step, within a factor of 4, along which f falls all the way."""
        search, start = self.search, self.point
        direction = -self.vectors.unit * start.g * self.vectors.metric()
        travelled, length = norm(start.x - search.x0), norm(direction) or 1.0
        step = (_FIRST_TRIAL * travelled or 1.0) / length
        falls_at, rises_at, factor, last_x = 0.0, math.inf, 4.0, start.x
        while rises_at > 4.1 * falls_at and 1e-300 < step < 1e300:
            x = search.box.project(start.x + step * direction)
            is_too_short = np.array_equal(x, start.x)
            is_in_corner = falls_at > 0 and not is_too_short and np.array_equal(x, last_x)
            if is_in_corner or (is_too_short and rises_at < math.inf):
                break
            falls, last_x = is_too_short or (yield from self._falls_to(x)), x
            falls_at, rises_at = (step, rises_at) if falls else (falls_at, step)
            if falls_at and rises_at < math.inf:
                step = math.sqrt(falls_at) * math.sqrt(rises_at)
            else:  # ever faster, since the unit of x may be far from 1
                step, factor = step * factor if falls else step / factor, 1.5 * factor
        least = _LEAST_STEP * (travelled or 1.0) / length
        self.cooling.step = max(falls_at, least) if travelled else falls_at or least

    def _falls_to(self, x: Vector) -> Steps[bool]:
        search, start, trial = self.search, self.point, (yield x)
        if trial.f == math.inf:
            return False
        leaving, arriving = dot(start.g, x - start.x), dot(trial.g, x - start.x)
        search.cuts.compare(start.f, trial.f, leaving, arriving)
        stop_if_unbounded(search, search.best)
        return trial.f <= start.f and arriving < 0 and not has_run_off(search, trial)

    def _retreat(self, x: Vector) -> Steps[Point]:
        """Halve the last step, and the velocity, until f is finite."""
        for _ in range(_MOST_RETREATS):
            x = self.search.box.project(x / 2 + self.latest.x / 2)
            self.vectors.velocity /= 2
            trial = yield x
            if trial.f < math.inf:
                break
        return trial
