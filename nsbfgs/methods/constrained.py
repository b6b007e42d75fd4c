"""The tables of a run under constraints. docs/constraints.md has them in words."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from nsbfgs.constraints import probes as checks
from nsbfgs.constraints import rows
from nsbfgs.constraints.augmented import AugmentedRounds
from nsbfgs.constraints.exact import ConvexRounds, ExactRounds, LongRounds
from nsbfgs.constraints.forms import Block
from nsbfgs.constraints.preparation import Approach, prepare
from nsbfgs.constraints.restoration import RESTORATION_RULE
from nsbfgs.constraints.schedule import ConstrainedSchedule
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sqp import SQPDescent
from nsbfgs.descent.descent import Descent, Start, first_diagonal
from nsbfgs.descent.line_search import Wolfe
from nsbfgs.engine.findings import CLEARLY_LOWER
from nsbfgs.engine.method import Method
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import StoppingRule
from nsbfgs.matrices.limited import LimitedMatrix
from nsbfgs.methods.bundle.descent import BundleDescent
from nsbfgs.methods.limited.descent import FIRST_MAXCOR, LimitedMemoryDescent
from nsbfgs.schedule import descents, probes
from nsbfgs.schedule.schedule import Again, Row, Schedule

#: Up to this n, a bundle that does not close in gives way to SQP. Beyond, that costs far more.
_LARGEST_FOR_RIVALS = 150
#: The exact penalty begins this fraction of |x - x0| from the last round, clear of its kinks.
_CLEAR_OF_KINKS = 0.03

#: The table of the run, and those that its rounds run.
_Tables = tuple[tuple[Row, ...], ...]


def constrained_method(
    method: Method,
    rule: StoppingRule,
    options: RunOptions,
    search: ConstrainedSearch,
    blocks: Sequence[Block],
    preferred: Approach,
) -> Method | None:
    """That method under these constraints, or None if they limit nothing."""
    with np.errstate(all="ignore"):
        approach = prepare(search, options, blocks, preferred, _LEAST_SQUARES)
    if approach is None:
        return None
    if approach is Approach.SQP:
        tables = _by_sqp(rule, search.box.size)
    elif approach is Approach.BUNDLE:
        tables = _by_bundle(rule)
    else:
        tables = _by_penalties(rule, tuple(method.table))
    begin = partial(ConstrainedSchedule, table=tables[0], rule=rule)
    of_domain = search.domain.constants if search.domain else ()
    unsaved = *tables, *chain(*tables), _LEAST_SQUARES, search.system.functions, *of_domain
    return method._replace(begin=begin, table=unsaved, first_inverse=lambda: None)


def _by_sqp(rule: StoppingRule, n: int) -> _Tables:
    first, last = _bundle(rule, has_rivals=n <= _LARGEST_FOR_RIVALS), _bundle(rule)
    sqp: Any = partial(SQPDescent, rule=rule)
    convex = partial(ConvexRounds, rule=rule, table=first)
    exact = partial(ExactRounds, rule=rule, table=last)
    table = (
        checks.START,
        rows.from_best("sqp", "sqp", sqp, _is_smooth, repeats=True),
        rows.nudge("sqp", sqp),
        checks.DERIVATIVES,
        rows.taking_over("bundle", "bundle", convex, _suits_bundle, 0.0),
        rows.taking_over("sqp among kinks", "sqp", sqp, _is_kinked, descents.CLOSE),
        checks.FEASIBILITY,
        rows.from_best("sqp again", "sqp", sqp, _is_open, repeats=True),
        rows.from_best("last bundle", "bundle", exact, _lacks_evidence),
        checks.LAST_DERIVATIVES,
        *map(_under_constraints, descents.restarts(sqp, "sqp")),
    )
    return table, first, last


def _by_bundle(rule: StoppingRule) -> _Tables:
    inner = *_bundle(rule), *descents.restarts(partial(BundleDescent, rule=rule))
    exact = partial(ExactRounds, rule=rule, table=inner)
    table = (
        checks.START,
        rows.from_best("bundle", "bundle", exact, _is_open, repeats=True),
        checks.DERIVATIVES,
        checks.FEASIBILITY,
        checks.LAST_DERIVATIVES,
    )
    return table, inner


def _by_penalties(rule: StoppingRule, own: tuple[Row, ...]) -> _Tables:
    augmented = partial(AugmentedRounds, rule=rule, table=own)
    exact = partial(LongRounds, rule=rule, table=own)
    first, second = "augmented Lagrangian", "exact penalty"
    table = (
        checks.START,
        checks.FEASIBILITY,
        checks.DERIVATIVES,
        rows.from_best(first, first, augmented, _is_open),
        rows.taking_over(second, second, exact, _is_unfinished, _CLEAR_OF_KINKS),
        checks.LAST_DERIVATIVES,
    )
    return table, own


def _bundle(rule: StoppingRule, has_rivals: bool = False) -> tuple[Row, ...]:
    descend = partial(BundleDescent, rule=rule, has_rivals=has_rivals)
    return descents.start(), descents.descent("descent", descend, lambda _: True, again=Again.NEVER)


def _is_open(schedule: ConstrainedSchedule) -> bool:
    return schedule.is_open and not schedule.search.is_infeasible


def _is_unfinished(schedule: ConstrainedSchedule) -> bool:
    search = schedule.search
    return _is_open(schedule) or (search.cuts.can_prove and search.is_feasible)


def _is_smooth(schedule: ConstrainedSchedule) -> bool:
    return _is_open(schedule) and not (schedule.search.landscape.kinked and schedule.outcome)


def _is_kinked(schedule: ConstrainedSchedule) -> bool:
    return _is_open(schedule) and schedule.search.landscape.kinked


def _suits_bundle(schedule: ConstrainedSchedule) -> bool:
    cuts = schedule.search.cuts
    return cuts.can_prove or (cuts.may_be_convex and _is_kinked(schedule))


def _lacks_evidence(schedule: ConstrainedSchedule) -> bool:
    return schedule.is_open and schedule.search.is_feasible


def _under_constraints(restart: Row) -> Row:
    """It needs a feasible point to leave, and its own end is feasible only within a tolerance."""

    def applies(schedule: Schedule) -> bool:
        return schedule.search.is_feasible and restart.applies(schedule)

    within = None if restart.conclusive_within is None else CLEARLY_LOWER
    return restart._replace(applies=applies, conclusive_within=within)


def _limited_memory(search: Search, start: Start) -> Descent:
    point, sizes = start.point, search.landscape.scaling
    matrix = LimitedMatrix(search.box, FIRST_MAXCOR, first_diagonal(search, start), sizes=sizes)
    matrix.move_to(point.x, point.g)
    return LimitedMemoryDescent(search, start, RESTORATION_RULE, Wolfe(1e-4, 0.9, 60), matrix)


#: L-BFGS-B-NS at its defaults, for the squared violation.
_LEAST_SQUARES = (
    descents.start(),
    *probes.PROBES,
    descents.descent("descent", _limited_memory),
    *descents.restarts(_limited_memory),
)
