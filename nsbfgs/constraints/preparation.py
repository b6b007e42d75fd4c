"""From the user's constraints to the state of a run. This comes before any call of f."""

import math
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from nsbfgs.base.memory import require_memory
from nsbfgs.base.point import Vector
from nsbfgs.constraints.domain import Domain
from nsbfgs.constraints.forms import Block
from nsbfgs.constraints.functions import Functions
from nsbfgs.constraints.restoration import Restoration
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import find_sizes
from nsbfgs.constraints.system import System
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search
from nsbfgs.phases.phases import Plan

#: The multiplications that a step of SQP may take: as for 500 variables with bounds. With a row for
#: every other variable it may take those of a projection, since a penalty would then be stiff.
_SQP_OPERATIONS = 1.5e8
_PROJECTION_OPERATIONS = 1.1e9
#: Its matrix takes about this many for each entry.
_PER_ENTRY = 100
#: The program holds its rows as a dense matrix, of up to this many numbers.
_MOST_NUMBERS = 5_000_000


class Approach(Enum):
    """What takes the steps. A method names the one that it prefers, where that is affordable."""

    SQP = auto()
    BUNDLE = auto()
    #: The bundle, until f proves to be smooth, not convex, or a sum of too many kinks.
    BUNDLE_ON_TRIAL = auto()
    #: The method itself, on f plus a penalty.
    PENALTY = auto()


def prepare(
    search: ConstrainedSearch,
    options: RunOptions,
    blocks: Sequence[Block],
    preferred: Approach,
    least_squares: Plan,
) -> Approach | None:
    """Complete the search, and choose the approach. None if the run needs neither."""

    def system_of(chosen: Sequence[Block], x: Vector) -> System:
        return System(Functions(chosen, x, search.box, options), search, options.ctol)

    x = search.x0
    kept = next((block.name for block in blocks if block.keep_feasible), None)
    linear = system_of([block for block in blocks if block.matrix is not None], x)
    if kept is not None:
        _check_kept(kept, linear, preferred)
    holds = False
    if _approach(search, linear, preferred, kept is not None) is not Approach.PENALTY:
        x, holds = _on_linear_rows(linear, x, least_squares, is_kept=kept is not None)
    if kept is not None and not holds:
        worst = linear.worst(linear.values(x))
        raise ValueError(f"{kept}: keep_feasible cannot be met. The worst constraint is {worst}")
    system = system_of(blocks, x)
    if system.maxcv(system.values(x)) == math.inf and kept is None and x is not search.x0:
        x = search.x0  # the projection has left the domain of a constraint
        holds = False
        system = system_of(blocks, x)
    system.functions.check_first_values()
    approach = _approach(search, system, preferred, kept is not None)
    if not (system.side_rows.size or (search.pieces is not None and approach is Approach.SQP)):
        return None
    search.begin_with(system, x)
    search.cuts.are_exact &= system.functions.are_exact
    system.conceded[system.functions.is_linear] = linear.conceded
    system.measure_noise(x, ~system.functions.has_jacobian)  # it sets the steps of differences
    system.terms(x, system.values(x), system.functions.has_jacobian)  # which checks their shapes
    has_program = approach is not Approach.PENALTY or _affords_sqp(search, system)
    search.restoration = Restoration(least_squares, has_program, search.budget)
    if has_program:
        origin = np.zeros(x.size)
        search.polytope = linear.linearized(linear.values(origin), linear.jacobian(origin).dense())
        search.domain = Domain(linear, system, search.polytope)
        if approach is Approach.PENALTY or not holds:
            search.release_rows()
    return approach


def _approach(search: Search, system: System, preferred: Approach, is_kept: bool) -> Approach:
    if preferred is Approach.SQP and _affords_sqp(search, system):
        return preferred
    n = system.box.size
    rows = system.side_rows.size
    has_room = n * rows <= _MOST_NUMBERS
    if is_kept or (preferred is Approach.BUNDLE and has_room):
        return Approach.BUNDLE
    is_quick = has_room and n * min(rows, n) ** 2 <= _PROJECTION_OPERATIONS
    may_try = preferred is Approach.SQP and is_quick and search.exact_gradient
    return Approach.BUNDLE_ON_TRIAL if may_try else Approach.PENALTY


def _affords_sqp(search: Search, system: System) -> bool:
    """Its program has the bounds as rows, and costs n times the square of those that are active."""
    n = system.box.size
    rows = system.side_rows.size
    has_row = np.isfinite(system.box.lower) | np.isfinite(system.box.upper)
    if search.l1 is not None:
        has_row |= search.l1.weights > 0
    active = min(rows + int(has_row.sum()), n)
    most = _PROJECTION_OPERATIONS if 2 * rows >= n else _SQP_OPERATIONS
    return n * rows <= _MOST_NUMBERS and n * (active**2 + _PER_ENTRY * n) <= most


def _check_kept(name: str, linear: System, preferred: Approach) -> None:
    if preferred is Approach.PENALTY:
        raise ValueError(f"{name}: keep_feasible needs the method 'auto', 'bundle' or 'L-BFGS-B'")
    n = linear.box.size
    rows = linear.side_rows.size
    subject = f"{name}: keep_feasible, which holds {rows} rows of length {n} as a dense matrix,"
    require_memory(8 * n * rows, subject, "leave it out")


def _on_linear_rows(
    linear: System, x: Vector, least_squares: Plan, is_kept: bool
) -> tuple[Vector, bool]:
    """The nearest point, in the sizes that these rows suggest. f may later suggest others."""
    landscape = linear.landscape
    usual = linear.landscape.least_sizes()
    budget = linear.budget
    deadline = budget.deadline
    budget.deadline = None if is_kept else deadline  # no call may come before it
    for _ in range(1 + is_kept):  # the sizes at a distant x0 may not suit the way's end
        find_sizes(linear, x)
        x, holds, _ = Restoration(least_squares, True, budget)(linear, x, is_thorough=True)
        landscape.note_least_sizes(usual)
        landscape.scaling = None
        if holds:
            break
    budget.deadline = deadline
    return x, holds
