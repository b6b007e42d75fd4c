"""One rule chooses what runs next, from a table of descents, probes and restarts.

Of the rows that apply, the one that is due first runs. The descent that lowers f fastest is the
*leader*, and runs whenever no other row is due. Its *rate* is the decrease of the best f over the
logarithm of the calls: the decrease itself dwindles, which would favour whatever ran earlier.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from operator import attrgetter
from typing import NamedTuple

from nsbfgs.base.point import Point, Steps, Vector
from nsbfgs.base.state import stored
from nsbfgs.checks.certificate import HARMLESS_CHANGE
from nsbfgs.descent.descent import Descent
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import LEAST_STEPS, Ending, Outcome, StoppingRule

#: A descent that has had its turn is due again when the calls have grown by this factor.
_PATIENCE = 4
#: One that has been overtaken goes on while it gains this many times what it lacks.
_CATCHING_UP = 2
#: If a descent has no hull test of its own, the probes follow each turn of this many gradients.
_LONG_TURN = 400
#: One that converges is not interrupted, unless it takes this many.
_LONGEST_TURN = 2500
#: A restart of fewer steps proves little, and costs little to repeat from further off.
_SHORT_DESCENT = 30
#: One that could not move proves nothing. It must gain this many times what it misses by.
_COMING_DOWN = 10


class Again(Enum):
    """When a row that has run to its end may run again."""

    NEVER = auto()
    #: Once a descent has ended at a new best point.
    AFTER_DESCENT = auto()
    #: Once the best f is clearly lower.
    AFTER_GAIN = auto()
    ALWAYS = auto()


class Row(NamedTuple):
    name: str
    #: Does all of a probe's work, or begins a descent and returns it.
    begin: Callable[["Schedule"], Steps[Descent | None]]
    applies: Callable[["Schedule"], bool]
    again: Again = Again.AFTER_GAIN
    #: The gradients of the run from which it is due. Before that it runs only for want of another.
    due: float = 0
    #: The method that `result.stages` names, if any.
    stage: str | None = None
    #: Whether it belongs to the method as published, and so runs with `recovery=False`.
    is_essential: bool = False
    #: The fraction of the leader's rate with which it takes the lead.
    rate_to_lead: float = 1.0
    #: If it is an independent descent: a return to within this fraction of f's scale ends the run.
    conclusive_within: float | None = None


@stored
@dataclass(eq=False)
class Entry:
    """How a row stands in this run."""

    row: Row
    due: float
    #: The best point when it last began.
    before: Point
    runs: int = 0
    #: The best f at which it ran to its end, or None if it may run.
    spent_at: float | None = None
    descent: Descent | None = None


@stored
@dataclass(slots=True)
class _Turn:
    entry: Entry
    descent: Descent
    #: The calls and the best f at its beginning, and the descent's own f at its last pause.
    call: int
    best_f: float
    own_f: float
    #: Who led then. A descent that seems to converge leads only while it does.
    leader: Entry | None


@stored
class Schedule:
    def __init__(self, search: Search, table: Sequence[Row], rule: StoppingRule) -> None:
        self.search, self._ftol = search, rule.ftol
        search.findings.ftol, search.findings.absolute_ftol = rule.ftol, rule.absolute_ftol
        rows = (row for row in table if row.is_essential or search.recovers)
        self.entries = {row.name: Entry(row, row.due, search.best) for row in rows}
        self.leader: Entry | None = None
        self._leaders_rate = 0.0
        self._turn: _Turn | None = None
        #: Where the first descent is to begin.
        self.first_point: Point | None = None
        #: How the latest descent ended, unless that is outdated; its method; and whether no
        #: descent has run since.
        self.outcome: Outcome | None = None
        self.last_stage: str | None = None
        self.has_just_ended = False
        #: Where the latest restart began or ended, if that is a little higher along a valley.
        self.uphill: Vector | None = None
        #: Whether the latest restart was too short to prove much.
        self.was_short = True
        self.has_ended = False

    def steps(self, at_rest: Callable[[], None] | None, once: bool = False) -> Steps[None]:
        """To the end; or if `once`, through one iteration, probe or beginning of a descent."""
        while not self.has_ended:
            if at_rest is not None:
                at_rest()
            turn = self._turn
            if turn is not None:
                ending = yield from turn.descent.advance()
                if ending is not None:
                    self._judge(turn, ending)
            else:
                entry = self._choose()
                self.has_ended = entry is None
                if entry is not None:
                    yield from self._begin_turn(entry)
            if once:
                return

    @property
    def is_open(self) -> bool:
        """Whether the evidence leaves a further descent worth its cost."""
        if self.outcome is None:
            return True
        evidence = self.search.findings.noted(self.search.best.f)
        is_repeated = evidence.cycle_settled or evidence.repeated or evidence.penalty_agrees
        is_conclusive = evidence.is_local_proof or is_repeated
        return evidence.fault is not None or not is_conclusive

    def runs(self, name: str) -> int:
        return self.entries[name].runs if name in self.entries else 0

    def spent_at(self, name: str) -> float | None:
        return self.entries[name].spent_at if name in self.entries else None

    def start_afresh(self) -> None:
        """What is known of f has changed, so the descents so far say nothing."""
        self.leader, self.outcome, self.has_just_ended = None, None, False
        for entry in self.entries.values():
            entry.due, entry.descent = entry.row.due, None
            if entry.row.is_essential and entry.row.again is Again.AFTER_GAIN:
                entry.spent_at = None

    def _choose(self) -> Entry | None:
        in_order = sorted(self.entries.values(), key=attrgetter("due"))
        first = next(filter(self._may_begin, in_order), None)
        is_due = first is not None and first.due <= self.search.budget.gradients
        return self.leader if self.leader is not None and not is_due and self.is_open else first

    def _may_begin(self, entry: Entry) -> bool:
        row, spent_at = entry.row, entry.spent_at
        is_renewed = spent_at is None or (
            row.again is Again.AFTER_GAIN and self._is_clear(spent_at - self.search.best.f)
        )
        return is_renewed and entry is not self.leader and row.applies(self)

    def _is_clear(self, decrease: float) -> bool:
        search = self.search
        relative = self._ftol * max(search.budget.gradients, LEAST_STEPS)
        return decrease > search.landscape.tolerance(search.best.f, relative)

    def _begin_turn(self, entry: Entry) -> Steps[None]:
        search, row, is_new = self.search, entry.row, entry.descent is None
        call, best = search.budget.nfev, search.best
        if row.stage is not None and (is_new or row.stage != search.stage_name):
            search.begin_stage(row.stage)
        if is_new:
            entry.runs += 1
            for each in self.entries.values():  # two of one method would only take up memory
                if row.stage is None or each.row.stage != row.stage:
                    continue
                if each.descent is not None and each.descent.is_restart:
                    self._drop(each)  # it could not be taken up from the best point
                each.descent = None
            entry.descent = yield from row.begin(self)
        descent = entry.descent
        if descent is None:
            entry.spent_at = None if row.again is Again.ALWAYS else search.best.f
            return
        if self.outcome is not None:  # only the probes needed its vectors
            end = Point(search.x0, self.outcome.end.f)
            self.outcome = self.outcome._replace(end=end, neighbours=())
        self._turn, self.has_just_ended = (
            _Turn(entry, descent, call, best.f, descent.point.f, self.leader),
            False,
        )
        if is_new:
            entry.before = Point(best.x if descent.is_restart else search.x0, best.f)
            ending = descent.starts_at_minimum()
            if ending is not None:
                self._judge(self._turn, ending)

    def _judge(self, turn: _Turn, ending: Ending) -> None:
        if ending is Ending.PAUSED:
            self._judge_pause(turn)
        elif ending is Ending.WITHDRAWN:
            self._give_way(turn)
            turn.entry.spent_at = self.search.best.f
        else:
            self._end_turn(turn, can_lead=False)
            self._end_descent(turn.entry, turn.descent, ending)

    def _judge_pause(self, turn: _Turn) -> None:
        entry, descent = turn.entry, turn.descent
        budget, landscape = self.search.budget, self.search.landscape
        last_f, f = turn.own_f, descent.point.f
        turn.own_f, lag = f, f - self.search.best.f
        is_at_best = not self._is_clear(lag)
        is_overtaken = last_f > turn.best_f and not (is_at_best or descent.is_restart)
        is_on_trial = descent.is_young and turn.leader not in (None, entry)
        if is_overtaken and last_f - f <= _CATCHING_UP * lag:
            self._give_way(turn)
            return
        is_converging = is_at_best and descent.is_converging
        may_certify = is_converging and last_f - f <= landscape.tolerance(f, HARMLESS_CHANGE)
        was_long = budget.nfev - turn.call >= _LONG_TURN * budget.gradient_cost
        is_overlong = budget.nfev - turn.call >= _LONGEST_TURN * budget.gradient_cost
        goes_on = not (may_certify or is_overlong) if is_converging else is_overtaken or is_on_trial
        self.leader = entry if is_converging else turn.leader
        if not goes_on:
            self._end_turn(turn, can_lead=True)
            if may_certify or (is_at_best and was_long and not descent.tests_iterates):
                self._call_probes(descent.outcome(Ending.PAUSED))

    def _give_way(self, turn: _Turn) -> None:
        """Drop this descent. Those that wait go on."""
        self._end_turn(turn, can_lead=False)
        self._drop(turn.entry)
        for each in self.entries.values():
            each.due = each.due if each.descent is None else each.row.due

    def _end_turn(self, turn: _Turn, can_lead: bool) -> None:
        """Decide who leads. A gain outdates the descents that wait."""
        search, entry, leader, self._turn = self.search, turn.entry, self.leader, None
        gain, is_restart = turn.best_f - search.best.f, turn.descent.is_restart
        rate = gain / math.log((search.budget.nfev + 1) / max(turn.call, 1))
        has_gained = self._is_clear(gain)
        # After a turn this long, the leader's rate is of an easier time.
        has_outlasted = search.budget.nfev > max(_PATIENCE * turn.call, turn.call + _LONG_TURN)
        is_faster = (
            leader is None or has_outlasted or rate > entry.row.rate_to_lead * self._leaders_rate
        )
        is_unopposed = leader is entry or (leader is None and is_restart)
        if leader is entry:  # one idle turn does not undo the last
            rate = max(rate, self._leaders_rate / _PATIENCE)
        if is_unopposed or (has_gained and (is_restart or (can_lead and is_faster))):
            self.leader, self._leaders_rate = entry, rate
        for each in self.entries.values():
            if each in (entry, leader) and each.row.again is Again.AFTER_GAIN:
                each.due = max(each.row.due, _PATIENCE * search.budget.gradients)
            may_catch_up = each is self.leader and not (each.descent and each.descent.is_restart)
            if has_gained and each is not entry and not may_catch_up:
                self._drop(each)

    def _drop(self, entry: Entry) -> None:
        entry.descent, self.leader = None, None if self.leader is entry else self.leader

    def _end_descent(self, entry: Entry, descent: Descent, ending: Ending) -> None:
        self._drop(entry)
        self._call_probes(descent.outcome(ending))
        self.last_stage, self.uphill = entry.row.stage, None
        if entry.row.again is not Again.ALWAYS:  # a restart that has gained may be repeated
            entry.spent_at = entry.before.f if descent.is_restart else self.search.best.f
        if descent.is_restart:
            self._compare(entry, descent)
        if ending is Ending.OUTDATED:
            self.start_afresh()
        elif ending is Ending.ANNEALED:
            self.search.findings.note(descent.point.f, cycle_settled=True)

    def _compare(self, entry: Entry, restart: Descent) -> None:
        """The end of a restart with the best point before it."""
        search, before, end = self.search, entry.before, restart.point
        gain, within = before.f - end.f, entry.row.conclusive_within
        if self._is_clear(before.f - search.best.f):
            self.uphill = before.x
        if within is None:
            return
        # Where the kinks of x0 have held every descent, a restart may just return to them.
        has_left_x0 = self._is_clear(abs((self.spent_at("start") or 0.0) - search.best.f))
        self.was_short = restart.steps < _SHORT_DESCENT or not has_left_x0
        has_come_down = restart.first_f - end.f > _COMING_DOWN * abs(gain)
        is_same = abs(gain) <= search.landscape.tolerance(before.f, max(within, self._ftol))
        if has_come_down:
            search.findings.note_restart(before.f, end.f)
        if has_come_down and is_same and not self.was_short:
            search.findings.note(search.best.f, repeated=True)
        if self._is_clear(-gain) and search.findings.agree(before.f, -gain):
            self.uphill = end.x
        if gain > 0 and not (is_same or self._is_clear(gain)):  # the next may well be the same
            entry.spent_at, entry.due = None, entry.row.due

    def _call_probes(self, outcome: Outcome) -> None:
        """Unless they have seen this best point."""
        self.outcome, self.has_just_ended = outcome, True
        for each in self.entries.values():
            has_news = each.spent_at != self.search.best.f or outcome.ending is Ending.STATIONARY
            if each.row.again is Again.AFTER_DESCENT and has_news:
                each.spent_at = None
