"""The rows that begin a descent under constraints, and when they apply."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Steps
from nsbfgs.checks.moves import best_with_gradient
from nsbfgs.constraints.schedule import ConstrainedSchedule
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import find_sizes
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.schedule.schedule import Again, Row

Descend: TypeAlias = Callable[[Any, Start], Descent]
Condition: TypeAlias = Callable[[ConstrainedSchedule], bool]

#: The most times that a row begins again, from a better point than the last descent ended at.
_MOST_RUNS = 5
#: A variable has not moved, or has no slope, if it is within this fraction of the others'.
_ROUNDING = 1e-8
#: It is then moved by this fraction of its size.
_NUDGE = 0.1


def row(name: str, begin: Any, applies: Any, again: Again = Again.NEVER, **columns: Any) -> Row:
    """`begin` and `applies` take a `ConstrainedSchedule`."""
    return Row(name, begin, applies, again, **{"is_essential": True} | columns)


def from_best(
    name: str, stage: str, descend: Descend, applies: Condition, repeats: bool = False
) -> Row:
    """From the first point, and later from the best. If it `repeats`, from each that is new."""

    def begin(schedule: ConstrainedSchedule) -> Steps[Descent]:
        search, point, schedule.first_point = schedule.search, schedule.first_point, None
        if point is None or search.is_feasible:
            point = search.best
        if not point.has_gradient:
            point = yield from best_with_gradient(search)
        return descend(search, Start(point))

    def applies_anew(schedule: ConstrainedSchedule) -> bool:
        is_new = schedule.search.is_unexplored and schedule.runs(name) < _MOST_RUNS
        return (schedule.outcome is None or is_new) and applies(schedule)

    if repeats:
        return row(name, begin, applies_anew, Again.ALWAYS, stage=stage)
    return row(name, begin, applies, stage=stage)


def taking_over(
    name: str, stage: str, descend: Descend, applies: Condition, distance: float
) -> Row:
    """From where the last descent stands, or this fraction of |x - x0| away, clear of its kinks."""

    def begin(schedule: ConstrainedSchedule) -> Steps[Descent]:
        search, landscape, x = schedule.search, schedule.search.landscape, schedule.search.promising
        point = yield search.box.reflect(x, landscape.random_step(landscape.travelled(x), distance))
        point = point if point.f < math.inf else (yield from best_with_gradient(search))
        if search.polytope is not None:  # x may now show sizes that a start at zero hid
            find_sizes(search.system, point.x, point)
        return descend(search, Start(point))

    return row(name, begin, applies, stage=stage)


def nudge(stage: str, descend: Descend) -> Row:
    """A variable with no slope that has never moved may lie on a ridge, at a saddle point."""

    def begin(schedule: ConstrainedSchedule) -> Steps[Descent | None]:
        search, landscape, x = schedule.search, schedule.search.landscape, schedule.search.best.x
        step = _idle(search) * landscape.random_step(landscape.sizes(x), _NUDGE)
        point = yield search.box.reflect(x, step)
        return descend(search, Start(point)) if point.f < math.inf else None

    def applies(schedule: ConstrainedSchedule) -> bool:
        search = schedule.search
        return search.evidence().kkt_point and bool(_idle(search).any())

    return row("nudge", begin, applies, stage=stage, is_essential=False)


def _idle(search: ConstrainedSearch) -> NDArray[np.bool_]:
    best, box = search.best, search.box
    sizes = search.landscape.sizes(best.x)
    is_unmoved = (abs(best.x - search.first_x) <= _ROUNDING * sizes) & (box.lower < box.upper)
    if not (is_unmoved.any() and best.has_gradient) or search.estimate is None:
        return np.zeros(box.size, bool)
    terms = abs(best.g) + abs(search.estimate) @ abs(search.system.jacobian(best.x).dense())
    return is_unmoved & (terms * sizes <= _ROUNDING * (terms * sizes).max())
