"""A constrained run makes one attempt after another. Every call passes through the domain."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from nsbfgs.base.point import IfLower, Point, Request, Steps, ValueOnly, Vector, relay, x_of
from nsbfgs.base.state import stored
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.descent.descent import Descent
from nsbfgs.phases.restarts import Restarts


class Attempt(NamedTuple):
    #: Does all of a check's work, or begins a descent and returns it.
    begin: Callable[["ConstrainedPhases"], Steps[Descent | None]]
    applies: Callable[["ConstrainedPhases"], bool]
    #: What `result.stages` calls it, if it is a descent.
    stage: str | None = None
    most_runs: float = 1


@stored
class ConstrainedPhases:
    """The first attempt that applies runs. It is sent `Evaluation`s, perhaps at a moved x."""

    #: The start sets this.
    restarts: Restarts

    def __init__(self, search: ConstrainedSearch, attempts: Sequence[Attempt]) -> None:
        self.search = search
        self._attempts = attempts
        self._runs = [0] * len(attempts)
        self._descent: Descent | None = None
        #: Where the first descent is to begin.
        self.first_point: Point | None = None
        self.has_descended = False
        self.has_ended = False

    @property
    def is_open(self) -> bool:
        return not self.search.evidence().shows_minimum

    def learnt(self) -> dict[str, Any]:
        return self.search.estimates() | ({} if self._descent is None else self._descent.learnt())

    def advance(self) -> Steps[None]:
        return relay(self._begin() if self._descent is None else self._descend(), self._answer)

    def _begin(self) -> Steps[None]:
        for k, attempt in enumerate(self._attempts):
            if self._runs[k] < attempt.most_runs and attempt.applies(self):
                self._runs[k] += 1
                if attempt.stage is not None:
                    self.search.begin_stage(attempt.stage)
                self._descent = yield from attempt.begin(self)
                return
        self.restarts.conclude()
        self.has_ended = True

    def _descend(self) -> Steps[None]:
        assert self._descent is not None
        if (yield from self._descent.advance()) is not None:
            self.restarts.compare(self._descent)
            self._descent = None
            self.has_descended = True

    def _answer(self, request: Request) -> Steps[Point]:
        domain = self.search.domain
        x = x_of(request) if domain is None else domain.admitted(x_of(request))
        point = yield from self._evaluate(request, x)
        if domain is None or not domain.suspects(point, self.search.iterate):
            return point
        domain.stay_inside()
        moved = domain.admitted(x)
        is_new = moved is not x or domain.base_for_differences(x) is not x
        inside = (yield from self._evaluate(request, moved)) if is_new else point
        return inside if domain.confirms(point, inside, self.search.iterate) else point

    def _evaluate(self, request: Request, x: Vector) -> Steps[Evaluation]:
        search = self.search
        level = request.f if isinstance(request, IfLower) else math.inf
        search.asked = x
        if isinstance(request, ValueOnly) or search.exact_gradient:
            point = yield ValueOnly(x) if isinstance(request, ValueOnly) else x
        else:
            point = yield from self._by_differences(x, level)
        found = Evaluation(point, search.system.values(x))
        if search.system.maxcv(found.values) == math.inf:
            return Evaluation(Point(x, math.inf), found.values)
        if search.best.x is x and found.has_gradient:
            search.best = found
        return found

    def _by_differences(self, x: Vector, level: float) -> Steps[Point]:
        """With a gradient if f is at most `level`. On a strict limit, that is taken further in."""
        domain = self.search.domain
        base = x if domain is None else domain.base_for_differences(x)
        if base is x:
            return (yield IfLower(x, level))
        point = yield ValueOnly(x)
        if point.f == math.inf or point.f > level:
            return point
        beside = yield base
        return Point(x, point.f if beside.f < math.inf else math.inf, beside.g, beside.g_norm)
