"""The phases of a plan, run in the split variables. All that they report is in x."""

from collections import deque
from typing import Any

import numpy as np

from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Derived, Request, Steps, moved_request, x_of
from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.checks.certificate import StationarityTest
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.search import Search, Stop, WarmStart
from nsbfgs.engine.stopping import FTOL
from nsbfgs.l1.split import Split
from nsbfgs.phases.phases import Phases, Plan
from nsbfgs.phases.subproblem import Subproblem, nested_search

#: Variables within these fractions of the largest are tried at zero.
_ALL_BUT_ZERO = 1e-5, 1e-10


def phases_for(search: Search, plan: Plan) -> "Phases | GivenPenalty":
    return Phases(search, plan) if search.l1 is None else GivenPenalty(search, plan, search.l1)


@stored
class SplitPhases:
    def __init__(self, search: Search, plan: Plan, penalty: L1Penalty) -> None:
        self._search = search
        self._split = split = Split(penalty, search.box)
        x0 = split.parts(search.x0)
        landscape = Landscape(x0, split.box, search.landscape.seed)
        if search.landscape.scaling is not None:
            landscape.note_scaling(split.sizes(search.landscape.scaling))
        self.inner = inner = nested_search(search, x0, split.box, landscape)
        inner.unknowns = search.unknowns
        inner.is_penalized = search.is_penalized
        inner.polytope = search.polytope and split.rows(search.polytope)
        self._model = _JoinedModel(search, inner, split)
        best = search.best
        warm = search.warm_start
        search.warm_start = None
        z = split.parts(best.x if warm is None else warm.x)
        inner.warm_start = WarmStart(z)
        self._subproblem = Subproblem(search.budget, inner, Phases(inner, plan), self)
        earlier = [each for each in search.cuts.calls if each.is_finite]
        inner.cuts.calls = deque(split.point(each, split.parts(each.x)) for each in earlier)
        if warm is None and best.has_gradient:
            self._subproblem.knows(split.point(best, z))
        origin = search.landscape.origin
        if origin.is_finite:
            landscape.note_start(split.point(origin, split.parts(origin.x)), inner.best)
        #: The verdict in the split variables, once there is one.
        self.reason: Reason | None = None

    @property
    def has_ended(self) -> bool:
        return self.reason is not None

    @property
    def is_among_kinks(self) -> bool:
        return self.inner.landscape.kinked

    def learnt(self) -> dict[str, Any]:
        """Nothing, since it would not fit the variables of a run that splits others."""
        return {}

    def advance(self) -> Steps[None]:
        self.reason = yield from self._subproblem.advance()

    def evaluate(self, request: Request) -> Steps[Derived]:
        search = self._search
        inner = self.inner
        split = self._split
        if inner.stage_name not in (None, search.stage_name):
            search.begin_stage(inner.stage_name)
        z = x_of(request)
        self._match_landscapes()
        source = yield moved_request(request, split.joined(z), split.overlap(z))
        if not search.landscape.origin.is_finite:
            search.begin_at(source)
        self._match_landscapes()
        return split.point(source, z)

    def _match_landscapes(self) -> None:
        """Differences are taken in x, and the checks run in the split variables."""
        ours = self._search.landscape
        theirs = self.inner.landscape
        theirs.exchange_with(ours)
        if self._search.exact_gradient:
            return
        if theirs.scaling is None:
            theirs.note_least_sizes(self._split.sizes(ours.least_sizes()))
        else:
            ours.note_least_sizes(theirs.scaling[: self._search.box.size])

    def accept(self, point: Derived) -> None:
        self._search.accept(point.source, self.inner.model and self._model)

    def conclude(self) -> Steps[None]:
        """What was seen in the split variables holds in x too, if the penalty is that of f."""
        search = self._search
        inner = self.inner
        yield from self._round_to_zero()
        search.findings.note(inner.best.f, **inner.findings.noted(inner.best.f)._asdict())
        if not inner.cuts.may_be_convex:
            search.cuts.refute()
        if search.exact_gradient and search.best.has_gradient:
            StationarityTest(search).test_alone(search.best)

    def _round_to_zero(self) -> Steps[None]:
        """Means of iterates, and rounding, leave some variables just beside zero."""
        search = self._search
        for fraction in _ALL_BUT_ZERO:
            best = search.best
            is_slight = self._split.is_split & (abs(best.x) <= fraction * abs(best.x).max())
            if best.x[is_slight].any():
                point = yield np.where(is_slight, 0.0, best.x)
                if point.f - best.f <= search.landscape.tolerance(best.f, FTOL):
                    search.best = point


@stored
class GivenPenalty(SplitPhases):
    """The penalty is exact, so the cuts and the faults of the split variables are the run's."""

    def __init__(self, search: Search, plan: Plan, penalty: L1Penalty) -> None:
        super().__init__(search, plan, penalty)
        self.inner.cuts.gaptol = search.cuts.gaptol

    def advance(self) -> Steps[None]:
        inner = self.inner
        yield from super().advance()
        if inner.mean is not None:
            self._offer(inner.mean)
            inner.mean = None
        if self.reason is None:
            return
        if inner.best.has_gradient and inner.cuts.may_be_convex:
            mean = self._search.mean
            self._offer(inner.cuts.plane or Plane.of(inner.best))
            self._search.mean = mean or self._search.mean
        if self.reason not in (Reason.CERTIFIED, Reason.STALLED):
            raise Stop(self.reason)
        yield from self.conclude()

    def _offer(self, plane: Plane) -> None:
        if not self.inner.cuts.may_be_convex:
            self._search.cuts.refute()
        self._search.offer_cut(self._split.joined_plane(plane))


@stored
class _JoinedModel:
    def __init__(self, search: Search, inner: Search, split: Split) -> None:
        self._search = search
        self._inner = inner
        self._split = split

    def inverse(self) -> InverseHessian | None:
        model = self._inner.model
        if model is None:
            return None
        return self._split.joined_inverse(model.inverse(), self._search.best.x)
