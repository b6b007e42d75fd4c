"""The attempts of a constrained run that are no descent: its start, and what explains a failure."""

import math

import numpy as np

from nsbfgs.base.point import Point, Steps, Vector, dot, norm, run_to_end
from nsbfgs.base.result import Reason
from nsbfgs.checks.gradient import gradient_error, gradient_is_wrong
from nsbfgs.checks.moves import finite_start, with_gradient
from nsbfgs.constraints.phases import Attempt, ConstrainedPhases
from nsbfgs.constraints.restoration import Restored
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import find_sizes
from nsbfgs.engine.findings import CLEARLY_LOWER
from nsbfgs.engine.search import Stop
from nsbfgs.phases.restarts import Restarts

#: A feasible point is also sought from random starts, at these fractions of the size of x.
_DISTANCES = 0.5, 1.0, 1.0, 2.0, 2.0, 4.0
#: The derivatives are tested this fraction of the sizes from the best point, clear of its kinks.
_CLEAR_OF_KINKS = 1e-2


def _start(run: ConstrainedPhases) -> Steps[None]:
    search = run.search
    system = search.system
    x = search.first_x if search.warm_start is None else search.warm_start.x
    point = yield x
    if point.f == math.inf:
        point = yield from _finite_start(search, x)
    if search.domain is not None:
        for _ in range(1 if system.functions.are_exact else 2):  # the steps follow the sizes
            find_sizes(system, point.x, point)
    search.begin_at(point)
    # The end of a restart is feasible only within a tolerance.
    run.restarts = Restarts(search, least_within=CLEARLY_LOWER)
    run.first_point = point


def _finite_start(search: ConstrainedSearch, x: Vector) -> Steps[Point]:
    """A point near x, or else x0 itself, whose projection may have left the domain of f."""
    try:
        return (
            yield from finite_start(search, search.restoration(search.system, x).x, with_gradient)
        )
    except Stop:
        if not search.may_release_rows or search.first_x is search.x0:
            raise
    search.release_rows()
    return (yield from finite_start(search, search.x0, with_gradient))


def _release_rows(run: ConstrainedPhases) -> Steps[None]:
    run.search.release_rows()
    yield from ()


def _seek_feasible(run: ConstrainedPhases) -> Steps[None]:
    """Minimize the violation alone: from the best point, from the first, and from random ones."""
    search = run.search
    system = search.system
    landscape = search.landscape
    x = search.best.x
    ends = list[Restored]()
    starts = [x]
    if search.recovers and not system.functions.is_linear.all():
        lengths = np.maximum(landscape.sizes(x), landscape.travelled(x))
        steps = (landscape.random_step(lengths, each) for each in _DISTANCES)
        starts += [search.first_x] * (x is not search.first_x)
        starts += [search.box.reflect(x, step) for step in steps]
    for start in starts:
        ends.append(search.restoration(system, start, is_thorough=not ends))
        if ends[-1].holds:
            break

    def rank(end: Restored) -> tuple[bool, bool, float]:
        return not end.holds, not end.is_least, system.maxcv(system.values(end.x))

    end = min(ends, key=rank)
    point = yield from search.evaluate(end.x)
    search.consider(point)
    if end.is_least:
        search.note_least_violation(point)


def _check_derivatives(run: ConstrainedPhases) -> Steps[None]:
    """End the run if a Jacobian, or the gradient of f, does not match the values."""
    search = run.search
    landscape = search.landscape
    sizes = landscape.sizes(search.best.x)
    x = search.box.reflect(search.best.x, landscape.random_step(sizes, _CLEAR_OF_KINKS))
    direction = landscape.random_step(sizes)
    for k, block in enumerate(search.system.functions.blocks):
        if block.jac is not None and block.matrix is None and _is_wrong(search, k, x, direction):
            search.wrong_jacobian = block.name
            raise Stop(Reason.WRONG_GRADIENT)
    if search.exact_gradient and (yield from gradient_is_wrong(search)):
        raise Stop(Reason.WRONG_GRADIENT)


def _is_wrong(search: ConstrainedSearch, k: int, x: Vector, direction: Vector) -> bool:
    """A random sum of the block's rows, each in its own unit, is tested as f would be."""
    system = search.system
    functions = search.system.functions
    rows = functions.rows[k]
    values = system.values(x)
    terms = system.terms(x, values)
    beside = system.values(search.box.reflect(x, _CLEAR_OF_KINKS * direction))
    units = np.maximum(abs(beside - values) / _CLEAR_OF_KINKS, terms)[rows]
    weights = np.nan_to_num(search.landscape.random.uniform(1, 2, units.size) / units, posinf=0)

    def mixed(y: Vector) -> Point:
        g = functions.jacobian_of(k, y, system.probing(y)).T @ weights
        point = Point(y, dot(weights, functions.values_of(k, y)), g, norm(g))
        return point if point.is_finite else Point(y, math.inf)

    centre = mixed(x)
    noise = dot(weights, system.chance(terms)[rows])
    steps = gradient_error(centre, direction, search.box, noise)
    return centre.f < math.inf and bool(run_to_end(steps, mixed))


def _doubts_derivatives(run: ConstrainedPhases) -> bool:
    search = run.search
    is_unexplained = run.is_open and not search.landscape.kinked
    is_doubtful = run.has_descended and (is_unexplained or search.doubts_derivatives)
    return search.recovers and (search.is_infeasible or is_doubtful)


START = Attempt(_start, lambda run: True)
RELEASE = Attempt(_release_rows, lambda run: run.is_open or run.search.cuts.can_prove)
FEASIBILITY = Attempt(_seek_feasible, lambda run: not run.search.is_feasible)
DERIVATIVES = Attempt(_check_derivatives, _doubts_derivatives)
#: Whatever has led to a failure may only have been the sign of a wrong derivative.
LAST_DERIVATIVES = Attempt(_check_derivatives, lambda run: run.search.recovers and run.is_open)
