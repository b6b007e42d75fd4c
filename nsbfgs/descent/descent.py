"""A method is a `Descent`: its state, and one iteration. This base applies the stopping rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from nsbfgs.base.metric import Metric
from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Point, Steps, Vector, norm
from nsbfgs.base.state import stored
from nsbfgs.checks.certificate import StationarityTest
from nsbfgs.engine.search import Model, Search
from nsbfgs.engine.stopping import Ending, Outcome

#: Below this mean of `Step.kink`, the steps are taken to be smooth.
SMOOTH = 0.01
#: The steps over which that mean is taken.
_KINK_MEMORY = 20
#: The steps over which the decrease of f is judged among kinks, where it is uneven.
WINDOW = 30
#: A restart is given up if it would need more windows than this to reach the best point.
_WINDOWS_BEHIND = 20
#: Small decreases in a row that end a smooth descent. One or two also occur along a valley.
_SMALL_DECREASES = 3
#: A decrease is small if it is this fraction of the noise; or of the rounding, if the user wants
#: all that the gradient can give.
_BELOW_NOISE = 0.1
_BELOW_ROUNDING = 1e-6


class Start(NamedTuple):
    point: Point
    #: Whether the point was drawn at random, so that the descent owes nothing to earlier ones.
    is_restart: bool = False
    #: The length of the first step, if it should not be the usual one.
    first_step: float | None = None
    #: Whether it is given up when it lags far behind the best point.
    may_give_up: bool = False
    #: Whether no descent came before, and what an earlier run had learnt by this point.
    is_first: bool = False
    matrix: InverseHessian | None = None

    def given_matrix(
        self, hess_inv0: float | InverseHessian | None
    ) -> float | InverseHessian | None:
        return self.matrix or (hess_inv0 if self.is_first else None)


def first_diagonal(search: Search, start: Start) -> float | Vector:
    """An h for which the step -h g has the length wanted, by default 1, in the variables' sizes."""
    point = start.point
    scaling = search.landscape.scaling
    scale = 1.0 if scaling is None else scaling
    slope = norm(scale * search.box.free_part(point.x, point.g))
    usual = 1.0 if scaling is None else 0.5  # a whole size would take a variable to zero
    return min((start.first_step or usual) / (slope or 1.0), 1e300) * scale * scale


def first_multiple(search: Search, start: Start, metric: Metric) -> float:
    """The same for the step -h W W'g, whose length is by default 1 in z."""
    g = metric.pull(search.box.free_part(start.point.x, start.point.g))
    slope = norm(metric.push(g) if start.first_step else g)
    return min((start.first_step or 1.0) / (slope or 1.0), 1e300)


class Descent(ABC):
    """All that outlives an iteration is a field, so that it can be paused, saved and taken up."""

    #: What gives the inverse Hessian.
    model: Model | None = None
    #: Whether it goes on from the best point, if another method has lowered that.
    follows_best = False

    def __init_subclass__(cls) -> None:
        stored(cls)

    def __init__(self, search: Search, start: Start, window: int = WINDOW) -> None:
        search.begin_at(start.point)
        self.search = search
        self.is_restart = start.is_restart
        self._may_give_up = start.may_give_up
        #: The lowest iterate, which for most methods is the latest.
        self.point = start.point
        self.first_f = start.point.f
        self.steps = 0
        self.stationarity = StationarityTest(search, [start.point])
        #: The steps of a window, the step that ends this one, and f at its beginning.
        self.window = self.window_end = window
        self._window_f = start.point.f
        #: A running mean of `Step.kink`.
        self.kinkiness = 0.0
        self._doubtful = False
        self._small_decreases = 0

    @abstractmethod
    def advance(self) -> Steps[Ending | None]:
        """One iteration: yield points, and return what `ending_at` says of the new iterate."""

    def starts_at_minimum(self) -> Ending | None:
        is_stationary = self.point.has_gradient and self.stationarity.test_alone(self.point)
        return Ending.STATIONARY if is_stationary else None

    def ending_at(
        self, point: Point, length: float, kink: float | None = 0.5, decrease: float | None = None
    ) -> Ending | None:
        """Count an iteration. `length`, `kink` and `decrease` are as in `Step`."""
        last_f = self.point.f
        self._count_step(point, kink)
        return self._test_step(last_f, length, kink, decrease)

    def _test_step(
        self, last_f: float, length: float, kink: float | None, decrease: float | None
    ) -> Ending | None:
        if decrease is None and self._ends_in_one_step and max(kink or 0, self.kinkiness) < SMOOTH:
            decrease = last_f - self.point.f
        is_small = decrease is not None and self._is_small(decrease)
        self._small_decreases = self._small_decreases + 1 if is_small else 0
        if self.stationarity.test_iterate(self.point, length):
            return Ending.STATIONARY
        if self._has_converged(last_f, decrease):
            return Ending.CONVERGED
        return self._judge_window() if self.steps >= self.window_end else None

    def _count_step(self, point: Point, kink: float | None) -> None:
        self.point = point
        self.steps += 1
        if kink is not None:
            self._doubtful |= kink > 0.5
            self.kinkiness += (min(kink, 0.5) - self.kinkiness) / _KINK_MEMORY
        self.search.accept(point, self.model)

    @property
    def is_smooth(self) -> bool:
        return self.kinkiness < SMOOTH

    @property
    def may_jam(self) -> bool:
        """Whether it can converge to a kink that is no minimum, so that a level f shows nothing."""
        return True

    @property
    def can_pause(self) -> bool:
        """Whether the best f is now a fair measure of what it has done."""
        return True

    @property
    def is_learning(self) -> bool:
        """Whether its model of f improves, though f itself may not."""
        return False

    @property
    def left_to_gain(self) -> float | None:
        """Its own estimate of how far f is above the minimum, if it makes one."""
        return None

    @property
    def operations(self) -> int:
        """The multiplications of its steps so far, where those may cost far more than a call."""
        return 0

    def learnt(self) -> dict[str, Any]:
        """Numbers and arrays for the summary of a checkpoint. `Search.learnt` gives them back."""
        return {}

    def outcome(self, ending: Ending) -> Outcome:
        neighbours = tuple(self.stationarity.points)
        return Outcome(self.point, ending, self.is_smooth, self._doubtful, neighbours)

    @property
    def _ends_in_one_step(self) -> bool:
        return self.search.rule.one_step and self.search.ftol == self.search.rule.ftol

    def _is_small(self, decrease: float) -> bool:
        search = self.search
        landscape = search.landscape
        f = self.point.f
        wants_every_digit = (
            search.gtol is not None or not search.ftol
        ) and not self._ends_in_one_step
        if wants_every_digit:
            fraction = _BELOW_NOISE if landscape.is_noisy(f) else _BELOW_ROUNDING
            return decrease <= fraction * landscape.noise_at(f)
        scale = landscape.scale_of(f)
        if decrease <= max(_BELOW_NOISE * landscape.noise_at(f), search.rule.kink_ftol * scale):
            return True
        # A loose ftol is for a smooth f, whose gradient dies away. A kink gives short steps too.
        return decrease <= search.ftol * scale and landscape.gradient_has_died(self.point)

    def _has_converged(self, last_f: float, decrease: float | None) -> bool:
        enough = self._small_decreases >= (1 if self._ends_in_one_step else _SMALL_DECREASES)
        return enough and self._is_at_best()

    def _is_at_best(self) -> bool:
        f = self.point.f
        search = self.search
        tolerance = search.landscape.tolerance(f, search.ftol)
        return f - search.best.f <= 2 * tolerance  # both are noisy

    def _judge_window(self) -> Ending | None:
        search = self.search
        f = self.point.f
        decrease = self._window_f - f
        self._window_f = f
        self.window_end = self.steps + self.window
        steps = self.window
        lag = f - search.best.f
        if self.is_restart and not self._may_give_up and search.findings.agree(f, lag):
            steps = self.steps  # it has done its work, and goes on only while that clearly pays
        if decrease <= search.landscape.tolerance(f, search.rule.kink_ftol * steps):
            return Ending.SETTLED if self.is_smooth and self._is_at_best() else Ending.STUCK
        is_hopeless = _WINDOWS_BEHIND * decrease < lag
        return Ending.STUCK if is_hopeless and self._may_give_up else None


Descend: TypeAlias = Callable[[Search, Start], Descent]
