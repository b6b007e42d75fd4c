"""One rule chooses what runs next, from a table of descents, probes and restarts.

Of the rows that apply, the one that is due first runs. The descent that lowers f fastest is the
*leader*, and runs whenever no other row is due. Its *rate* is the decrease of the best f over the
logarithm of the calls: the decrease itself dwindles, which would favour whatever ran earlier.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nsbfgs.base.point import Point, Steps, Vector
from nsbfgs.base.state import stored
from nsbfgs.descent.descent import Descent
from nsbfgs.descent.stopping import Ending, Outcome, StoppingRule
from nsbfgs.engine.search import Search

#: A descent that has had its turn is due again when the calls have grown by this factor.
_PATIENCE = 4
#: One that is behind the best point goes on while it gains this many times what it lacks.
_CATCHING_UP = 2
#: The probes follow a turn of this many gradients too, since they add little to its cost.
_LONG_TURN = 400
#: A gain is set against ftol for each gradient of the run, and for at least this many.
_LEAST_GRADIENTS = 100
#: A restart of fewer steps proves little, and costs little to repeat from further off.
_SHORT_DESCENT = 30
#: A close restart has found the very same f if it is within ftol for this many steps.
_SAME_STEPS = 10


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
    again: Again
    #: The gradients of the run from which it is due. Before that it runs only for want of another.
    due: float = 0
    #: The method that `result.stages` names, if any.
    stage: str | None = None
    #: The fraction of the leader's rate with which it takes the lead.
    rate_to_lead: float = 1.0
    #: Whether it belongs to the method as published, and so runs with `recovery=False`.
    is_essential: bool = False
    #: Whether it restarts so close to the best point that only the very same f confirms that.
    is_close: bool = False
    #: Whether its restarts owe nothing to the earlier descents, so that they can confirm them.
    is_independent: bool = True


@stored
@dataclass(eq=False)
class Entry:
    """How a row stands in this run."""

    row: Row
    due: float
    runs: int = 0
    #: The best f at which it ran to its end, or None if it may run.
    spent_at: float | None = None
    descent: Descent | None = None
    #: The best point when that descent began.
    before: Point | None = None


@stored
class Schedule:
    def __init__(self, search: Search, table: Sequence[Row], rule: StoppingRule) -> None:
        self.search, self.rule = search, rule
        search.findings.ftol, search.findings.absolute_ftol = rule.ftol, rule.absolute_ftol
        self.entries = {
            row.name: Entry(row, row.due) for row in table if row.is_essential or search.recovers
        }
        self.leader: Entry | None = None
        self._rate = 0.0
        #: The descent whose turn it is, the calls and the best f when that began, and the
        #: descent's own f at its last pause.
        self._active: Entry | None = None
        self._turn_call, self._turn_f, self._paused_f = 0, math.inf, math.inf
        #: Where the first descent is to begin.
        self.first_point: Point | None = None
        #: How the latest descent ended, unless what it found has since been outdated.
        self.outcome: Outcome | None = None
        #: Whether no descent has run since then, and the row of the last that came to its end.
        self.has_just_ended = False
        self.last_row: Row | None = None
        #: The best x from before the latest descent, if that was a restart and has gained.
        self.behind: Vector | None = None
        #: Whether the latest restart was too short to prove much.
        self.was_short = True

    def steps(self, at_rest: Callable[[], None] | None) -> Steps[None]:
        while True:
            if at_rest is not None:
                at_rest()
            if self._active is not None:
                ending = yield from self._active.descent.advance()
                if ending is not None:
                    self._judge(self._active, ending)
                continue
            entry = self._choose()
            if entry is None:
                return
            yield from self._begin_turn(entry)

    @property
    def is_conclusive(self) -> bool:
        """Whether the evidence is so good that a further descent would be a waste."""
        evidence = self.search.evidence()
        is_confirmed = evidence.warm_cycle or evidence.repeated
        is_minimum = evidence.fault is None and (evidence.is_local_proof or is_confirmed)
        return is_minimum and self.outcome is not None

    def start_afresh(self) -> None:
        """What is known of f has changed, so the descents so far say nothing."""
        self.leader, self.outcome, self.has_just_ended = None, None, False
        for entry in self.entries.values():
            entry.due, entry.descent = entry.row.due, None
            if entry.row.is_essential and entry.row.again is Again.AFTER_GAIN:
                entry.spent_at = None

    def _choose(self) -> Entry | None:
        now = self.search.budget.gradients
        ready = [each for each in self.entries.values() if self._is_ready(each)]
        rivals = [each for each in ready if each is not self.leader]
        first = min(rivals, key=lambda each: each.due, default=None)
        is_due = first is not None and first.due <= now
        return self.leader if self.leader in ready and not is_due else first

    def _is_ready(self, entry: Entry) -> bool:
        if entry is self.leader:
            return not self.is_conclusive
        is_renewed = entry.spent_at is None or (
            entry.row.again is Again.AFTER_GAIN
            and self._is_clear_gain(entry.spent_at - self.search.best.f)
        )
        return is_renewed and entry.row.applies(self)

    def _is_clear_gain(self, decrease: float) -> bool:
        search = self.search
        relative = self.rule.ftol * max(search.budget.gradients, _LEAST_GRADIENTS)
        return decrease > search.landscape.tolerance(search.best.f, relative)

    def _begin_turn(self, entry: Entry) -> Steps[None]:
        search, row = self.search, entry.row
        call, before, is_new = search.budget.nfev, search.best, entry.descent is None
        if row.stage is not None and (is_new or row.stage != search.stage_name):
            search.begin_stage(row.stage)
        if is_new:
            entry.runs += 1
            entry.descent = yield from row.begin(self)
        descent = entry.descent
        if descent is None:
            entry.spent_at = None if row.again is Again.ALWAYS else search.best.f
            return
        self._active, self.has_just_ended = entry, False
        self._turn_call, self._turn_f, self._paused_f = call, before.f, descent.point.f
        if not is_new:
            return
        entry.before = Point(before.x, before.f)
        ending = descent.starts_at_minimum()
        if ending is not None:
            self._judge(entry, ending)

    def _judge(self, entry: Entry, ending: Ending) -> None:
        """At a pause, the turn goes on if the descent is catching up, or promises well."""
        search, descent = self.search, entry.descent
        last_f, f = self._paused_f, descent.point.f
        self._paused_f, lag = f, f - search.best.f
        is_behind = last_f > self._turn_f and self._is_clear_gain(lag) and not descent.is_restart
        is_catching_up = last_f - f > _CATCHING_UP * lag
        is_on_trial = descent.is_young and self.leader not in (None, entry)
        if ending is Ending.PAUSED and (is_catching_up if is_behind else is_on_trial):
            return
        if ending is Ending.PAUSED and descent.is_converging and not self._is_clear_gain(lag):
            self.leader = entry
            return
        self._end_turn(entry, can_lead=ending is Ending.PAUSED)
        if ending is not Ending.PAUSED:
            self._end_descent(entry, ending)
        elif is_behind:
            self._drop(entry)
            for each in self.entries.values():  # the one that overtook it goes on
                each.due = each.due if each.descent is None else each.row.due
        elif (
            search.budget.nfev - self._turn_call >= _LONG_TURN * search.budget.gradient_cost
            and not self._is_clear_gain(lag)
        ):
            self._report(descent.outcome(ending))

    def _end_turn(self, entry: Entry, can_lead: bool) -> None:
        """Decide who leads. A gain outdates the descents that wait."""
        search, leader, self._active = self.search, self.leader, None
        gain = self._turn_f - search.best.f
        rate = gain / math.log((search.budget.nfev + 1) / max(self._turn_call, 1))
        has_gained = self._is_clear_gain(gain)
        is_faster = can_lead and (leader is None or rate > entry.row.rate_to_lead * self._rate)
        is_unopposed = leader is entry or (leader is None and entry.descent.is_restart)
        if is_unopposed or (has_gained and (is_faster or entry.descent.is_restart)):
            self.leader, self._rate = entry, rate
        for each in self.entries.values():
            if each in (entry, leader) and each.row.again is Again.AFTER_GAIN:
                each.due = max(each.row.due, _PATIENCE * search.budget.gradients)
            is_outdated = each is not self.leader or (each.descent and each.descent.is_restart)
            if has_gained and each is not entry and is_outdated:
                self._drop(each)

    def _drop(self, entry: Entry) -> None:
        entry.descent, self.leader = None, None if self.leader is entry else self.leader

    def _end_descent(self, entry: Entry, ending: Ending) -> None:
        search, descent = self.search, entry.descent
        self._drop(entry)
        self._report(descent.outcome(ending))
        self.last_row = entry.row
        before, self.behind = entry.before, None
        if entry.row.again is not Again.ALWAYS:
            entry.spent_at = before.f if descent.is_restart else search.best.f
        if descent.is_restart and entry.row.is_independent:
            search.findings.note_restart(before.f, descent.point.f)
            self.was_short, difference = (
                descent.steps < _SHORT_DESCENT,
                abs(descent.point.f - before.f),
            )
            very_same = search.landscape.tolerance(before.f, _SAME_STEPS * self.rule.ftol)
            is_same = (
                difference <= very_same
                if entry.row.is_close
                else not self._is_clear_gain(difference)
            )
            if is_same and not self.was_short:
                search.findings.note(before.f, repeated=True)
        if descent.is_restart and self._is_clear_gain(before.f - search.best.f):
            self.behind = before.x
        elif entry.row.is_close and search.findings.agree(before.f, descent.point.f - before.f):
            self.behind = (
                descent.point.x if self._is_clear_gain(descent.point.f - before.f) else None
            )
        if ending is Ending.OUTDATED:
            self.start_afresh()
        elif ending is Ending.COOLED:
            search.findings.note(descent.point.f, warm_cycle=True)

    def _report(self, outcome: Outcome) -> None:
        """Call the probes, unless they have seen this best point."""
        self.outcome, self.has_just_ended = outcome, True
        for each in self.entries.values():
            has_news = each.spent_at != self.search.best.f or outcome.ending is Ending.STATIONARY
            if each.row.again is Again.AFTER_DESCENT and has_news:
                each.spent_at = None
