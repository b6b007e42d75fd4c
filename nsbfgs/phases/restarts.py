"""Once an iterate sits on many kinks every short step fails, so a restart is a real move.

It begins at a random point. If it comes back to the same f, that is evidence of a minimum.
"""

import math
from typing import NamedTuple

from nsbfgs.base.point import Point, Steps, Vector, norm
from nsbfgs.base.state import stored
from nsbfgs.checks.moves import Request, along_valley, perturbed, with_gradient
from nsbfgs.descent.descent import Descend, Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import TOL
from nsbfgs.phases.runner import SHORT_DESCENT


class _Restart(NamedTuple):
    #: As a fraction of |x - x0|, or if `is_wide` of the size of x.
    distance: float
    #: It ends the run if it comes back within this fraction of `tol`.
    within: float
    is_wide: bool = False


CLOSE = 1e-3
FAR_RETURN = 0.1
_RESTARTS = (
    _Restart(CLOSE, 1e-3),  # it moves little along a flat valley, and so must find the very same f
    _Restart(0.1, FAR_RETURN),
    _Restart(0.1, FAR_RETURN, is_wide=True),
    _Restart(1.0, FAR_RETURN, is_wide=True),
)
#: A wide first step goes only this fraction of the way back, or it would land on the same kinks.
_WIDE_STRIDE = 0.1
#: A restart proves nothing unless it descends this many times as far as it misses the best f by.
_COMING_DOWN = 10


def restart_at(search: Search, point: Point, stride: float = 1.0, gives_up: bool = True) -> Start:
    """Its first step is this fraction of the way back to the best point."""
    scaling = search.landscape.scaling
    way_back = norm((point.x - search.best.x) / (1.0 if scaling is None else scaling))
    return Start(point, is_restart=True, first_step=stride * way_back, may_give_up=gives_up)


@stored
class Restarts:
    """From ever further off. Each is tried again once f is clearly lower."""

    def __init__(self, search: Search, stage: str | None = None, least_within: float = 0.0) -> None:
        self.search = search
        self._stage = stage
        self._least_within = least_within
        self._first_f = search.best.f
        #: The best f before each was last tried.
        self._tried_at = [math.inf] * len(_RESTARTS)
        #: Of the latest: how near it must come back, and the best point before it.
        self._within: float | None = None
        self._before = Point(search.x0, math.inf)
        #: Where it began or ended, if that is a little higher along a valley.
        self._uphill: Vector | None = None
        #: Whether it was too short to prove much.
        self._was_short = True
        #: The lowest f of any descent that is independent of the one that found the best point.
        self._runner_up = math.inf

    def is_due(self) -> bool:
        search = self.search
        is_needed = search.recovers and search.is_feasible and not search.evidence().shows_minimum
        return is_needed and (self._uphill is not None or self._next() is not None)

    def begin(self, descend: Descend, request: Request = with_gradient) -> Steps[Descent | None]:
        """The next restart, or None if none is due."""
        search = self.search
        if request is not with_gradient:  # a direct search follows a valley by itself
            self._uphill = None
        if not self.is_due():
            return None
        if (uphill := self._uphill) is not None:
            self._note_beginning(self._stage, within=None)
            point = yield from along_valley(search, uphill)
            return descend(search, restart_at(search, point, _WIDE_STRIDE))
        k = self._next()
        assert k is not None
        distance, within, is_wide = _RESTARTS[k]
        self._note_beginning(self._stage, within)
        self._tried_at[k] = search.best.f
        point = yield from perturbed(search, distance, is_wide, request)
        # The close one is the likeliest to come back, so until one has, it is patient.
        gives_up = distance != CLOSE or self._has_returned()
        return descend(search, restart_at(search, point, _WIDE_STRIDE if is_wide else 1, gives_up))

    def compare(self, restart: Descent) -> None:
        """Set the end of the latest restart against the best point before it."""
        if not restart.is_restart:
            return
        search = self.search
        before = self._before
        end = restart.point
        gain = before.f - end.f
        self._uphill = before.x if search.is_clear(before.f - search.best.f) else None
        if self._within is None:
            return
        within = self._within * max(search.rule.tol, TOL)
        within = max(within, self._least_within, search.rule.kink_ftol)
        is_same = abs(gain) <= search.landscape.tolerance(before.f, within)
        # Where the kinks of x0 have held every descent, a restart may just return to them.
        has_left_x0 = search.is_clear(abs(self._first_f - search.best.f))
        self._was_short = restart.steps < SHORT_DESCENT or not has_left_x0
        if restart.first_f - end.f > _COMING_DOWN * abs(gain):
            self._runner_up = min(self._runner_up, max(before.f, end.f))
            if is_same and not self._was_short:
                self.conclude()
        if search.is_clear(-gain) and search.findings.agree(before.f, -gain):
            self._uphill = end.x

    def conclude(self) -> None:
        """Note how near the closest restart came back, if that is near enough."""
        if self._has_returned():
            f = self.search.best.f
            self.search.findings.note(f, returned_within=self._runner_up - f)

    def _note_beginning(self, stage: str | None, within: float | None) -> None:
        self._uphill = None
        self._within = within
        self._before = Point(self.search.best.x, self.search.best.f)
        if stage is not None:
            self.search.begin_stage(stage)

    def _next(self) -> int | None:
        needs_wide = self._was_short or not self._has_returned()
        for k, restart in enumerate(_RESTARTS):
            is_untried = self.search.is_clear(self._tried_at[k] - self.search.best.f)
            if is_untried and (needs_wide or not restart.is_wide):
                return k
        return None

    def _has_returned(self) -> bool:
        f = self.search.best.f
        return self.search.findings.agree(f, self._runner_up - f)
