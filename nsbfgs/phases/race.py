"""Among kinks the methods race, and the one that lowers f fastest gets most of the calls.

The *leader* runs. Any other method that suits the problem gets a *turn* whenever the cost of the
run has doubled since its last, and leads if it then lowers f at a higher *rate*: the decrease over
the logarithm of the cost. The cost counts gradients and multiplications, so that a run repeats.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from nsbfgs.base.point import Steps
from nsbfgs.base.state import stored
from nsbfgs.descent.descent import Descent
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import TOL, Ending
from nsbfgs.phases.racer import Facts, Racer, Terms
from nsbfgs.phases.runner import Runner

#: A method is due again when the cost has grown by this factor. The corpus is indifferent from 2
#: to 5, but with 3 a long run on a maximum waits too long for the method that solves it.
_PATIENCE = 2
#: A turn is judged after this fraction of the cost so far, and no sooner than this.
_STRETCH = 1 / 4
_LEAST_STRETCH = 20
#: That of a method which does not lead is this fraction, if it needs no more. 0 costs 2%.
_TRIAL = 1 / 16
#: It is prolonged while its descent converges, until the cost has doubled or grown by this much.
#: With 0, the corpus takes 5% more calls.
_LONGEST_TURN = 2000
#: This many multiplications cost as much as a gradient. They take about a millisecond.
_OPERATIONS_PER_GRADIENT = 3e6


#: A descent that has ended, and how.
Finish: TypeAlias = tuple[Descent, Ending]


@stored
@dataclass(eq=False)
class _Entry:
    """How a method stands in this race."""

    racer: Racer
    runner: Runner | None = None
    #: The cost at the end of its last turn.
    last_turn: float = 0
    #: The best f at which it ran to its end. It runs again only once f is clearly lower.
    ended_at: float = math.inf


@stored
@dataclass(eq=False)
class _Turn:
    entry: _Entry
    runner: Runner
    #: The cost, the calls and the best f at its beginning.
    start: float
    first_call: int
    best_f: float
    #: The cost at which it is next judged, and its own f when it last was.
    end: float
    own_f: float
    had_kinks: bool


@stored
class Race:
    def __init__(self, search: Search, racers: Sequence[Racer]) -> None:
        self._search = search
        self._entries = [_Entry(racer) for racer in racers]
        self._leader: _Entry | None = None
        self._leaders_rate = 0.0
        self._turn: _Turn | None = None
        self._operations = 0
        self._has_own_ended = False

    @property
    def is_over(self) -> bool:
        return self._turn is None and self._next() is None

    @property
    def calls_for_restart(self) -> bool:
        """Whether the first racer has just ended in the lead, and not before the race began."""
        rivals = self._entries[1:]
        has_begun = any(each.last_turn for each in rivals)
        is_to_begin = not has_begun and any(self._due(each) <= self._cost for each in rivals)
        return self._has_own_ended and self._leader is None and not is_to_begin

    @property
    def descents(self) -> list[Descent]:
        return [each.runner.descent for each in self._entries if each.runner is not None]

    def lead_with(self, descent: Descent) -> None:
        """A descent of the first racer. A restart has a turn at once."""
        entry = self._leader = self._entries[0]
        entry.runner = Runner(descent)
        entry.ended_at = math.inf
        entry.last_turn = self._cost
        self._leaders_rate = 0.0
        if descent.is_restart or len(self._entries) == 1:
            self._give_turn(entry, entry.runner, is_leaders=False)

    def finish_own(self, descent: Descent, ending: Ending) -> Finish:
        """Note the end of a descent of the first racer, though it never raced."""
        self._turn = None
        return self._finish(self._entries[0], descent, ending)

    def advance(self) -> Steps[Finish | None]:
        """One iteration, or the beginning of a turn."""
        turn = self._turn
        if turn is None:
            return (yield from self._begin_turn())
        entry = turn.entry
        runner = turn.runner
        descent = turn.runner.descent
        operations = descent.operations
        ending = yield from runner.advance()
        self._operations += max(descent.operations - operations, 0)
        if ending is not None:
            self._end_turn(turn)
            is_level = ending is Ending.STUCK and runner.is_accurate(has_ended=True)
            if ending is Ending.ACCURATE or (is_level and runner.is_convincing):
                runner.note_accuracy(has_ended=True)
            return self._finish(entry, descent, ending)
        if not descent.can_pause:
            return None
        if self._is_spent(turn):
            self._end_turn(turn)
            return self._stop_if_accurate(entry) or self._stop_if_accurate(self._leader)
        return self._stop_if_accurate(entry)

    @property
    def _cost(self) -> float:
        return self._search.budget.gradients + self._operations / _OPERATIONS_PER_GRADIENT

    def _terms(self, entry: _Entry) -> Terms | None:
        return entry.racer.terms(Facts.of(self._search))

    def _due(self, entry: _Entry) -> float:
        """The cost from which it should have a turn. It is infinite if it should have none."""
        search = self._search
        terms = self._terms(entry)
        if terms is None or not search.is_clear(entry.ended_at - search.best.f):
            return math.inf
        if search.evidence().shows_minimum:
            return 0 if entry.racer.proves and search.cuts.can_prove else math.inf
        return max(terms.due, _PATIENCE * entry.last_turn)

    def _next(self) -> _Entry | None:
        """Whoever has been due longest, or else the leader, or else whoever is due soonest."""
        dues = {each: self._due(each) for each in self._entries}
        may_lead = dues.pop(self._leader) < math.inf if self._leader else False
        first = min(dues, key=dues.__getitem__, default=None)
        due = math.inf if first is None else dues[first]
        if may_lead and due > self._cost:
            return self._leader
        return first if due < math.inf else None

    def _begin_turn(self) -> Steps[Finish | None]:
        search = self._search
        entry = self._next()
        assert entry is not None
        name = entry.racer.name
        is_new = entry.runner is None
        if name is not None and (is_new or name != search.stage_name):
            search.begin_stage(name)
        runner = entry.runner = entry.runner or Runner((yield from entry.racer.begin(search)))
        if is_new and (ending := runner.descent.starts_at_minimum()):
            return self._finish(entry, runner.descent, ending)
        self._give_turn(entry, runner, is_leaders=entry is self._leader)
        return None

    def _give_turn(self, entry: _Entry, runner: Runner, is_leaders: bool) -> None:
        search = self._search
        terms = self._terms(entry)
        length = (
            self._stretch if is_leaders or terms is None else max(terms.turn, _TRIAL * self._cost)
        )
        self._turn = _Turn(
            entry,
            runner,
            start=self._cost,
            first_call=search.budget.nfev,
            best_f=search.best.f,
            end=self._cost + length if len(self._entries) > 1 else math.inf,
            own_f=runner.descent.point.f,
            had_kinks=search.landscape.kinked,
        )

    @property
    def _stretch(self) -> float:
        return max(_STRETCH * self._cost, _LEAST_STRETCH)

    def _is_spent(self, turn: _Turn) -> bool:
        """Or else, if it has run its length, it is prolonged."""
        if self._terms(turn.entry) is None:
            return True
        if self._cost < turn.end:
            return False
        if self._search.landscape.kinked and not turn.had_kinks:  # rivals have been waiting for one
            return True
        f = turn.runner.descent.point.f
        has_time = self._cost - turn.start < max(turn.start, _LONGEST_TURN)
        if not (has_time and f < turn.own_f and turn.runner.is_converging):
            return True
        turn.end = self._cost + max(_STRETCH * (self._cost - turn.start), _LEAST_STRETCH)
        turn.own_f = f
        return False

    def _end_turn(self, turn: _Turn) -> None:
        """Decide who leads."""
        search = self._search
        entry = turn.entry
        rate = self._rate(turn)
        terms = self._terms(entry)
        self._turn = None
        entry.last_turn = self._cost
        has_gained = search.is_clear(turn.best_f - search.best.f)
        if terms is None or (entry is self._leader and not (has_gained or turn.runner.is_patient)):
            self._retire(entry)
        elif entry is self._leader:
            self._leaders_rate = rate
        else:
            is_faster = rate > self._leaders_rate or turn.runner.is_converging
            if self._leader is None or (is_faster and has_gained):
                self._leader = entry
                self._leaders_rate = rate
        for each in self._entries:
            if (
                each is not self._leader
                and each.runner is not None
                and self._is_outdated(each.runner)
            ):
                each.runner = None

    def _rate(self, turn: _Turn) -> float:
        """Over the later half of the turn, since a fresh method gains a little with ease."""
        search = self._search
        halfway_f = search.progress.f_at((turn.first_call + search.budget.nfev) / 2)
        gain = min(halfway_f, turn.best_f) - search.best.f
        return gain / math.log((2 * self._cost + 1) / (turn.start + self._cost))

    def _is_outdated(self, runner: Runner) -> bool:
        """Then a new descent from the best point is the better use of its next turn."""
        return self._search.is_clear(runner.lag) and not runner.is_patient

    def _stop_if_accurate(self, entry: _Entry | None) -> Finish | None:
        """A level f may be a plateau, which a method that has yet to run could leave."""
        if entry is None or entry.runner is None:
            return None
        runner = entry.runner
        # One that may jam shows nothing by stopping early. It does so only to heed a loose `tol`.
        has_sure_rival = len(self._entries) > 1 and self._search.exact_gradient
        if runner.descent.may_jam and (has_sure_rival or self._search.rule.tol <= TOL):
            return None
        if not runner.is_accurate():
            return None
        untried = (each for each in self._entries if each is not entry and not each.last_turn)
        if any(self._due(each) <= self._cost for each in untried) and not runner.is_converging:
            return None
        self._turn = None
        if runner.is_convincing:
            runner.note_accuracy()
        return self._finish(entry, runner.descent, Ending.ACCURATE)

    def _finish(self, entry: _Entry, descent: Descent, ending: Ending) -> Finish:
        self._retire(entry)
        self._has_own_ended = entry is self._entries[0]
        return descent, ending

    def _retire(self, entry: _Entry) -> None:
        entry.runner = None
        entry.ended_at = self._search.best.f
        entry.last_turn = self._cost
        if self._leader is entry:
            self._leader = None
