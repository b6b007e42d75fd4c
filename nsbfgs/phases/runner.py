"""A descent in the race, and what its own progress shows."""

import math

from nsbfgs.base.point import Steps
from nsbfgs.base.state import stored
from nsbfgs.descent.descent import Descent
from nsbfgs.engine.progress import LAST_PART, Progress
from nsbfgs.engine.stopping import Ending

#: It converges if its gain has shrunk to this fraction, from one of these parts of its calls to the
#: next. Steps that zigzag among oblique kinks give over 1/2. With 0.1 or 0.6, runs end later.
_CONVERGING = 1 / 3
_PARTS = 1 / 2, 3 / 4
#: A level f shows nothing over fewer gradients than this, unless the descent has ended.
_LEAST_LEVEL = 300
#: Nor does a descent of fewer steps.
SHORT_DESCENT = 30


@stored
class Runner:
    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self._gradients = 0.0
        self._progress = Progress()
        self._progress.mark(0, descent.point.f)

    def advance(self) -> Steps[Ending | None]:
        descent = self.descent
        budget = descent.search.budget
        before = budget.gradients
        ending = yield from descent.advance()
        self._gradients += budget.gradients - before
        self._progress.mark(self._gradients, descent.point.f)
        return ending

    @property
    def lag(self) -> float:
        return self.descent.point.f - self.descent.search.best.f

    @property
    def is_patient(self) -> bool:
        """Whether it is worth keeping while it gains nothing on the best point."""
        return self.descent.follows_best or self.descent.is_restart

    @property
    def is_converging(self) -> bool:
        """Whether it will soon end, and would lose its work in a pause."""
        if self.descent.follows_best:
            return False
        is_in_reach = self.lag < self._gain_after(1 / 2) or not self.descent.search.is_clear(
            self.lag
        )
        return self.descent.is_learning or (is_in_reach and any(map(self._dwindles, _PARTS)))

    def left_to_gain(self, has_ended: bool = False) -> float:
        """The method's estimate. If it has none, what the last part of its calls has gained."""
        estimate = self.descent.left_to_gain
        if estimate is not None:
            return estimate
        if self.descent.steps < SHORT_DESCENT:
            return math.inf
        window = max(LAST_PART * self._gradients, 0 if has_ended else _LEAST_LEVEL)
        return self._progress.f_at(self._gradients - window) - self.descent.point.f

    def is_accurate(self, has_ended: bool = False) -> bool:
        """The one place where `tol` is set against what is left to gain."""
        search = self.descent.search
        tol = search.rule.tol
        if not tol or search.cuts.can_prove or self.descent.is_smooth:
            return False
        # Short steps along the edge of the domain of f would feign a minimum.
        is_at_edge = search.last_undefined > (1 - LAST_PART) * search.budget.nfev
        tolerance = search.landscape.tolerance(search.best.f, tol)
        return self.left_to_gain(has_ended) <= tolerance and not is_at_edge

    @property
    def is_convincing(self) -> bool:
        """Whether a level f is evidence: at the best point, from a method that does not jam."""
        search = self.descent.search
        is_at_best = self.lag <= search.landscape.tolerance(search.best.f, search.rule.tol)
        return is_at_best and search.exact_gradient and not self.descent.may_jam

    def note_accuracy(self, has_ended: bool = False) -> None:
        findings = self.descent.search.findings
        findings.note(self.descent.point.f, left_to_gain=self.left_to_gain(has_ended))

    def _gain_after(self, part: float) -> float:
        return self._progress.f_at(part * self._gradients) - self.descent.point.f

    def _dwindles(self, part: float) -> bool:
        later = self._gain_after(part)
        return later < _CONVERGING * (self._gain_after(part * part) - later)
