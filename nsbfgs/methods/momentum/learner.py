"""When the momentum method learns a metric, and when it gives one up.

Each round keeps a sample of the jumps of the gradient. With no metric, a small sample shows whether
one would help. If so, short rounds follow that are there to learn it, and later each cycle corrects
it. docs/algorithms.md has the equations.
"""

import math

from nsbfgs.base.point import Vector
from nsbfgs.base.state import stored
from nsbfgs.engine.search import Search
from nsbfgs.methods.momentum import whitening
from nsbfgs.methods.momentum.jumps import Jumps
from nsbfgs.methods.momentum.learnt_metric import LARGEST_FULL, LearntMetric, affordable_rows

#: The jumps of a survey: in the opening, and in a cycle if the metric could become full.
_FEW_JUMPS = 32
_MANY_JUMPS = 200
#: A survey folds a longer jump to this length, and so needs no memory that grows with n.
_FOLDED_LENGTH = 2048
#: It then waits for this many gradients, since it would add up to a tenth to a run's first steps.
_FIRST_SURVEY = 100
#: The jumps of the first fit, their growth from fit to fit, and their limit at large n.
_FIRST_JUMPS = 60
_JUMPS_GROWTH = 4
_USUAL_JUMPS = 100
#: A metric that may become full is fitted to n jumps. This limit keeps the fit cheap.
_MOST_JUMPS = 800
#: A metric is always taken up for the first gain. In a slow run the second is enough. It lies
#: between that of the total variation of a line, about 0.75, and of an image, about 0.4.
_GREAT_GAIN = 3.0
_FAIR_GAIN = 0.6
#: A run is slow while a round lowers f by this fraction of its scale.
_SLOW_ROUND = 1e-3
#: The learning ends when a fit gains less than this. If the first gains less than the second, the
#: survey was wrong.
_SMALL_GAIN = 0.7
_NO_GAIN = 0.2
#: It also ends after this many rounds in a row that did not lower f.
_IDLE_ROUNDS = 3
#: A metric that lets the step grow by this factor must pay within those rounds.
_DRASTIC_GROWTH = 30
#: It has paid once f has decreased half as much as in the round before, or by this fraction of
#: its scale. While the fits do not settle, a round that gives less counts as idle.
_PAYING = 1e-2
#: By this many gradients, the other stages have had a turn.
_FIRST_TURNS = 300
#: After a mistake, the next metric waits until the calls have grown by this factor.
_PATIENCE = 3


@stored
class Learner:
    """It hands a metric on to the other stages, as `search.metric`, once it has paid or settled."""

    def __init__(self, search: Search, has_learnt: bool = False) -> None:
        self._search = search
        self.metric = search.metric if isinstance(search.metric, LearntMetric) else None
        #: Whether the rounds are there to learn; and whether it is too early to judge the metric.
        self.is_learning = self.is_on_trial = self.metric is not None and not has_learnt
        self.was_mistaken = self._is_cycle = False
        #: The idle rounds in a row, and the f by which a metric has paid for itself.
        self._idle_rounds = 0
        self._goal = math.inf
        #: The next metric waits for an f below this, and for this many gradients.
        self._given_up_at = math.inf
        self._due = 0.0
        self.jumps = Jumps(0, 0)

    def begin_round(self, is_cycle: bool) -> None:
        metric = self.metric
        n = self._search.box.size
        self._is_cycle = is_cycle
        is_too_soon = n > _FOLDED_LENGTH and self._search.budget.gradients < _FIRST_SURVEY
        if metric is not None:
            size = metric.shape[1]
            most = _USUAL_JUMPS if size > LARGEST_FULL else min(max(n, _FIRST_JUMPS), _MOST_JUMPS)
            count = min(_FIRST_JUMPS * _JUMPS_GROWTH**metric.fits, most)
            self.jumps = Jumps(affordable_rows(size, count), size)
        elif self._search.metric is None and not is_too_soon:
            count = _MANY_JUMPS if is_cycle and n <= LARGEST_FULL else _FEW_JUMPS
            self.jumps = Jumps(count, min(n, _FOLDED_LENGTH))

    def adopts(self, sizes: Vector, f: float, decrease: float, tolerance: float) -> bool:
        """Take up a metric if the round just ended calls for one. It lowered f by `decrease`.

        An f that is not convex is left to the methods that have a line search.
        """
        jumps = self.jumps.take()
        search = self._search
        self.is_on_trial &= decrease <= tolerance
        is_due = f < self._given_up_at - tolerance and search.budget.gradients >= self._due
        if not (is_due and search.cuts.may_be_convex):
            return False
        gain, uses_cosines = whitening.survey(jumps)
        # Early on, the sizes have yet to take up a fair gain in the plain basis.
        is_slow = self._is_slow(f, decrease)
        is_wanted = is_slow and (uses_cosines or self._is_cycle)
        if gain <= (_FAIR_GAIN if is_wanted else _GREAT_GAIN):
            return False
        self.metric = LearntMetric(sizes.size, uses_cosines)
        self.metric.scale(float(sizes.mean()) if uses_cosines else sizes)
        self.is_learning = True
        self._idle_rounds = 0
        # A run that is not slow may be stuck, or nearly done. Then the other stages go first.
        self.is_on_trial = is_slow or search.budget.gradients >= _FIRST_TURNS
        # The opening's decrease holds the easy part, and so is no fair measure.
        scale = search.landscape.scale_of(f)
        most = math.inf if self._is_cycle else _PAYING * scale
        self._goal = f - min(max(decrease / 2, _SLOW_ROUND * scale), most)
        return True

    def refit(self, f: float, decrease: float, tolerance: float, room: float) -> float:
        """After a round with the metric. Returns how much the step grows, at most by `room`."""
        metric = self.metric
        assert metric is not None
        # Once x has arrived, directions that are still soft may be ones on which f does not depend.
        is_slow = self._is_slow(f, decrease)
        gain, growth = whitening.refit(metric, self.jumps.take(), math.inf if is_slow else room)
        growth = min(growth, room)
        is_settling = gain <= _GREAT_GAIN
        enough = tolerance if is_settling else _PAYING * self._search.landscape.scale_of(f)
        self._idle_rounds = 0 if decrease > enough else self._idle_rounds + 1
        is_first = metric.fits == 0
        is_idle = self._idle_rounds >= _IDLE_ROUNDS
        self.is_on_trial = is_first or is_slow or (self.is_learning and is_settling)
        self.is_learning &= is_first or (gain >= _SMALL_GAIN and not is_idle)
        finds_nothing = is_first and gain < _NO_GAIN
        # So it goes with a maximum of a few curved pieces, whose stiff directions keep turning.
        has_had_time = metric.fits + 1 >= _IDLE_ROUNDS or not self.is_learning
        has_not_paid = metric.growth > _DRASTIC_GROWTH and has_had_time and f > self._goal
        self.was_mistaken = finds_nothing or has_not_paid or (is_idle and not is_settling)
        metric.fits += 1
        metric.growth = metric.growth * growth
        has_settled = is_settling and not self.is_learning
        if (f < self._goal or has_settled) and not self.was_mistaken:
            self._search.metric = metric
        return growth

    def take_back(self, f: float) -> float:
        """Returns the factor by which the step had grown."""
        assert self.metric is not None
        growth = self.metric.growth
        self._given_up_at = f
        self._due = _PATIENCE * self._search.budget.gradients * self.was_mistaken
        self.metric = self._search.metric = None
        self.is_on_trial = not self.was_mistaken  # until steps without it gain, or end the descent
        self.is_learning = self.was_mistaken = False
        return growth

    def _is_slow(self, f: float, decrease: float) -> bool:
        return decrease > _SLOW_ROUND * self._search.landscape.scale_of(f)
