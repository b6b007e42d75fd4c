"""A run is a fixed sequence: start, smooth descent, race, check, restart.

A single method is a race of one. A restart joins the race as its leader, and so is checked in turn.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

from nsbfgs.base.point import Steps
from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.checks.end import check_end
from nsbfgs.checks.moves import Request, best_with_gradient, finite_start, with_gradient
from nsbfgs.checks.units import check_first_units, check_outgrown_units
from nsbfgs.checks.zero_slopes import check_zero_slopes
from nsbfgs.descent.descent import Descend, Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome
from nsbfgs.phases.race import Race
from nsbfgs.phases.racer import Racer, from_best
from nsbfgs.phases.restarts import Restarts

#: Fewer gradients than this are too few to have carried x beyond its units.
_FIRST_REVIEW = 100
#: Nothing shows which way the edge of the domain of f runs, so restarts can only creep along it.
#: The run is given up once this many in a row have ended there.
_MOST_ENDS_AT_EDGE = 15

#: It tells whether it has found a lower point or new units.
Check: TypeAlias = Callable[[Search], Steps[bool]]


class Plan(NamedTuple):
    """What a method does in each phase. None leaves that part out."""

    #: Makes the first descent and the restarts.
    descend: Descend
    #: Those that race among kinks. The first is the method itself.
    racers: tuple[Racer, ...]
    check_start: Check | None = check_first_units
    check_first_kink: Check | None = check_zero_slopes
    check_end: Callable[[Search, Outcome], Steps[bool]] | None = check_end
    restarts: Callable[[Search, str | None], Restarts] | None = Restarts
    request: Request = with_gradient
    #: For a method that gains by convexity, once two calls seem to refute that.
    check_concavity: Check | None = None


def alone(descend: Descend, stage: str | None = None) -> Plan:
    """The plan of a single method."""
    return Plan(descend, (Racer(stage, from_best(descend)),))


@stored
class Phase(Enum):
    START = "start"
    SMOOTH_DESCENT = "smooth descent"
    RACE = "race"
    CHECK = "check"
    RESTART = "restart"
    END = "end"


@stored
class Phases:
    def __init__(self, search: Search, plan: Plan) -> None:
        self._search = search
        self._plan = plan
        self._phase = Phase.START
        self._race = Race(search, ())
        self._restarts: Restarts | None = None
        #: The smooth descent or the restart that is under way.
        self._descent: Descent | None = None
        #: How the latest descent ended, and all that it left until that is checked.
        self.ending: Ending | None = None
        self._outcome: Outcome | None = None
        #: The best f after the latest check of an end.
        self._checked_f = math.inf
        self._awaits_kink = search.recovers and plan.check_first_kink is not None
        self._ends_at_edge = 0
        #: The gradients after which the race next looks at its units, if it makes checks.
        self._next_review = _FIRST_REVIEW if search.recovers and plan.check_end else math.inf

    @property
    def has_ended(self) -> bool:
        return self._phase is Phase.END

    @property
    def is_among_kinks(self) -> bool:
        return self._search.landscape.kinked

    def learnt(self) -> dict[str, Any]:
        return {name: each for one in self._race.descents for name, each in one.learnt().items()}

    def advance(self) -> Steps[None]:
        """One iteration, or all of a phase that has none."""
        match self._phase:
            case Phase.SMOOTH_DESCENT:
                return self._descend()
            case Phase.RACE:
                return self._run_race()
            case Phase.START:
                return self._start()
            case Phase.CHECK:
                return self._check()
            case _:
                return self._restart()

    def _start(self) -> Steps[None]:
        search = self._search
        plan = self._plan
        warm = search.warm_start
        search.warm_start = None
        point = yield from finite_start(search, search.x0 if warm is None else warm.x, plan.request)
        search.begin_at(point)
        if plan.restarts is not None:
            self._restarts = plan.restarts(search, plan.racers[0].name)
        if plan.check_start is not None and search.recovers:
            yield from plan.check_start(search)
        self._begin_descent(Start(point, is_first=True, matrix=warm.matrix if warm else None))

    def _begin_afresh(self) -> Steps[None]:
        """What is known of f has changed, so the descents so far say nothing."""
        self._begin_descent(Start((yield from best_with_gradient(self._search))))

    def _begin_descent(self, start: Start) -> None:
        search = self._search
        racers = self._plan.racers
        self._race = Race(search, racers if search.recovers else racers[:1])
        self._descent = None  # the next needs its memory
        if racers[0].name is not None:
            search.begin_stage(racers[0].name)
        self._descent = self._plan.descend(search, start)
        self._phase = Phase.SMOOTH_DESCENT
        self._end_if_at_minimum(self._descent)

    def _descend(self) -> Steps[None]:
        descent = self._descent
        assert descent is not None
        if self._search.landscape.kinked or not descent.is_smooth:
            self._race.lead_with(descent)
            self._descent = None
            self._phase = Phase.RACE
        elif ending := (yield from descent.advance()):
            self._end_descent(*self._race.finish_own(descent, ending))

    def _run_race(self) -> Steps[None]:
        if check := self._due_check():
            if (yield from check(self._search)):
                yield from self._begin_afresh()
        elif self._race.is_over:
            self._phase = Phase.RESTART
        elif finish := (yield from self._race.advance()):
            self._end_descent(*finish)

    def _due_check(self) -> Check | None:
        """That which interrupts the race now. It is then no longer due."""
        search = self._search
        plan = self._plan
        if self._awaits_kink and search.landscape.kinked:
            self._awaits_kink = False
            return plan.check_first_kink
        if search.cuts.refuted_by is not None and search.recovers and plan.check_concavity:
            return plan.check_concavity
        if search.budget.gradients >= self._next_review:
            self._next_review = 2 * search.budget.gradients
            return check_outgrown_units
        return None

    def _end_if_at_minimum(self, descent: Descent) -> None:
        if ending := descent.starts_at_minimum():
            self._end_descent(*self._race.finish_own(descent, ending))

    def _end_descent(self, descent: Descent, ending: Ending) -> None:
        if descent is self._descent:
            self._descent = None
            if self._restarts is not None:
                self._restarts.compare(descent)
        self.ending = ending
        self._outcome = descent.outcome(ending)
        self._phase = Phase.CHECK

    def _check(self) -> Steps[None]:
        search = self._search
        check = self._plan.check_end
        outcome = self._outcome
        assert outcome is not None
        f = search.best.f
        has_news = outcome.ending is Ending.OUTDATED
        # A certificate from differences must be checked, even at a point that has been.
        is_suspect = outcome.ending is Ending.STATIONARY and not search.exact_gradient
        if check is not None and not has_news and (f != self._checked_f or is_suspect):
            has_news = yield from check(search, outcome)
            self._checked_f = math.inf if has_news else search.best.f
        self._outcome = None
        self._phase = Phase.RESTART if self._race.calls_for_restart else Phase.RACE
        is_at_edge = search.evidence().fault is Reason.NOT_FINITE
        self._ends_at_edge = self._ends_at_edge + 1 if is_at_edge else 0
        if self._ends_at_edge >= _MOST_ENDS_AT_EDGE:
            self._phase = Phase.END
            return
        # From a best point among kinks, a new descent of the same kind would only jam again.
        can_go_on = outcome.smooth and search.is_clear(f - search.best.f)
        del outcome  # a new descent needs its memory
        if has_news or (can_go_on and not search.evidence().shows_minimum):
            yield from self._begin_afresh()

    def _restart(self) -> Steps[None]:
        restarts = self._restarts
        plan = self._plan
        self._phase = Phase.RACE
        self._descent = None
        if restarts is not None:
            self._descent = yield from restarts.begin(plan.descend, plan.request)
        if self._descent is not None:
            self._race.lead_with(self._descent)
            self._end_if_at_minimum(self._descent)
        elif self._race.is_over:
            self._phase = Phase.END
            if restarts is not None:
                restarts.conclude()
