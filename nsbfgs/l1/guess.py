"""Find an L1 penalty that is written inside f, and go on in the split variables.

The split is exact for any weights, but its gradient at a zero rests on them. So its verdict counts
only once the penalty has been measured again, at the zeros of the answer.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.point import Steps
from nsbfgs.base.state import stored
from nsbfgs.engine.search import Search, WarmStart
from nsbfgs.l1.phases import SplitPhases
from nsbfgs.l1.probes import Probes
from nsbfgs.phases.phases import Phases, Plan

#: A variable is near zero within this fraction of the largest.
_NEAR_ZERO = 1e-3
#: On a smaller fraction of the variables, kinks at zero are more often an accident than a penalty.
_FEWEST_PENALIZED = 0.05
#: The next look waits until the calls have grown by this factor: while none is found, and after.
_PATIENCE = 4
_PATIENCE_IF_FOUND = 1.5
#: Weights that have been wrong this often at an end are not those of a penalty.
_MOST_ENDS = 4
#: A loss with kinks of its own in more variables than this needs momentum, whose metric the split's
#: bounds defeat. So there a split is given up if it is still among kinks after so many calls.
_LARGEST_KINKED = 1000
_MOST_KINKED_CALLS = 1000


@stored
class GuessedPenalty:
    def __init__(self, search: Search, plan: Plan) -> None:
        self._search = search
        self._plan = plan
        self._phases: Phases | SplitPhases = Phases(search, plan)
        self._penalty: L1Penalty | None = None
        self._is_measured = np.zeros(search.box.size, bool)
        is_sparse = 0 < np.count_nonzero(search.x0) < search.box.size
        #: It may be the answer for another weight, from which every step would meet the kinks.
        self._is_sparse_start = is_sparse and plan.check_start is not None
        self._next_look = 0.0
        self._ends = 0
        self._split_at = math.inf
        self._has_given_up = self.has_ended = False

    def learnt(self) -> dict[str, Any]:
        return self._phases.learnt()

    def advance(self) -> Steps[None]:
        search = self._search
        if self._phases.has_ended:
            return self._end()
        if self._is_sparse_start and search.best.has_gradient:
            self._is_sparse_start = False
            return self._look_at(search.best.x == 0)
        is_due = self._phases.is_among_kinks and search.budget.nfev >= self._next_look
        return self._look() if is_due and not self._has_given_up else self._phases.advance()

    def _look(self) -> Steps[None]:
        """At the variables that have met zero. Until a penalty shows, those may be too few."""
        search = self._search
        is_promising = self._penalty is not None or not self._next_look
        chosen = self._near_zero()
        if is_promising:
            chosen |= np.sign(search.best.x) * search.x0 <= 0
        if is_promising or chosen.mean() >= _FEWEST_PENALIZED:
            yield from self._look_at(chosen)
        patience = _PATIENCE if self._penalty is None else _PATIENCE_IF_FOUND
        self._next_look = patience * search.budget.nfev
        has_lasted = search.budget.nfev - self._split_at > _MOST_KINKED_CALLS
        if has_lasted and search.box.size > _LARGEST_KINKED and not self._phases.has_ended:
            self._give_up()

    def _give_up(self) -> None:
        self._has_given_up = True
        self._search.warm_start = WarmStart(self._search.best.x)
        self._phases = Phases(self._search, self._plan)

    def _look_at(self, wanted: NDArray[np.bool_]) -> Steps[None]:
        chosen = wanted & self._search.box.surrounds_zero & ~self._is_measured
        if chosen.any():
            yield from self._measure(chosen, is_thorough=False)

    def _end(self) -> Steps[None]:
        """The run ends, unless other phases take over."""
        phases = self._phases
        self._ends += 1
        if isinstance(phases, Phases):
            if phases.is_among_kinks and not self._has_given_up:
                yield from self._look()
        elif not (yield from self._concludes(phases)) and (
            self._phases is phases or self._ends >= _MOST_ENDS
        ):
            self._give_up()
        self.has_ended = self._phases is phases

    def _concludes(self, phases: SplitPhases) -> Steps[bool]:
        """Whether its evidence holds in x. It lapses if a probe has come upon a lower f."""
        if not (phases.inner.evidence().shows_minimum and (yield from self._is_confirmed())):
            return False
        yield from phases.conclude()
        return self._search.evidence().shows_minimum

    def _is_confirmed(self) -> Steps[bool]:
        zeros = self._near_zero() & ((self._search.best.x == 0) | ~self._is_measured)
        zeros &= self._search.box.surrounds_zero
        return not zeros.any() or (yield from self._measure(zeros, is_thorough=True))

    def _measure(self, chosen: NDArray[np.bool_], is_thorough: bool) -> Steps[bool]:
        """Whether the penalty is as was thought. If it is another, a new split begins."""
        probes = Probes(self._search, chosen)
        found = yield from probes.penalty(is_thorough)
        if found is None:
            return False
        thought = self._penalty
        if thought is None and (found.weights > 0).mean() < _FEWEST_PENALIZED:
            self._is_measured |= chosen & (found.weights == 0)
            return False
        if thought is None:
            # Too low a weight only leaves a kink, where too high a one would be concave.
            least = np.flatnonzero(chosen)[found.weights[chosen].argmin()]
            thought = L1Penalty(*(each[least] * ~self._is_measured for each in found))
        self._is_measured |= chosen
        is_same = (abs(np.subtract(found, thought)) <= 2 * probes.errors)[:, chosen].all()
        if is_same and self._penalty is not None:
            return True
        self._search.findings.forget()
        self._penalty = L1Penalty(*np.where(chosen, found, thought))
        self._phases = SplitPhases(self._search, self._plan, self._penalty)
        self._split_at = self._search.budget.nfev
        return False

    def _near_zero(self) -> NDArray[np.bool_]:
        x = abs(self._search.best.x)
        return x <= _NEAR_ZERO * np.maximum(x.max(), abs(self._search.x0))
