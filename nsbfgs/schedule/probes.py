"""The rows that spend a few calls to learn about f, and when each applies."""

import math
from collections.abc import Callable
from typing import Any

from nsbfgs.base.point import Steps, norm
from nsbfgs.checks.gradient import check_given_gradient
from nsbfgs.checks.smoothness import check_smoothness
from nsbfgs.checks.stationarity import check_stationarity
from nsbfgs.checks.units import has_idle_variables, looks_badly_scaled, rescale, slopes_differ
from nsbfgs.checks.zero_slopes import nudge
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome
from nsbfgs.schedule.schedule import Again, Row, Schedule


def _after_descent(
    name: str,
    probe: Callable[[Search, Outcome], Steps[bool | None]],
    applies: Callable[[Search, Outcome], bool] = lambda search, outcome: True,
    **columns: Any,
) -> Row:
    """A probe of the end of a descent. It returns True if what it found calls for a new one."""

    def begin(schedule: Schedule) -> Steps[None]:
        assert schedule.outcome is not None
        if (yield from probe(schedule.search, schedule.outcome)):
            schedule.start_afresh()

    def has_ended(schedule: Schedule) -> bool:
        outcome = schedule.outcome if schedule.has_just_ended else None
        return outcome is not None and applies(schedule.search, outcome)

    return Row(name, begin, has_ended, **{"again": Again.AFTER_DESCENT} | columns)


def _nudge(schedule: Schedule) -> Steps[None]:
    if (yield from nudge(schedule.search)):
        schedule.start_afresh()


def _rescale(schedule: Schedule) -> Steps[None]:
    point = schedule.first_point or schedule.search.best
    if point.has_gradient and (yield from rescale(schedule.search, point)):
        schedule.start_afresh()


def _check_units(search: Search, outcome: Outcome) -> Steps[bool]:
    """A variable in large units may only seem to have converged."""
    is_suspect = not outcome.smooth or (yield from has_idle_variables(search, search.best))
    return is_suspect and (yield from rescale(search, search.best))


def _take_at_its_word(search: Search, outcome: Outcome) -> Steps[None]:
    best = search.best
    slope = norm(search.box.free_part(best.x, best.g)) if best.has_gradient else math.inf
    search.findings.note(
        outcome.end.f,
        stationary=slope <= search.landscape.negligible_slope(best),
        smooth_minimum=outcome.ending in (Ending.CONVERGED, Ending.SETTLED),
        published_test=outcome.ending is Ending.PUBLISHED_TEST and not search.recovers,
    )
    yield from ()


def is_unscaled_start(schedule: Schedule) -> bool:
    return schedule.first_point is not None and schedule.search.landscape.rescalings == 0


def _starts_badly_scaled(schedule: Schedule) -> bool:
    return is_unscaled_start(schedule) and looks_badly_scaled(schedule.search)


def _has_unscaled_slopes(schedule: Schedule) -> bool:
    search = schedule.search
    return not search.landscape.rescalings and search.metric is None and slopes_differ(search)


def has_met_kink(schedule: Schedule) -> bool:
    return schedule.search.landscape.kinked and schedule.first_point is None


def _may_be_smooth(search: Search, outcome: Outcome) -> bool:
    return outcome.ending in (Ending.CONVERGED, Ending.SETTLED) or not search.exact_gradient


def _lacks_proof(search: Search, outcome: Outcome) -> bool:
    evidence = search.evidence()
    is_final = outcome.ending in (Ending.CONVERGED, Ending.ENCLOSED) or not search.exact_gradient
    return evidence.certificate is None and not (evidence.is_local_proof and is_final)


def _doubts_gradient(search: Search, outcome: Outcome) -> bool:
    evidence = search.findings.noted(search.best.f)
    is_unexplained = not evidence.is_local_proof and evidence.fault is None
    has_died = evidence.smooth_minimum and search.landscape.gradient_has_died(outcome.end)
    return search.exact_gradient and (is_unexplained or outcome.doubtful) and not has_died


#: For a method that takes no probes.
AT_ITS_WORD = _after_descent("last iterate", _take_at_its_word, is_essential=True)
FIRST_UNITS = Row("units at the start", _rescale, _starts_badly_scaled, Again.NEVER)
#: The program of a bundle squares the slopes, and so loses the variables whose slopes are slight.
UNITS_OF_PLANES = Row("units of the planes", _rescale, _has_unscaled_slopes, Again.NEVER)
LAST_UNITS = _after_descent(
    "units", _check_units, lambda search, _: search.best.has_gradient, due=math.inf
)
PROBES = [
    AT_ITS_WORD._replace(applies=lambda run: not run.search.recovers and AT_ITS_WORD.applies(run)),
    FIRST_UNITS,
    Row("nudge at the first kink", _nudge, has_met_kink, Again.NEVER),
    _after_descent("nudge", lambda search, _: nudge(search)),
    _after_descent("smoothness", check_smoothness, _may_be_smooth),
    _after_descent("hull", check_stationarity, _lacks_proof),
    _after_descent(
        "gradient",
        lambda search, _: check_given_gradient(search),
        _doubts_gradient,
        again=Again.NEVER,
    ),
    LAST_UNITS,
]
