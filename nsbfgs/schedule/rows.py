"""The rows from which each method's table is made. docs/methods.md has them in words."""

import math
from collections.abc import Callable
from typing import TypeAlias

from nsbfgs.base.point import Point, Steps, norm
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.descent.sizes import has_idle_variables, looks_badly_scaled, rescale
from nsbfgs.descent.stopping import Ending
from nsbfgs.engine.search import Search
from nsbfgs.recovery.gradient_check import probe_gradient
from nsbfgs.recovery.hull_probe import probe_hull
from nsbfgs.recovery.nudge import nudge
from nsbfgs.recovery.perturbations import (
    Request,
    along_ravine,
    best_with_gradient,
    finite_start,
    perturbed,
    with_gradient,
)
from nsbfgs.recovery.smoothness import probe_linearity, probe_slope
from nsbfgs.schedule.schedule import Again, Row, Schedule

Descend: TypeAlias = Callable[[Search, Start], Descent]
Condition: TypeAlias = Callable[[Schedule], bool]

#: The distance of a restart, as a fraction of |x - x0|. The close one only confirms a good point.
CLOSE, FAR = 1e-3, 0.1
#: The distances of the last restarts, as fractions of the size of x.
_WIDE_DISTANCES = 0.1, 1.0
#: Their first step goes only this fraction of the way back, or it would land on the same kinks.
_WIDE_STRIDE = 0.1


def always(schedule: Schedule) -> bool:
    return True


def is_open(schedule: Schedule) -> bool:
    return not schedule.is_conclusive


def all_have_ended(schedule: Schedule) -> bool:
    is_over = schedule.outcome is not None and schedule.outcome.ending is not Ending.PAUSED
    return is_over and schedule.leader is None and is_open(schedule)


def needs_descent(schedule: Schedule) -> bool:
    """From a best point among kinks, a new descent of the same kind would only stall again."""
    outcome, recovers = schedule.outcome, schedule.search.recovers
    return outcome is None or (recovers and outcome.smooth and is_open(schedule))


def start(request: Request = with_gradient) -> Row:
    def begin(schedule: Schedule) -> Steps[None]:
        search = schedule.search
        x = search.x0 if search.warm_start is None else search.warm_start.x
        schedule.first_point = yield from finite_start(search, x, request)
        search.begin_at(schedule.first_point)

    return Row("start", begin, always, Again.NEVER, is_essential=True)


def descent(name: str, descend: Descend, applies: Condition = needs_descent) -> Row:
    """From the first point, and later from the best."""

    def begin(schedule: Schedule) -> Steps[Descent]:
        search, point, warm = schedule.search, schedule.first_point, schedule.search.warm_start
        schedule.first_point = search.warm_start = None
        if point is None:
            return descend(search, Start((yield from best_with_gradient(search))))
        return descend(search, Start(point, False, None, False, True, *(warm or ())[1:]))

    return Row(name, begin, applies, Again.AFTER_GAIN, is_essential=True)


def restart_at(search: Search, point: Point, stride: float = 1.0, is_close: bool = False) -> Start:
    """Its first step is this fraction of the way back to the best point."""
    scaling = search.landscape.scaling
    way_back = norm((point.x - search.best.x) / (1.0 if scaling is None else scaling))
    may_give_up = not is_close or search.evidence().returned_within is not None
    return Start(point, True, stride * way_back, may_give_up)


def restart(
    name: str,
    descend: Descend,
    distance: float,
    wide: bool = False,
    request: Request = with_gradient,
) -> Row:
    """Once an iterate sits on many kinks every short step fails, so recovery is a real move."""

    def begin(schedule: Schedule) -> Steps[Descent]:
        point = yield from perturbed(schedule.search, distance, wide, request)
        return descend(
            schedule.search,
            restart_at(schedule.search, point, _WIDE_STRIDE if wide else 1, distance == CLOSE),
        )

    return Row(name, begin, _needs_wide_restart if wide else all_have_ended, Again.AFTER_GAIN)


def _needs_wide_restart(schedule: Schedule) -> bool:
    is_confirmed = schedule.search.evidence().returned_within is not None
    return all_have_ended(schedule) and (schedule.was_short or not is_confirmed)


def restarts(descend: Descend, request: Request = with_gradient) -> list[Row]:
    def down_ravine(schedule: Schedule) -> Steps[Descent]:
        assert schedule.behind is not None
        point = yield from along_ravine(schedule.search, schedule.behind)
        return descend(schedule.search, restart_at(schedule.search, point, _WIDE_STRIDE))

    def is_in_ravine(schedule: Schedule) -> bool:
        has_gradients = request is with_gradient
        return has_gradients and schedule.behind is not None and all_have_ended(schedule)

    wide = (
        restart(f"wide restart {each}", descend, each, True, request) for each in _WIDE_DISTANCES
    )
    return [
        Row("ravine", down_ravine, is_in_ravine, Again.ALWAYS, is_independent=False),
        restart("close restart", descend, CLOSE, request=request)._replace(is_close=True),
        restart("restart", descend, FAR, request=request),
        *(row._replace(due=math.inf) for row in wide),
    ]


def _nudge(schedule: Schedule) -> Steps[None]:
    if (yield from nudge(schedule.search)):
        schedule.start_afresh()


def _rescale(schedule: Schedule) -> Steps[None]:
    point = schedule.first_point or schedule.search.best
    if point.has_gradient and (yield from rescale(schedule.search, point)):
        schedule.start_afresh()


def _check_units(schedule: Schedule) -> Steps[None]:
    """A variable in large units may only seem to have converged."""
    search, outcome = schedule.search, schedule.outcome
    assert outcome is not None
    if not outcome.smooth or (yield from has_idle_variables(search, search.best)):
        yield from _rescale(schedule)


def _check_smoothness(schedule: Schedule) -> Steps[None]:
    assert schedule.outcome is not None
    probe = probe_slope if schedule.search.exact_gradient else probe_linearity
    return probe(schedule.search, schedule.outcome)


def _check_hull(schedule: Schedule) -> Steps[None]:
    assert schedule.outcome is not None
    return probe_hull(schedule.search, schedule.outcome)


def _take_at_its_word(schedule: Schedule) -> Steps[None]:
    search, outcome = schedule.search, schedule.outcome
    assert outcome is not None
    best = search.best
    slope = norm(search.box.free_part(best.x, best.g)) if best.has_gradient else math.inf
    search.findings.note(
        outcome.end.f,
        stationary=slope <= search.landscape.negligible_slope(best),
        smooth_minimum=outcome.ending in (Ending.CONVERGED, Ending.SETTLED),
        published_test=outcome.ending is Ending.PUBLISHED_TEST and not search.recovers,
    )
    yield from ()


def check_gradient(schedule: Schedule) -> Steps[None]:
    return probe_gradient(schedule.search)


def has_ended(schedule: Schedule, *endings: Ending) -> bool:
    """Whether a descent has just ended, in one of these ways if any are named."""
    outcome = schedule.outcome if schedule.has_just_ended else None
    return outcome is not None and (not endings or outcome.ending in endings)


def _has_no_probes(schedule: Schedule) -> bool:
    return has_ended(schedule) and not schedule.search.recovers


def _seems_smooth(schedule: Schedule) -> bool:
    endings = (Ending.CONVERGED, Ending.SETTLED) if schedule.search.exact_gradient else ()
    return has_ended(schedule, *endings)


def _lacks_proof(schedule: Schedule) -> bool:
    if not has_ended(schedule):
        return False
    search, evidence = schedule.search, schedule.search.evidence()
    is_final = has_ended(schedule, Ending.CONVERGED) or not search.exact_gradient
    return evidence.certificate is None and not (evidence.is_local_proof and is_final)


def _doubts_gradient(schedule: Schedule) -> bool:
    search, outcome = schedule.search, schedule.outcome
    if outcome is None or not (has_ended(schedule) and search.exact_gradient):
        return False
    evidence = search.evidence()
    is_unexplained = not evidence.is_local_proof and evidence.fault is None
    has_died = evidence.smooth_minimum and search.landscape.gradient_has_died(outcome.end)
    return (is_unexplained or outcome.doubtful) and not has_died


def doubts_units(schedule: Schedule) -> bool:
    return has_ended(schedule) and schedule.search.best.has_gradient


def is_unscaled_start(schedule: Schedule) -> bool:
    return schedule.first_point is not None and schedule.search.landscape.rescalings == 0


def _starts_badly_scaled(schedule: Schedule) -> bool:
    return is_unscaled_start(schedule) and looks_badly_scaled(schedule.search)


def _has_met_kink(schedule: Schedule) -> bool:
    return schedule.search.landscape.kinked and schedule.first_point is None


FIRST_UNITS = Row("units at the start", _rescale, _starts_badly_scaled, Again.NEVER)
LAST_UNITS = Row("units", _check_units, doubts_units, Again.AFTER_DESCENT, due=math.inf)
UNPROBED = Row(
    "last iterate", _take_at_its_word, _has_no_probes, Again.AFTER_DESCENT, is_essential=True
)
PROBES = [
    UNPROBED,
    FIRST_UNITS,
    Row("nudge at the first kink", _nudge, _has_met_kink, Again.NEVER),
    Row("units at the first kink", _rescale, _has_met_kink, Again.NEVER),
    Row("nudge", _nudge, has_ended, Again.AFTER_DESCENT),
    Row("smoothness", _check_smoothness, _seems_smooth, Again.AFTER_DESCENT),
    Row("hull", _check_hull, _lacks_proof, Again.AFTER_DESCENT),
    Row("gradient", check_gradient, _doubts_gradient, Again.NEVER),
    LAST_UNITS,
]
