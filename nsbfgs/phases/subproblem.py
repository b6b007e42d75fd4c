"""A run within a run: a plan minimizes another function, whose calls are those of f."""

from typing import Protocol

from nsbfgs.base.box import Box
from nsbfgs.base.point import Derived, Point, Request, Steps, Vector, relay, x_of
from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.engine.budget import Budget
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.method import Process
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search, Stop
from nsbfgs.engine.verdict import verdict

#: What the outer run raises, as it counts an iteration.
_OUTER_STOPS = Reason.MAXITER, Reason.CALLBACK


class Function(Protocol):
    def evaluate(self, request: Request) -> Steps[Derived]:
        """It may raise `Stop`, to end the subproblem for that reason."""

    def accept(self, point: Derived) -> None:
        """Count an iteration of the outer run."""


def nested_search(outer: Search, x0: Vector, box: Box, landscape: Landscape) -> Search:
    search = Search(RunOptions(), x0, box, outer.exact_gradient, outer.rule, landscape)
    search.recovers = outer.recovers
    search.budget.gradient_cost = outer.budget.gradient_cost
    return search


@stored
class Subproblem:
    """From a function, a start and the outer run's limits to a verdict, a step at a time."""

    def __init__(self, whole: Budget, search: Search, phases: Process, function: Function) -> None:
        self.search = search
        self._whole = whole
        self._function = function
        self._phases = phases
        #: A point that needs no call, should the plan ask for it.
        self._known: Derived | None = None
        #: `search.best`, unless a method has put a point of its own making in that place.
        self.lowest: Derived
        search.observers.append(self)

    def knows(self, point: Derived) -> None:
        self._known = self.lowest = point
        self.search.record(point, 0)

    def advance(self) -> Steps[Reason | None]:
        """One iteration. Returns the verdict, once there is one."""
        budget = self.search.budget
        whole = self._whole
        budget.maxfun = budget.nfev + whole.maxfun - whole.nfev  # a method may plan by it
        budget.deadline = whole.deadline
        try:
            yield from relay(self._phases.advance(), self._answer)
        except Stop as stop:
            if stop.reason in _OUTER_STOPS:
                raise
            return stop.reason
        return verdict(self.search.evidence()).reason if self._phases.has_ended else None

    def solve(self) -> Steps[Reason]:
        while (reason := (yield from self.advance())) is None:
            pass
        return reason

    def __call__(self, point: Point) -> None:
        self._function.accept(point if isinstance(point, Derived) else self.lowest)

    def _answer(self, request: Request) -> Steps[Point]:
        known = self._known
        if known is not None and known.x is x_of(request) and known.has_gradient:
            return known
        calls = self._whole.nfev
        point = yield from self._function.evaluate(request)
        probes = max(self._whole.nfev - calls - 1, 0)  # of a difference
        self.search.budget.nfev += probes
        self.search.record(point, point.has_gradient)
        if self.search.best is point:
            self.lowest = point
        return point
