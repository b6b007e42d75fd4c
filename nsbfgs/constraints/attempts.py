"""The attempts that begin a descent under constraints, and when they apply."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Steps
from nsbfgs.checks.moves import best_with_gradient
from nsbfgs.constraints.phases import Attempt, ConstrainedPhases
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import find_sizes
from nsbfgs.descent.descent import Descent, Start

Descend: TypeAlias = Callable[[Any, Start], Descent]
Condition: TypeAlias = Callable[[ConstrainedPhases], bool]

#: The most times that an attempt begins again, from a better point than the last descent ended at.
_MOST_RUNS = 5
#: A variable has not moved, or has no slope, if it is within this fraction of the others'.
_ROUNDING = 1e-8
#: It is then moved by this fraction of its size.
_MOVE = 0.1


def from_best(stage: str, descend: Descend, applies: Condition, repeats: bool = False) -> Attempt:
    """From the first point, and later from the best. If it `repeats`, from each that is new."""

    def begin(run: ConstrainedPhases) -> Steps[Descent]:
        search = run.search
        point = run.first_point
        run.first_point = None
        if point is None or search.is_feasible:
            point = search.best
        if not point.has_gradient:
            point = yield from best_with_gradient(search)
        return descend(search, Start(point))

    def applies_anew(run: ConstrainedPhases) -> bool:
        return (not run.has_descended or run.search.is_unexplored) and applies(run)

    return (
        Attempt(begin, applies_anew, stage, _MOST_RUNS)
        if repeats
        else Attempt(begin, applies, stage)
    )


def taking_over(stage: str, descend: Descend, applies: Condition, distance: float) -> Attempt:
    """From where the last descent stands, or this fraction of |x - x0| away, clear of its kinks."""

    def begin(run: ConstrainedPhases) -> Steps[Descent]:
        search = run.search
        landscape = run.search.landscape
        x = run.search.promising
        point = yield search.box.reflect(x, landscape.random_step(landscape.travelled(x), distance))
        point = point if point.f < math.inf else (yield from best_with_gradient(search))
        if search.polytope is not None:  # x may now show sizes that a start at zero hid
            find_sizes(search.system, point.x, point)
        return descend(search, Start(point))

    return Attempt(begin, applies, stage)


def off_zero_slopes(stage: str, descend: Descend) -> Attempt:
    """A variable with no slope that has never moved may lie on a ridge, at a saddle point."""

    def begin(run: ConstrainedPhases) -> Steps[Descent | None]:
        search = run.search
        landscape = run.search.landscape
        x = run.search.best.x
        step = _idle(search) * landscape.random_step(landscape.sizes(x), _MOVE)
        point = yield search.box.reflect(x, step)
        return descend(search, Start(point)) if point.f < math.inf else None

    def applies(run: ConstrainedPhases) -> bool:
        search = run.search
        return search.recovers and search.evidence().kkt_point and bool(_idle(search).any())

    return Attempt(begin, applies, stage)


def restarts(stage: str, descend: Descend) -> Attempt:
    return Attempt(
        lambda run: run.restarts.begin(descend), lambda run: run.restarts.is_due(), stage, math.inf
    )


def _idle(search: ConstrainedSearch) -> NDArray[np.bool_]:
    best = search.best
    box = search.box
    sizes = search.landscape.sizes(best.x)
    is_unmoved = (abs(best.x - search.first_x) <= _ROUNDING * sizes) & (box.lower < box.upper)
    if not (is_unmoved.any() and best.has_gradient) or search.estimate is None:
        return np.zeros(box.size, bool)
    terms = abs(best.g) + abs(search.estimate) @ abs(search.system.jacobian(best.x).dense())
    return is_unmoved & (terms * sizes <= _ROUNDING * (terms * sizes).max())
