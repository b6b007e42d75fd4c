"""From the user's constraints to the state of a run. This comes before any call of f."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from nsbfgs.base.memory import require_memory
from nsbfgs.base.point import Vector
from nsbfgs.base.polytope import Polytope
from nsbfgs.constraints.domain import Domain
from nsbfgs.constraints.forms import Block
from nsbfgs.constraints.functions import Functions
from nsbfgs.constraints.restoration import Restoration
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import find_sizes
from nsbfgs.constraints.system import System
from nsbfgs.engine.options import RunOptions
from nsbfgs.phases.phases import Plan

#: A step of SQP costs O(n^3), which is affordable up to this n. With a row for every other
#: variable it is worth more, since the rows then leave little to learn, and make a penalty stiff.
_SMALL = 500
_SMALL_IF_MANY_ROWS = 1000
#: The program holds its rows as a dense matrix, of up to this many numbers.
_MOST_NUMBERS = 5_000_000


class Approach(Enum):
    """What takes the steps. A method names the one that it prefers, where that is affordable."""

    SQP = auto()
    BUNDLE = auto()
    #: The method itself, on f plus a penalty.
    PENALTY = auto()


def prepare(
    search: ConstrainedSearch,
    options: RunOptions,
    blocks: Sequence[Block],
    preferred: Approach,
    least_squares: Plan,
) -> Approach | None:
    """Complete the search, and choose the approach. None if the constraints limit nothing."""
    x = search.x0
    n = search.box.size

    def system_of(chosen: Sequence[Block], x: Vector) -> System:
        functions = Functions(chosen, x, search.box, options)
        return System(functions, search.box, search.landscape, options.ctol)

    def is_affordable(system: System) -> bool:
        has_room = n * system.side_rows.size <= _MOST_NUMBERS
        is_quick = preferred is Approach.BUNDLE or _is_small(system)
        return kept is not None or (has_room and is_quick)

    kept = next((block.name for block in blocks if block.keep_feasible), None)
    linear = system_of([block for block in blocks if block.matrix is not None], x)
    if kept is not None:
        _check_kept(kept, linear, preferred)
    holds = False
    if preferred is not Approach.PENALTY and (is_affordable(linear) or not linear.side_rows.size):
        x, holds = _on_linear_rows(linear, x, Restoration(least_squares, True, search.budget))
    if kept is not None and not holds:
        worst = linear.worst(linear.values(x))
        raise ValueError(f"{kept}: keep_feasible cannot be met. The worst constraint is {worst}")
    search.first_x = x
    search.system = system_of(blocks, x)
    system = search.system
    if not system.side_rows.size:
        return None
    system.conceded[system.functions.is_linear] = linear.conceded
    system.measure_noise(x, ~system.functions.has_jacobian)  # it sets the steps of differences
    system.terms(x, system.values(x), system.functions.has_jacobian)  # which checks their shapes
    search.restoration = Restoration(least_squares, is_affordable(system), search.budget)
    if not (holds and is_affordable(system)):
        if is_affordable(system):
            search.domain = Domain(system_of([], x), system, Polytope.without_rows(n))
        return Approach.PENALTY
    origin = np.zeros(n)
    search.polytope = linear.linearized(linear.values(origin), linear.jacobian(origin).dense())
    search.domain = Domain(linear, system, search.polytope)
    return preferred if _is_small(system) else Approach.BUNDLE


def _is_small(system: System) -> bool:
    n = system.box.size
    return n <= (_SMALL_IF_MANY_ROWS if 2 * system.side_rows.size >= n else _SMALL)


def _check_kept(name: str, linear: System, preferred: Approach) -> None:
    if preferred is Approach.PENALTY:
        raise ValueError(f"{name}: keep_feasible needs the method 'auto', 'bundle' or 'L-BFGS-B'")
    n = linear.box.size
    rows = linear.side_rows.size
    subject = f"{name}: keep_feasible, which holds {rows} rows of length {n} as a dense matrix,"
    require_memory(8 * n * rows, subject, "leave it out")


def _on_linear_rows(linear: System, x: Vector, restoration: Restoration) -> tuple[Vector, bool]:
    """The nearest point, in the sizes that these rows suggest. f may later suggest others."""
    landscape = linear.landscape
    usual = linear.landscape.least_sizes()
    find_sizes(linear, x)
    x, holds, _ = restoration(linear, x, is_thorough=True)
    landscape.note_least_sizes(usual)
    landscape.scaling = None
    return x, holds
