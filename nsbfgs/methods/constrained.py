"""The attempts of a run under constraints, in their order. docs/constraints.md describes them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from nsbfgs.base.point import Steps
from nsbfgs.checks.units import check_units
from nsbfgs.constraints import attempts, checks
from nsbfgs.constraints.augmented import AugmentedRounds
from nsbfgs.constraints.exact import ConvexRounds, ExactRounds, LongRounds, TrialRounds
from nsbfgs.constraints.forms import Block
from nsbfgs.constraints.phases import Attempt, ConstrainedPhases
from nsbfgs.constraints.preparation import Approach, prepare
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sqp import SQPDescent
from nsbfgs.descent.descent import Descent, Start, first_diagonal
from nsbfgs.descent.line_search import Wolfe
from nsbfgs.engine.method import Method
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome
from nsbfgs.matrices.limited import LimitedMatrix
from nsbfgs.methods.bundle.descent import BundleDescent
from nsbfgs.methods.limited.descent import FIRST_MAXCOR, LimitedMemoryDescent
from nsbfgs.phases.phases import Plan, alone
from nsbfgs.phases.restarts import CLOSE

#: The exact penalty begins this fraction of |x - x0| from the last round, clear of its kinks.
_CLEAR_OF_KINKS = 0.03


def constrained_method(
    method: Method,
    own: Plan,
    options: RunOptions,
    search: ConstrainedSearch,
    blocks: Sequence[Block],
    preferred: Approach,
) -> Method | None:
    """That method under these constraints, or None if it needs no attempts."""
    with np.errstate(all="ignore"):
        approach = prepare(search, options, blocks, preferred, _LEAST_SQUARES)
    if approach is None:
        return None
    on_rows = {
        Approach.SQP: _by_sqp,
        Approach.BUNDLE: _by_bundle,
        Approach.BUNDLE_ON_TRIAL: _by_trial,
        Approach.PENALTY: tuple,
    }[approach]()
    in_order = (
        checks.START,
        *(_only(each, holds_rows=True) for each in on_rows),
        *(_only(each, holds_rows=False) for each in _by_penalties(own)),
    )
    plans = own, _ONE_BUNDLE, _BUNDLES, _LEAST_SQUARES
    racers = [racer for plan in (own, _BUNDLES) for racer in plan.racers]
    of_domain = search.domain.constants if search.domain else ()
    return method._replace(
        begin=partial(ConstrainedPhases, attempts=in_order),
        unsaved=(in_order, *plans, *racers, search.system.functions, *of_domain),
        first_inverse=lambda: None,
    )


def _only(attempt: Attempt, holds_rows: bool) -> Attempt:
    """While the linear constraints hold at every call, or once they do not."""

    def applies(run: ConstrainedPhases) -> bool:
        return (run.search.polytope is not None) == holds_rows and attempt.applies(run)

    return attempt._replace(applies=applies)


def _by_sqp() -> tuple[Attempt, ...]:
    return (
        attempts.from_best("sqp", SQPDescent, _is_smooth, repeats=True),
        attempts.off_zero_slopes("sqp", SQPDescent),
        checks.DERIVATIVES,
        attempts.taking_over("bundle", partial(ConvexRounds, plan=_ONE_BUNDLE), _suits_bundle, 0.0),
        attempts.taking_over("sqp", SQPDescent, _is_kinked, CLOSE),
        checks.FEASIBILITY,
        attempts.from_best("sqp", SQPDescent, _is_open, repeats=True),
        attempts.from_best("bundle", partial(ExactRounds, plan=_ONE_BUNDLE), _lacks_evidence),
        checks.LAST_DERIVATIVES,
        attempts.restarts("sqp", SQPDescent),
    )


def _by_bundle() -> tuple[Attempt, ...]:
    return (
        attempts.from_best("bundle", partial(ExactRounds, plan=_BUNDLES), _is_open, repeats=True),
        checks.DERIVATIVES,
        checks.FEASIBILITY,
        checks.LAST_DERIVATIVES,
    )


def _by_trial() -> tuple[Attempt, ...]:
    trial = partial(TrialRounds, plan=_ONE_BUNDLE)
    return attempts.from_best("bundle", trial, _is_open), checks.DERIVATIVES, checks.RELEASE


def _by_penalties(own: Plan) -> tuple[Attempt, ...]:
    augmented = partial(AugmentedRounds, plan=own)
    exact = partial(LongRounds, plan=own)
    return (
        checks.FEASIBILITY,
        checks.DERIVATIVES,
        attempts.from_best("augmented Lagrangian", augmented, _is_open),
        attempts.taking_over("exact penalty", exact, _is_unfinished, _CLEAR_OF_KINKS),
        checks.LAST_DERIVATIVES,
    )


def _is_open(run: ConstrainedPhases) -> bool:
    return run.is_open and not run.search.is_infeasible


def _is_unfinished(run: ConstrainedPhases) -> bool:
    return _is_open(run) or (run.search.cuts.can_prove and run.search.is_feasible)


def _is_smooth(run: ConstrainedPhases) -> bool:
    return _is_open(run) and not (run.search.landscape.kinked and run.has_descended)


def _is_kinked(run: ConstrainedPhases) -> bool:
    return _is_open(run) and run.search.landscape.kinked


def _suits_bundle(run: ConstrainedPhases) -> bool:
    cuts = run.search.cuts
    return cuts.can_prove or (cuts.may_be_convex and _is_kinked(run))


def _lacks_evidence(run: ConstrainedPhases) -> bool:
    return run.is_open and run.search.is_feasible


def _limited_memory(search: Search, start: Start) -> Descent:
    point = start.point
    sizes = search.landscape.scaling
    matrix = LimitedMatrix(search.box, FIRST_MAXCOR, first_diagonal(search, start), sizes=sizes)
    matrix.move_to(point.x, point.g)
    return LimitedMemoryDescent(search, start, Wolfe(1e-4, 0.9, 60), matrix)


def _check_bundle(search: Search, outcome: Outcome) -> Steps[bool]:
    """Of the checks, only that of the units can heed the rows.

    So the bundle's confirmation must count, with differences too.
    """
    if outcome.ending is Ending.ENCLOSED:
        search.findings.note(outcome.end.f, stationary=True)
    return search.recovers and (yield from check_units(search, outcome))


_BUNDLES = alone(BundleDescent)._replace(
    check_start=None, check_first_kink=None, check_end=_check_bundle
)
_ONE_BUNDLE = _BUNDLES._replace(restarts=None)
#: L-BFGS-B-NS at its defaults, for the squared violation.
_LEAST_SQUARES = alone(_limited_memory)
