"""Whether SQP still makes progress. The weights of its merit change, so no value need decrease."""

import math

from nsbfgs.base.state import stored
from nsbfgs.constraints.merit import MeritSearch, Taken
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation

#: The most steps in a row that gain only by chance.
_MOST_IDLE_STEPS = 3
#: The most steps whose rows conflict, while the violation does not halve.
_MOST_CONFLICTS = 20
#: The most times that a matrix which has failed is replaced.
_MOST_FAILURES = 5


@stored
class MeritProgress:
    def __init__(
        self, search: ConstrainedSearch, start: Evaluation, window: int, relative: float
    ) -> None:
        """Over a window of steps, the merit must decrease by this fraction of the scale of f."""
        self._search = search
        self._window = window
        self._relative = relative
        #: The iterates at which the window began, and at which the matrix last failed.
        self._window_start = start
        self._failed_at: Evaluation | None = None
        self._steps = self._idle_steps = self._failures = self._conflicts = 0
        self._least_violation = math.inf

    def after_step(self, line: MeritSearch, taken: Taken) -> None:
        point = taken.end.point
        self._steps += 1
        self._idle_steps = self._idle_steps + 1 if taken.decrease <= line.chance else 0
        if self._steps % self._window == 0:
            if not self._has_gained(line, self._window_start, point):
                self._idle_steps = _MOST_IDLE_STEPS
            self._window_start = point
        self._conflicts += line.direction.conflicts
        violation = self._search.system.maxcv(point.values)
        if violation < self._least_violation / 2:
            self._conflicts = 0
            self._least_violation = violation

    def after_failure(self, line: MeritSearch) -> bool:
        """Whether a new matrix is worth trying: the last one gained, or was the first."""
        point = line.start.point
        last = self._failed_at
        self._idle_steps = 0
        self._failed_at = point
        self._failures += 1
        has_gained = last is None or self._has_gained(line, last, point)
        return has_gained and self._failures <= _MOST_FAILURES

    def forgive(self) -> None:
        """Something other than the matrix was at fault, and has been put right."""
        self._idle_steps = 0
        self._failed_at = None

    @property
    def is_idle(self) -> bool:
        return self._idle_steps >= _MOST_IDLE_STEPS

    @property
    def blames_matrix(self) -> bool:
        """For conflicts. In a poor metric, independent rows look parallel."""
        return self._conflicts == _MOST_CONFLICTS // 2

    @property
    def is_blocked(self) -> bool:
        return self._conflicts > _MOST_CONFLICTS

    def _has_gained(self, line: MeritSearch, before: Evaluation, after: Evaluation) -> bool:
        """By today's weights, since weights that change can lead round in a circle."""
        tolerance = self._search.landscape.tolerance(after.f, self._relative) + line.chance
        return line.merit_of(before) - line.merit_of(after) > tolerance
