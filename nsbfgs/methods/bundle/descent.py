"""The iteration of the proximal bundle method.

The planes propose a trial. If it gives enough of the predicted decrease, the step is *serious*,
and the centre moves. If not it is *null*, and only adds its plane.
"""

import math
from itertools import islice

import numpy as np

from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.checks.inexact import check_inexactness
from nsbfgs.checks.noise import measure_noise
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import WINDOW, Descent, Start, first_diagonal, first_multiple
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import LEAST_STEPS, TOL, Ending
from nsbfgs.methods.bundle.confirmation import Confirmation
from nsbfgs.methods.bundle.planes import Planes, Proposal, capacity
from nsbfgs.methods.bundle.proximity import Proximity

#: The fraction of the predicted decrease that makes a step serious.
_SERIOUS = 0.1
#: A prediction that is right to this fraction shows that the planes are f itself there. The next
#: step may then reach the very vertex, and is taken however little it gains.
_EXACT = 1e-3
#: The program is solved to this fraction of the error of the last prediction, and at least to the
#: second. That halves its pivots and costs no calls. Solving always to 0.3 costs 3% of them.
_FORCING = 0.05
_ROUGHEST = 0.2
#: A trial is far too long if its rise, and the error of its plane, are this many times all that f
#: has decreased or was predicted to.
_OVERSHOOT = 10
#: At a minimum the mean plane descends by at most this fraction of f's scale.
_LEFT_OPEN = 1e-6
#: The most times that t is raised for one trial.
_MOST_RAISES = 12
#: A window grows with the planes in use. If by this factor, it has found new pieces of f.
_LEARNT = 1.5
#: A first solve with m planes costs about m^2 n. This limits the planes that it takes over.
_FIRST_SOLVE = 200_000_000
#: Until the end is near, the mean plane is offered as a cut once in this many steps.
_STEPS_PER_CUT = 10
#: It is still finding the pieces while this fraction of its steps have given a plane in use.
_IN_USE = 1 / 3
#: The gap lies between the predicted decrease and what the mean plane leaves open. It is about
#: this fraction of their geometric mean. With 0.3, runs end 6% later, and far within `tol`.
_GAP_FRACTION = 0.1
#: That rests on convexity, which fewer steps have hardly tested. They need the confirmation.
_CONVINCING_STEPS = 100


class BundleDescent(Descent):
    is_smooth = False

    def __init__(self, search: Search, start: Start) -> None:
        super().__init__(search, start)
        most = 0 if start.is_restart else math.isqrt(_FIRST_SOLVE // search.box.size)
        earlier = islice(reversed(search.cuts.calls), most)
        known = [each for each in earlier if each.is_finite and each.has_gradient]
        self.planes = Planes(search, start.point, list(dict.fromkeys([start.point, *known])))
        search.before_bundle = search.before_bundle or start.point
        search.cuts.keep_calls(capacity(search.box.size))
        self.proximity = Proximity(_first_t(search, start, self.planes.metric))
        self.confirmation = Confirmation(search, self.stationarity)
        self._reach = self._reach_at(start.point.x)
        self._estimate = math.inf
        self._is_confirming = False
        #: The least that a mean plane has left open, now and when the window began.
        self._open = self._was_open = math.inf
        self._seeks_proof = search.cuts.can_prove
        self._was_exact = False
        self._accuracy = _ROUGHEST

    def advance(self) -> Steps[Ending | None]:
        if self.planes.lie_above_f().size:
            yield from self._allow_for_concavity()
        proposal, shows_minimum = self._propose()
        self._is_confirming = shows_minimum and not self._spares_confirmation()
        if not shows_minimum:
            self._take(proposal, (yield proposal.x))
        elif not self._is_confirming:
            self.point = self.search.best if self._is_inexact else self.point  # it is as good
            return Ending.ACCURATE
        elif self.confirmation.passes(self.planes, proposal):
            return Ending.ENCLOSED
        else:
            self.planes = yield from self.confirmation.planes_nearby(self.planes, proposal)
        self.steps += 1
        self.search.accept(self.point)
        if self.point.x is proposal.x and self.starts_at_minimum():
            return Ending.STATIONARY
        return self._judge_window() if self.steps >= self.window_end else None

    @property
    def is_learning(self) -> bool:
        return self._is_confirming or self.planes.count_in_use > _IN_USE * self.steps

    @property
    def may_jam(self) -> bool:
        return not self.search.cuts.may_be_convex

    @property
    def operations(self) -> int:
        return self.planes.operations

    @property
    def left_to_gain(self) -> float | None:
        if self.may_jam:
            return None
        is_tested = max(self.steps, self.planes.count_in_use) >= _CONVINCING_STEPS
        is_tested |= self._is_inexact
        return self._estimate if is_tested and not self._is_confirming else math.inf

    def starts_at_minimum(self) -> Ending | None:
        return None if self._seeks_proof else super().starts_at_minimum()

    def _spares_confirmation(self) -> bool:
        """It costs a call for each plane in use, and so many planes have tested convexity well."""
        search = self.search
        is_large = self.planes.count_in_use > _CONVINCING_STEPS
        is_costly = is_large and search.rule.tol >= TOL and search.exact_gradient
        return (is_costly or self._is_inexact) and not self.may_jam

    @property
    def _is_inexact(self) -> bool:
        """Calls near x then give planes of any piece within the error, and confirm nothing."""
        return self.search.landscape.inexactness > 0

    def _allow_for_concavity(self) -> Steps[None]:
        """Unless an error in f explains the planes that lie above it."""
        search = self.search
        planes = self.planes
        if search.cuts.may_be_convex and search.recovers:
            highest = planes.highest(planes.lie_above_f())
            if (yield from check_inexactness(search, planes.centre, highest)):
                self._open = self._was_open = math.inf  # earlier means took the errors for true
        if planes.lie_above_f().size:
            yield from measure_noise(search)
        above = planes.lie_above_f()
        if above.size:
            self._doubtful = True
            search.cuts.refute()
            planes.lower(above)

    def _propose(self) -> tuple[Proposal, bool]:
        """The next trial, and whether the planes show a minimum instead.

        A small t would feign one, so t is raised until the predicted decrease is worth a call, or
        the mean plane is level.
        """
        search = self.search
        landscape = search.landscape
        f = self.point.f
        self._seeks_proof &= search.cuts.can_prove
        negligible = landscape.tolerance(f, search.rule.kink_ftol * max(self.steps, LEAST_STEPS))
        worthwhile = landscape.tolerance(f) if self._was_exact else negligible
        if self._seeks_proof:
            worthwhile = search.cuts.allowed_gap(f) / 4
        for _ in range(_MOST_RAISES):
            proposal = self.planes.propose(self.proximity.t, self._accuracy)
            is_worthwhile = proposal.predicted > worthwhile and (proposal.x != self.point.x).any()
            if self._seeks_proof or not is_worthwhile or self.steps % _STEPS_PER_CUT == 0:
                search.offer_cut(self.planes.mean_plane(proposal))
            left_open = proposal.error + search.box.fall(self.point.x, proposal.slope, self._reach)
            self._open = min(self._open, left_open)
            mean = math.sqrt(max(proposal.predicted, negligible)) * math.sqrt(max(left_open, 0.0))
            # The very vertex may be near. If f is inexact, the cut gains from each plane.
            goes_on = is_worthwhile and (self._was_exact or self._is_inexact)
            self._estimate = math.inf if goes_on else _GAP_FRACTION * mean
            if is_worthwhile:
                break
            is_level = left_open <= worthwhile + landscape.tolerance(f, _LEFT_OPEN)
            if is_level and not self._seeks_proof:
                return proposal, True
            self.proximity.lengthen()
        return proposal, False

    def _reach_at(self, x: Vector) -> Vector:
        """A mean plane is followed through the box as far as x's size, or its distance from x0."""
        landscape = self.search.landscape
        return np.maximum(landscape.travelled(x), landscape.sizes(x))

    def _take(self, proposal: Proposal, trial: Point) -> None:
        planes = self.planes
        proximity = self.proximity
        f = self.point.f
        if not proposal.predicted > 0:
            return
        ratio = (f + proposal.raised - trial.f) / proposal.predicted
        self._was_exact = abs(ratio - 1) < _EXACT
        self._accuracy = min(max(_FORCING * abs(ratio - 1), _EXACT), _ROUGHEST)
        if self._was_exact:
            self._estimate = math.inf  # the very vertex is near, and with it a certificate
        if trial.f == math.inf or self._has_jumped(trial):
            self.search.last_undefined = self.search.budget.nfev
            proximity.shorten(proposal, 1 / 4)
            return
        error = planes.add(trial)
        gained = self.search.landscape.origin.f - f
        if ratio >= _SERIOUS:
            self.point = trial
            self._reach = self._reach_at(trial.x)
            planes.move_to(trial)
            proximity.after_serious_step(proposal, ratio)
            stop_if_unbounded(self.search, trial)
        elif ratio < -_OVERSHOOT and error > _OVERSHOOT * max(gained, proposal.predicted):
            proximity.shorten(proposal, 1 / _OVERSHOOT)
        elif planes.gamma and not planes.cuts_off(trial, proposal):
            proximity.shorten(proposal, 1 / 2)
        else:
            proximity.after_null_step(proposal, ratio, error)

    def _has_jumped(self, trial: Point) -> bool:
        """As to a large value that stands for "undefined". Such a call gives no plane."""
        centre = self.point
        s = trial.x - self.point.x
        explained = abs(dot(centre.g, s)) + abs(dot(trial.g, s))
        return trial.f - centre.f > self.search.landscape.least_jump(centre.f, explained)

    def _judge_window(self) -> Ending | None:
        """Over a run of null steps f stands still, and only the planes make progress."""
        has_closed_in = self._open < self._was_open / 2
        self._was_open = self._open
        length = WINDOW + 2 * self.planes.count_in_use
        has_learnt = length > _LEARNT * self.window
        self.window = length
        ending = super()._judge_window()
        if ending is None or has_closed_in or has_learnt:
            return None
        sought_proof = self._seeks_proof
        self._seeks_proof = False
        return None if sought_proof else ending


def _first_t(search: Search, start: Start, metric: Metric | None) -> float:
    """The first step is as long as the way from x0, if there is one."""
    scaling = 1.0 if search.landscape.scaling is None else search.landscape.scaling
    length = start.first_step or norm((start.point.x - search.x0) / scaling)
    start = start._replace(first_step=length)
    if metric is not None:
        return first_multiple(search, start, metric)
    return float(np.max(first_diagonal(search, start) / scaling / scaling))
