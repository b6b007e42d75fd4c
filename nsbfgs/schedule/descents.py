"""The rows that begin a descent: from the first point, from the best, or from a random one."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from nsbfgs.base.point import Point, Steps, norm
from nsbfgs.checks.moves import (
    Request,
    along_valley,
    best_with_gradient,
    finite_start,
    perturbed,
    with_gradient,
)
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.schedule.schedule import Again, Row, Schedule

Descend: TypeAlias = Callable[[Search, Start], Descent]
Condition: TypeAlias = Callable[[Schedule], bool]

#: The distances of the restarts, as fractions of |x - x0|.
CLOSE, _FAR = 1e-3, 0.1
#: How nearly each must come back to end the run. A close one moves along a flat valley only a
#: little, and so must find the very same f.
_CLOSE_RETURN, FAR_RETURN = 1e-10, 1e-8
#: The distances of the last restarts, as fractions of the size of x.
_WIDE = 0.1, 1.0
#: Their first step goes only this fraction of the way back, or it would land on the same kinks.
_WIDE_STRIDE = 0.1


def all_have_ended(schedule: Schedule) -> bool:
    is_over = schedule.outcome is not None and schedule.outcome.ending is not Ending.PAUSED
    return is_over and schedule.leader is None and schedule.is_open


def needs_descent(schedule: Schedule) -> bool:
    """From a best point among kinks, a new descent of the same kind would only stall again."""
    outcome = schedule.outcome
    if outcome is None:
        return True
    was_dropped = outcome.ending is Ending.PAUSED and schedule.leader is None
    return (was_dropped or (outcome.smooth and schedule.search.recovers)) and schedule.is_open


def start(request: Request = with_gradient) -> Row:
    def begin(schedule: Schedule) -> Steps[None]:
        search = schedule.search
        x = search.x0 if search.warm_start is None else search.warm_start.x
        schedule.first_point = yield from finite_start(search, x, request)
        search.begin_at(schedule.first_point)

    return Row("start", begin, lambda _: True, Again.NEVER, is_essential=True)


def descent(name: str, descend: Descend, applies: Condition = needs_descent, **columns: Any) -> Row:
    """From the first point, and later from the best."""

    def begin(schedule: Schedule) -> Steps[Descent]:
        search, point, warm = schedule.search, schedule.first_point, schedule.search.warm_start
        schedule.first_point = search.warm_start = None
        if point is None:
            return descend(search, Start((yield from best_with_gradient(search))))
        matrix, learnt = (None, None) if warm is None else (warm.matrix, warm.learnt)
        return descend(search, Start(point, is_first=True, matrix=matrix, learnt=learnt))

    return Row(name, begin, applies, **{"is_essential": True} | columns)


def restart_at(search: Search, point: Point, stride: float = 1.0, gives_up: bool = True) -> Start:
    """Its first step is this fraction of the way back to the best point."""
    scaling = search.landscape.scaling
    way_back = norm((point.x - search.best.x) / (1.0 if scaling is None else scaling))
    return Start(point, is_restart=True, first_step=stride * way_back, may_give_up=gives_up)


def restarts(
    descend: Descend, stage: str | None = None, request: Request = with_gradient
) -> list[Row]:
    """Once an iterate sits on many kinks every short step fails, so recovery is a real move."""

    def down_ravine(schedule: Schedule) -> Steps[Descent]:
        assert schedule.uphill is not None
        point = yield from along_valley(schedule.search, schedule.uphill)
        return descend(schedule.search, restart_at(schedule.search, point, _WIDE_STRIDE))

    def is_in_ravine(schedule: Schedule) -> bool:
        return request is with_gradient and schedule.uphill is not None and all_have_ended(schedule)

    def restart(name: str, distance: float, within: float, wide: bool = False) -> Row:
        def begin(schedule: Schedule) -> Steps[Descent]:
            search = schedule.search
            point = yield from perturbed(search, distance, wide, request)
            # The close one is the likeliest to come back, so until one has, it is patient.
            gives_up = distance != CLOSE or _has_returned(schedule)
            return descend(search, restart_at(search, point, _WIDE_STRIDE if wide else 1, gives_up))

        applies, due = (_needs_wide_restart, math.inf) if wide else (all_have_ended, 0)
        return Row(name, begin, applies, due=due, stage=stage, conclusive_within=within)

    return [
        Row("valley", down_ravine, is_in_ravine, Again.ALWAYS, stage=stage),
        restart("close restart", CLOSE, _CLOSE_RETURN),
        restart("far restart", _FAR, FAR_RETURN),
        *(restart(f"wide restart {each}", each, FAR_RETURN, wide=True) for each in _WIDE),
    ]


def _has_returned(schedule: Schedule) -> bool:
    return schedule.search.evidence().returned_within is not None


def _needs_wide_restart(schedule: Schedule) -> bool:
    return all_have_ended(schedule) and (schedule.was_short or not _has_returned(schedule))
