"""Find a feasible point near a given one, or show that there is none. f is never called."""

import math
from typing import NamedTuple

from nsbfgs.base.point import Point, Vector, dot, norm, run_to_end
from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.constraints.projection import WELL_INSIDE, project
from nsbfgs.constraints.sizes import row_slopes
from nsbfgs.constraints.system import System
from nsbfgs.engine.budget import Budget
from nsbfgs.engine.method import to_the_end
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search, Stop
from nsbfgs.engine.stopping import StoppingRule
from nsbfgs.engine.verdict import verdict
from nsbfgs.phases.phases import Phases, Plan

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
        """Minimize the squared distances from the rows, as a fraction of what they are at x."""
        search = Search(RunOptions(), x, system.box, True, StoppingRule())
        values = system.values(x)
        if system.landscape.scaling is not None:
            search.landscape.note_scaling(system.landscape.scaling)
        lengths = row_slopes(system, x, values)
        lengths *= norm(system.excess(values) / lengths) or 1.0

        def squares(y: Vector) -> Point:
            values = system.values(y)
            distances = system.excess(values) / lengths
            f = dot(distances, distances)
            if f < search.best.f and system.holds(y, values, WELL_INSIDE):
                search.best = Point(y, f)
                raise Stop(Reason.FTARGET)
            if search.budget.nfev >= calls or self._budget.is_out_of_time():
                raise Stop(Reason.MAXFUN)
            point = Point(y, math.inf)
            if f < math.inf:
                g = system.jacobian(y).gradient(2 * distances / lengths)
                point = Point(y, f, g, norm(g), search.budget.nfev)
            search.record(point, 1)
            return point if point.is_finite else Point(y, math.inf)

        try:
            run_to_end(to_the_end(Phases(search, self._plan)), squares)
        except Stop as stop:
            return search, stop.reason
        return search, verdict(search.evidence()).reason


def _is_level(search: Search) -> bool:
    """Stiff rows can stall a descent while its slope still leads to a feasible point."""
    best = search.best
    landscape = search.landscape
    if landscape.kinked or not best.has_gradient:
        return landscape.kinked
    slopes = search.box.free_part(best.x, best.g)
    return dot(abs(slopes), landscape.sizes(best.x)) <= _LEVEL * best.f
