"""Find a feasible point near a given one, or show that there is none. f is never called."""

import math
from typing import NamedTuple

from nsbfgs.base.point import Derived, Point, Request, Steps, Vector, dot, norm, run_to_end
from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.constraints.projection import WELL_INSIDE, project
from nsbfgs.constraints.sizes import row_slopes
from nsbfgs.constraints.system import System
from nsbfgs.engine.budget import Budget
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search, Stop
from nsbfgs.engine.stopping import StoppingRule
from nsbfgs.phases.phases import Phases, Plan
from nsbfgs.phases.subproblem import Subproblem

#: The most calls of the constraints: as a rule, and before the problem is called infeasible.
_USUAL_CALLS = 3000
_MOST_CALLS = 30_000
#: A descent that leaves this fraction of the squared violation was still on the right scale.
_ON_SCALE = 1e-3
#: At a smooth minimum, the slope over the size of x is less than this fraction of the violation.
_LEVEL = 0.1


class Restored(NamedTuple):
    x: Vector
    holds: bool
    #: Whether the violation is at a local minimum, if it is not 0.
    is_least: bool = False


@stored
class Restoration:
    """Newton's method if the program is affordable, and then least squares by this plan."""

    def __init__(self, plan: Plan, has_program: bool, budget: Budget) -> None:
        self._plan = plan
        self._has_program = has_program
        self._budget = budget

    def __call__(self, system: System, x: Vector, is_thorough: bool = False) -> Restored:
        projected = project(system, x) if self._has_program else None
        if projected is not None:
            return Restored(projected, True)
        calls = _MOST_CALLS if is_thorough else _USUAL_CALLS
        is_least = False
        while calls > 0 and system.maxcv(system.values(x)) < math.inf:
            search, reason = self._least_squares(system, x, calls)
            x = search.best.x
            calls = calls - search.budget.nfev
            if reason is Reason.FTARGET:
                return Restored(x, True)
            has_stayed = search.best.f > 1 - _ON_SCALE
            is_least = (reason.status == 0 and _is_level(search)) or (is_least and has_stayed)
            if search.best.f > _ON_SCALE or reason.status == 1:
                return Restored(x, system.concede(x, system.values(x)), is_least)
        return Restored(x, False)

    def _least_squares(self, system: System, x: Vector, calls: int) -> tuple[Search, Reason]:
        search = Search(RunOptions(), x, system.box, True, StoppingRule())
        search.is_penalized = True
        if system.landscape.scaling is not None:
            search.landscape.note_scaling(system.landscape.scaling)
        squares = _Squares(system, search, calls)
        problem = Subproblem(self._budget, search, Phases(search, self._plan), squares)
        return search, run_to_end(problem.solve(), squares.at)


class _Squares:
    """The squared distances from the rows, as a fraction of what they are at the start."""

    def __init__(self, system: System, search: Search, calls: int) -> None:
        self._system = system
        self._search = search
        self._calls = calls
        values = system.values(search.x0)
        self._lengths = row_slopes(system, search.x0, values)
        self._lengths *= norm(system.excess(values) / self._lengths) or 1.0

    def at(self, x: Vector) -> Point:
        distances = self._system.excess(self._system.values(x)) / self._lengths
        f = dot(distances, distances)
        if not f < math.inf:
            return Point(x, math.inf)
        g = self._system.jacobian(x).gradient(2 * distances / self._lengths)
        point = Point(x, f, g, norm(g), self._search.budget.nfev)
        return point if point.is_finite else Point(x, math.inf)

    def evaluate(self, request: Request) -> Steps[Derived]:
        search = self._search
        point = yield request
        system = self._system
        if point.f < search.best.f and system.holds(point.x, system.values(point.x), WELL_INSIDE):
            search.best = point
            raise Stop(Reason.FTARGET)
        if search.budget.nfev >= self._calls or search.budget.is_out_of_time():
            raise Stop(Reason.MAXFUN)
        return Derived(point, point, 0.0)

    def accept(self, point: Derived) -> None:
        """These are no iterations of the run."""


def _is_level(search: Search) -> bool:
    """Stiff rows can stall a descent while its slope still leads to a feasible point."""
    best = search.best
    landscape = search.landscape
    if landscape.kinked or not best.has_gradient:
        return landscape.kinked
    return search.box.fall(best.x, best.g, landscape.sizes(best.x)) <= _LEVEL * best.f
