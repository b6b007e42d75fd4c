"""The state of a constrained run, in which feasibility comes before f."""

import math
from typing import NamedTuple

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Steps, ValueOnly, Vector
from nsbfgs.base.result import Result
from nsbfgs.constraints.system import System
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search
from nsbfgs.engine.verdict import Evidence


class Evaluation(NamedTuple):
    """A point with the user's f, and the scaled constraints there."""

    point: Point
    values: Vector


class ConstrainedSearch(Search):
    """`best` is the lowest feasible point, or until there is one, the least infeasible."""

    multipliers: Vector | None = None
    conclusion = Evidence()
    #: The lowest point at which the constraints hold, however loose ctol is.
    anchor: Point | None = None
    _best_values: Vector | None = None
    _rank = (True, math.inf, math.inf)
    _latest: Evaluation | None = None

    def __init__(
        self, options: RunOptions, x0: Vector, box: Box, exact_gradient: bool, system: System
    ) -> None:
        super().__init__(options, x0, box, exact_gradient)
        self.system, self.is_feasible = system, False

    def record(self, point: Point, gradients: int) -> None:
        self.budget.nfev += 1
        self.budget.njev += gradients
        values = self.system.values(point.x)
        feasible = self.system.is_feasible(point.x, values)
        rank = not feasible, 0.0 if feasible else self.system.violation(values), point.f
        if math.isfinite(point.f) and rank < self._rank:
            self.best, self._best_values, self._rank = point, values, rank
            self.is_feasible = feasible
        lower = -math.inf < point.f < (self.anchor.f if self.anchor else math.inf)
        if lower and self.system.holds(point.x, values):
            self.anchor = point
        self._latest = Evaluation(point, values)

    def note_multipliers(self, multipliers: Vector | None) -> None:
        self.multipliers = multipliers

    def count_iteration(self, point: Point) -> None:
        """Unlike `accept`, this never takes a tie in f for the best point."""
        best = self.best
        try:
            self.accept(point)
        finally:
            self.best = best

    def evaluate(self, x: Vector) -> Steps[Evaluation]:
        """f and the constraints. A round begins where the last ended, which costs no call."""
        if self._latest is None or (self._latest.point.x != x).any():
            point = yield x if self.exact_gradient else ValueOnly(x)
            assert self._latest is not None
            self._latest = Evaluation(point, self._latest.values)
        return self._latest

    def remember(self, known: Evaluation) -> None:
        self._latest = known

    def evidence(self) -> Evidence:
        """That of a round is of f plus a penalty, so only the driver's conclusion is passed on."""
        if self.is_feasible or self._best_values is None:
            return self.conclusion
        return Evidence(violation=self.system.worst(self._best_values))

    def finish(self, result: Result) -> None:
        values = self.system.values(result.x) if self._best_values is None else self._best_values
        result.maxcv = self.system.maxcv(values)
        if self.multipliers is not None and self.is_feasible:
            result.multipliers = self.system.in_users_terms(self.multipliers)
