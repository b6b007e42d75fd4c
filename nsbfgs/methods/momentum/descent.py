"""Momentum without a line search, whose gradients average across many kinks.

The iterates oscillate about the kinks, and their mean over a *window* of steps is close to the
minimum of a smoothed f. Windows make up a *round*, after which the step size is planned anew.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nsbfgs.base.point import EPSILON, Point, Steps, Vector, norm
from nsbfgs.base.preconditioner import Preconditioner
from nsbfgs.base.state import stored
from nsbfgs.checks.gradient import check_given_gradient
from nsbfgs.checks.moves import off_the_kinks
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.progress import LAST_PART
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import TOL, Ending
from nsbfgs.methods.momentum.annealing import Annealing
from nsbfgs.methods.momentum.first_step import first_step
from nsbfgs.methods.momentum.learner import Learner
from nsbfgs.methods.momentum.learnt_metric import LearntMetric
from nsbfgs.methods.momentum.shaped_velocity import ShapedVelocity
from nsbfgs.methods.momentum.velocity import StepRule, Velocity

#: Steps in a window. Fewer average nothing, and more leave the step unchanged for too long.
_SHORTEST_WINDOW = 6
_LONGEST_WINDOW = 200
#: In the opening, a window is this fraction of the steps so far, beyond the shortest. In a cycle
#: it is this fraction of the steps left, so that the end settles quickly.
_OPENING_WINDOW = 0.04
_CYCLE_WINDOW = 1 / 12
#: While a metric is learnt the step must follow it, so the windows grow no longer than this.
_LEARNING_WINDOW = 20
#: Windows over which the velocity is remembered. More move faster, but settle more slowly.
_OPENING_MEMORY = 1.6
_CYCLE_MEMORY = 2.5
#: The cosine between two moves of the mean at which the step is right. Above it the mean drifts,
#: and the step grows; below it the mean wanders, and the step shrinks.
_STEADY_COSINE = 0.55
#: The cut is made of this first fraction of a round. Its last steps are too short to average.
_CUT_FRACTION = 0.6
#: Halvings of a step to a point where f is not finite, before the window is given up.
_MOST_RETREATS = 8


@stored
@dataclass(slots=True)
class _Round:
    first_step: int
    length: int
    first_f: float
    #: The oscillations of its windows, as they would be at its first step size.
    oscillations: list[float] = field(default_factory=list)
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


def _known_sizes(search: Search) -> Vector | float:
    known = search.landscape.scaling
    return 1.0 if known is None else known / known.max()


class MomentumDescent(Descent):
    is_smooth = may_jam = False
    follows_best = True

    def __init__(self, search: Search, start: Start) -> None:
        before_bundle = search.before_bundle
        search.before_bundle = None
        start = start if before_bundle is None else Start(before_bundle)
        super().__init__(search, start)
        self.stationarity.points.clear()  # it tests no iterate
        # A user's preconditioner may not be the one with which an earlier run found its step.
        learnt = {} if isinstance(search.metric, Preconditioner) else search.learnt
        search.learnt = {}
        if "period" in learnt:
            search.metric = LearntMetric.from_parts(start.point.x.size, learnt)
        #: Only two cycles show a slow drift. That matters if no other method has looked for one,
        #: unless `tol` asks for an early end.
        self._least_cycles = 2 if start.is_first and search.rule.tol <= TOL else 0
        #: Unless it follows a line search, nothing has yet set the gradient against f.
        self._doubts_gradient = start.is_first and search.exact_gradient and search.recovers
        sizes = learnt.get("sizes", _known_sizes(search))
        self.vectors: Velocity | ShapedVelocity = (
            Velocity(start.point, sizes, learnt.get("windows", 0))
            if search.metric is None
            else ShapedVelocity(search.box, search.metric, start.point)
        )
        self.annealing = Annealing(learnt.get("step", 0.0), learnt.get("cycle_steps", 0.0))
        self.learner = Learner(search, has_learnt=self.annealing.cycle_steps > 0)
        self.steps = learnt.get("steps", 0)
        self.latest = start.point
        #: Whether it has left the best point, and has yet to better it or to end its opening.
        self._is_apart = before_bundle is not None
        #: What it goes back to, if a metric proves a mistake before it has been of any use.
        self._before_metric: tuple[Velocity, Annealing] | None = None
        self._round: _Round | None = None
        self._window: _Window | None = None

    def advance(self) -> Steps[Ending | None]:
        if not self.annealing.step:
            yield from self._begin()
        round_ = self._round = self._round or self._begin_round()
        window = self._window = self._window or self._begin_window(round_)
        search = self.search
        point = self.latest
        # Weights that follow sin^2 cancel the oscillation far better than equal ones.
        in_mean = 2 / window.size * math.sin(math.pi * (window.taken + 0.5) / window.size) ** 2
        progress = (self.steps - round_.first_step + 0.5) / (_CUT_FRACTION * round_.length)
        in_cut = math.sin(math.pi * progress) ** 2 if progress < 1 else 0.0
        rule = StepRule(window.fraction * self.annealing.step, window.beta, in_mean, in_cut)
        x, gx, gs = self.vectors.step(point, search.box, rule)
        if self.learner.jumps.count_step():
            self.learner.jumps.add(self.vectors.gradient(point, search.box))
        self.steps += 1
        window.taken += 1
        window.mean_f += in_mean * point.f
        round_.constant += in_cut * (point.f - gx)
        round_.calls.append(point.call)
        round_.weights.append(in_cut)
        trial = Point(point.x, math.inf) if x is None else (yield x)
        if trial.f < math.inf:
            search.cuts.compare(point, trial, gs)
        elif x is not None:
            trial = yield from self._retreat(x)
        if trial.f < math.inf:
            self.latest = trial
            self.point = trial if trial.f < self.point.f else self.point
            search.accept(trial)
            if window.taken < window.size:
                return None
            yield from self._end_window(window, round_)
        else:
            self._go_back()
        self._window = None
        if self.steps < round_.first_step + round_.length:
            return None
        ending = self._end_round(round_)
        self._is_apart &= self.point.f > search.best.f
        if self._doubts_gradient and not search.cuts.may_be_convex:
            self._doubts_gradient = False
            yield from check_given_gradient(search)
        return ending

    @property
    def can_pause(self) -> bool:
        """Between rounds, unless those so far were spent on a new start or a new metric."""
        is_too_early = self._is_apart or self.learner.is_on_trial
        return self._round is None and (self.annealing.left < math.inf or not is_too_early)

    @property
    def left_to_gain(self) -> float | None:
        if self.annealing.cycles < self._least_cycles and not self.annealing.has_settled:
            return math.inf
        return self.annealing.left_to_gain(LAST_PART * self.steps)

    def learnt(self) -> dict[str, Any]:
        metric = self.learner.metric
        annealing = self.annealing
        if metric is not self.search.metric:  # it is on trial, or the user's
            return {}
        learnt = {"step": annealing.step, "cycle_steps": annealing.cycle_steps, "steps": self.steps}
        if isinstance(self.vectors, Velocity):
            return learnt | {"sizes": self.vectors.sizes, "windows": self.vectors.windows}
        return learnt | metric.parts() if metric is not None else {}

    def _begin(self) -> Steps[None]:
        """From a start on many kinks every step fails, and steps that short would stay there."""
        search = self.search
        point = self.point
        self.annealing.step = yield from first_step(search, point, self.vectors.direction(point))
        may_leave = search.recovers and search.cuts.may_be_convex and not self.is_restart
        if may_leave and search.landscape.has_hardly_begun(point):
            self._is_apart = True
            point = self.point = self.latest = yield from off_the_kinks(search)
            search.begin_at(point)
            self.vectors.restart_at(point)
            self.annealing.step = yield from first_step(
                search, point, self.vectors.direction(point)
            )

    def _begin_round(self) -> _Round:
        """A cycle begins at rest, from the lowest point."""
        search = self.search
        self._is_apart &= not self.annealing.cycle_steps
        if not (self.is_restart or self._is_apart) and search.best.has_gradient:
            self.point = search.best
        if self.annealing.cycle_steps:
            self.latest = self.point
            self.vectors.velocity[:] = 0
        self.vectors.begin_round()
        length = self.annealing.round_length(self.steps, search.budget.steps_left())
        self.learner.begin_round(is_cycle=self.annealing.cycle_steps > 0)
        length = self.learner.jumps.steps_needed if self.learner.is_learning else length
        return _Round(self.steps, length, self.point.f)

    def _begin_window(self, round_: _Round) -> _Window:
        """In a cycle, the step size is proportional to the square of the steps left."""
        self.vectors.begin_window()
        left = round_.first_step + round_.length - self.steps
        if self.annealing.cycle_steps:
            size = int(min(max(_CYCLE_WINDOW * left, _SHORTEST_WINDOW), _LONGEST_WINDOW))
            memory = _CYCLE_MEMORY * size
            fraction = (left / round_.length) ** 2
        else:
            size = int(_SHORTEST_WINDOW + _OPENING_WINDOW * self.steps)
            size = min(size, _LEARNING_WINDOW) if self.learner.is_learning else size
            memory = _OPENING_MEMORY * size
            fraction = 1.0
        return _Window(size, 1 - 1 / memory, fraction)

    def _end_window(self, window: _Window, round_: _Round) -> Steps[None]:
        search = self.search
        vectors = self.vectors
        centre = yield search.box.project(vectors.mean)
        self.point = centre if centre.f < self.point.f else self.point
        if isinstance(vectors, Velocity):
            vectors.step_size = self.annealing.step
            search.offer_model(centre, vectors)
        stop_if_unbounded(search, search.best)
        if window.fraction > 1 / 4:
            oscillation = window.mean_f - centre.f if centre.f < math.inf else 0.0
            round_.oscillations.append(oscillation / window.fraction)
        if not self.annealing.cycle_steps:
            cosine = vectors.drift(centre.x)
            self.annealing.step *= 1 if cosine is None else math.exp(cosine - _STEADY_COSINE)
        if self.learner.is_learning and self._has_overshot(window):
            self._go_back()

    def _has_overshot(self, window: _Window) -> bool:
        """A new metric may call for a step that leaves all the kinks far behind."""
        f = self.point.f
        return window.mean_f - f > self.search.landscape.origin.f - f + abs(f)

    def _go_back(self) -> None:
        self.latest = self.point
        self.vectors.restart_at(self.point)
        self.annealing.step /= 4

    def _end_round(self, round_: _Round) -> Ending | None:
        search = self.search
        landscape = search.landscape
        f = self.point.f
        self._round = None
        gain = round_.first_f - f
        oscillations = round_.oscillations or [0.0]
        total = sum(round_.weights)
        step = self.annealing.step
        if total:
            calls = np.array(round_.calls)
            weights = np.array(round_.weights) / total
            plane = Plane(round_.constant / total, self.vectors.slope / total, calls, weights)
            search.offer_cut(plane)
        # ftol a step, over the later half of the steps.
        tolerance = landscape.tolerance(f, max(search.rule.kink_ftol * self.steps / 2, EPSILON))
        ending: Ending | None = None
        if self.annealing.cycle_steps:
            oscillation = float(np.median(np.abs(oscillations)))
            rounding = landscape.tolerance(f, EPSILON)
            ending = self.annealing.after_cycle(
                round_.length, gain, oscillation, tolerance, rounding
            )
        elif not self.learner.is_learning:
            self.annealing.after_opening_round(self.steps, gain, oscillations[-1], tolerance)
            if self.annealing.cycle_steps and isinstance(self.vectors, Velocity):
                self.vectors.end_opening(landscape.scaling)
        if self.learner.metric is not None:
            return self._revise_metric(ending, gain, abs(oscillations[-1]), tolerance)
        vectors = self.vectors
        if isinstance(vectors, Velocity) and self.learner.adopts(vectors.sizes, f, gain, tolerance):
            self._before_metric = (vectors, self.annealing)
            self.annealing = Annealing(step)
            self._take_up_metric()
            return None
        return ending

    def _revise_metric(
        self, ending: Ending | None, gain: float, oscillation: float, tolerance: float
    ) -> Ending | None:
        """A metric may have suppressed a direction, so only steps without it may end the run."""
        learner = self.learner
        annealing = self.annealing
        was_learning = learner.is_learning
        assert isinstance(self.vectors, ShapedVelocity)
        # Where f is all but flat, longer steps would only carry x far off.
        reach = norm(self.search.landscape.sizes(self.point.x))
        room = max(reach / (norm(self.latest.x - self.vectors.first_x) or 1e-300), 1)
        annealing.step *= learner.refit(self.point.f, gain, tolerance, room)
        if was_learning and not learner.is_learning:
            annealing.after_learning(gain, oscillation)
        if self.search.metric is not None:
            self._before_metric = None
        if learner.was_mistaken or ending in (Ending.ACCURATE, Ending.STUCK):
            self.annealing = Annealing(annealing.step / learner.take_back(self.point.f))
            self.annealing.cycle_steps = annealing.cycle_steps
            ending = None
        self._take_up_metric()
        return ending

    def _take_up_metric(self) -> None:
        """Begin again at rest, from the lowest point."""
        metric = self.learner.metric
        self.latest = self.point
        if metric is not None:
            self.vectors = ShapedVelocity(self.search.box, metric, self.point)
        elif self._before_metric is None:
            self.vectors = Velocity(self.point, _known_sizes(self.search))
        else:
            (self.vectors, self.annealing) = self._before_metric
            self._before_metric = None
            self.vectors.restart_at(self.point)

    def _retreat(self, x: Vector) -> Steps[Point]:
        """Halve the last step, and the velocity, until f is finite."""
        for _ in range(_MOST_RETREATS):
            x = self.search.box.project(x / 2 + self.latest.x / 2)
            self.vectors.velocity[:] /= 2
            trial = yield x
            if trial.f < math.inf:
                break
        return trial
