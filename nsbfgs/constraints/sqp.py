"""Sequential quadratic programming with a BFGS matrix (Han, 1977; Powell, 1978).

Among kinks its line search seeks the weak Wolfe condition, and the matrix learns the kinks as it
does without constraints (Curtis, Mitchell and Overton, 2017).
"""

import math

import numpy as np

from nsbfgs.base.point import Point, Steps
from nsbfgs.base.result import Reason
from nsbfgs.checks.noise import measure_noise
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.merit import MeritSearch, Taken
from nsbfgs.constraints.model import Direction, QuadraticModel
from nsbfgs.constraints.optimality import Optimality
from nsbfgs.constraints.progress import MeritProgress
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.sizes import follow_growth
from nsbfgs.constraints.watch import Watch
from nsbfgs.descent.descent import WINDOW, Descent, Start
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.stopping import Ending

#: A weight of the merit lies between these multiples of its multiplier, unless that is 0.
_LEAST_WEIGHT = 1.1
_MOST_WEIGHT = 100
#: When no step is found, the stopping test is this many times as lenient.
_AT_STALL = 1e3
#: Among kinks the matrix needs this many more steps for each variable to show a gain.
_STEPS_PER_VARIABLE = 2
#: Noise that makes chance this many times larger is news.
_MORE_NOISE = 2


class SQPDescent(Descent):
    search: ConstrainedSearch

    def __init__(self, search: ConstrainedSearch, start: Start) -> None:
        super().__init__(search, start)
        point = search.evaluation_of(start.point)
        self._among_kinks = search.landscape.kinked
        window = WINDOW + _STEPS_PER_VARIABLE * point.x.size * self._among_kinks
        self._progress = MeritProgress(search, point, window, _AT_STALL * search.ftol)
        self._optimality = Optimality(search)
        self._watch = Watch(search)
        self._weights = np.zeros(point.values.size)
        self._has_measured_noise = False
        #: Whether the edge of the domain of f cut the last step short.
        self._is_at_edge = False
        #: It is None once the first matrix is made.
        self._start: tuple[Evaluation, float | None] | None = point, start.first_step

    def _begin(self, point: Evaluation, first_step: float | None) -> Steps[Ending | None]:
        search = self.search
        self._start = None
        if search.pieces is not None and not search.pieces.has(point.x):
            point = yield from search.evaluate(point.x)
        if point.f == math.inf:
            return Ending.STUCK
        self._at = Iterate.at(search, point)
        self._model = QuadraticModel(search, self._at, first_step)
        return None

    def _begin_matrix(self) -> None:
        """At the iterate, whose differences may now take other steps."""
        self._at = Iterate.at(self.search, self._at.point, self._at.pieces)
        self._model = QuadraticModel(self.search, self._at)

    def starts_at_minimum(self) -> None:
        return None

    def advance(self) -> Steps[Ending | None]:
        if self._start is not None:
            return (yield from self._begin(*self._start))
        search = self.search
        point = self._at.point
        line = self._propose()
        is_optimal = self._optimality.holds(point, line.predicted, line.chance, 1.0)
        if is_optimal and not search.cuts.can_prove and search.system.holds(point.x, point.values):
            return (yield from self._end_at_minimum(line, point))
        can_step = line.predicted > -line.chance and not self._progress.is_idle
        taken = (yield from line.run(self._model, self._among_kinks)) if can_step else None
        self._is_at_edge = line.undefined > 1 if can_step else self._is_at_edge
        if taken is None:
            return None if line.is_outdated else (yield from self._after_failure(line))
        self._take(line, taken)
        if not self._among_kinks and (yield from self._watch.finds_kink_in(line, taken)):
            return Ending.STUCK
        if self._model.is_outgrown(self.point.x):
            follow_growth(search.system, self.point.x)
            self._begin_matrix()
        elif self._progress.blames_matrix and line.direction.conflicts:
            self._begin_matrix()
        return (yield from self._end(line)) if self._progress.is_blocked else None

    def _propose(self) -> MeritSearch:
        search = self.search
        point = self._at.point
        direction = self._model.direction(self._at, point.values, self._at.pieces.values)
        search.estimate = direction.multipliers
        if search.pieces is not None and not search.is_far_above_best(point):
            search.pieces.weights = direction.lagrangian.weights
        self._optimality.observe(self._at, direction)
        self._weigh(direction)
        line = MeritSearch(search, self._at, direction, self._weights)
        self.first_f = self.first_f if self.steps else line.merit
        if search.cuts.gaptol is not None and search.is_feasible:
            search.offer_cut(Plane.of(direction.lagrangian.at(search, point, self._at.pieces)))
        return line

    def _weigh(self, direction: Direction) -> None:
        """Powell's rule. A row that the step leaves violated gets just its multiplier."""
        sizes = abs(direction.multipliers) * ~self.search.system.functions.is_linear
        needed = _LEAST_WEIGHT * sizes
        most = np.where(sizes > 0, _MOST_WEIGHT * sizes, math.inf)
        weights = ((self._weights + needed) / 2).clip(needed, most)
        self._weights = np.where(direction.violations > 0, sizes, weights)

    def _take(self, line: MeritSearch, taken: Taken) -> None:
        search = self.search
        point = taken.end.point
        direction = line.direction
        self._watch.inspect(line, taken)
        self._progress.after_step(line, taken)
        if not direction.conflicts:  # or else y comes of an arbitrary weight, not of a multiplier
            may_grow = taken.t == 1 and not self._among_kinks
            self._model.update(taken.t * direction.z, taken.y, may_grow)
        self._at = taken.end
        self.point = point
        self.steps += 1
        search.begin_at(point)
        search.accept(point)
        if search.is_feasible and search.best.x is point.x:
            stop_if_unbounded(search, point)

    def _after_failure(self, line: MeritSearch) -> Steps[Ending | None]:
        """Blame rounding, the differences, the matrix, noise, a kink, and only then give up."""
        search = self.search
        system = search.system
        point = self._at.point
        is_optimal = self._optimality.holds(point, line.predicted, line.chance, _AT_STALL)
        end = (yield from search.restore(point)) if is_optimal else None
        if end is not None and search.findings.agree(end.f, abs(end.f - point.f)):
            return (yield from self._end_at_minimum(line, end))
        if self._among_kinks:
            return (yield from self._end(line))
        may_renew = self._progress.after_failure(line) and not self._model.is_fresh
        if not (system.functions.are_exact or system.is_central):
            system.is_central = True
            self._at = Iterate.at(search, point, self._at.pieces)
            self._progress.forgive()
        elif may_renew:
            self._begin_matrix()
        elif (yield from self._finds_noise(line)):
            again = point if search.exact_gradient else (yield from search.evaluate(point.x))
            if again is not point and again.has_gradient:
                self._at = Iterate.at(search, again)
            self._begin_matrix()
            self._progress.forgive()
        elif (yield from self._watch.finds_kink_ahead(line)):
            return Ending.STUCK
        else:
            return (yield from self._end(line))
        return None

    def _finds_noise(self, line: MeritSearch) -> Steps[bool]:
        search = self.search
        is_due = not self._has_measured_noise
        self._has_measured_noise = True
        if is_due:
            yield from measure_noise(search)
            search.system.measure_noise(self._at.point.x, self._weights)
        chance = MeritSearch(search, self._at, line.direction, self._weights).chance
        return chance > _MORE_NOISE * line.chance

    def _end_at_minimum(self, line: MeritSearch, end: Evaluation) -> Steps[Ending | None]:
        """`end` is the iterate, or a feasible point beside it."""
        search = self.search
        point = self._at.point
        multipliers = line.direction.multipliers
        if (yield from self._optimality.enlarges(point, line.direction.lagrangian)):
            self._progress.forgive()
            self._begin_matrix()
            return None
        search.consider(end)
        search.conclude(min(end.f, point.f), multipliers, kkt_point=True, fault=None)
        return Ending.CONVERGED

    def _end(self, line: MeritSearch) -> Steps[Ending]:
        """With no evidence. Its f counts against a restart's only if it was all but feasible."""
        search = self.search
        point = self._at.point
        end = yield from search.restore(point)
        if end is not None and search.findings.agree(end.f, abs(end.f - line.merit_of(point))):
            seen = {"fault": Reason.NOT_FINITE} if self._is_at_edge else {}
            search.conclude(end.f, line.direction.multipliers, **seen)
        self.point = end or Point(point.x, math.inf)
        return Ending.STUCK
