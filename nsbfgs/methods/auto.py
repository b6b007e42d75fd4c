"""The default: a table of the methods, by the size of the problem, the budget and what f shows."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from nsbfgs.base.box import Box
from nsbfgs.base.operators import initial_inverse
from nsbfgs.base.point import Steps
from nsbfgs.base.validation import count, number, option, optional
from nsbfgs.checks.moves import perturbed
from nsbfgs.constraints.preparation import Approach
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.findings import CLEARLY_LOWER
from nsbfgs.engine.method import Method
from nsbfgs.engine.search import Search
from nsbfgs.methods.bundle.descent import BundleDescent
from nsbfgs.methods.bundle.planes import capacity
from nsbfgs.methods.bundle.solver import Bundle
from nsbfgs.methods.dense.bfgs import BFGS
from nsbfgs.methods.dense.shor import ShorR
from nsbfgs.methods.limited.lbfgsbns import LBFGSBNS
from nsbfgs.methods.momentum.learnt_metric import LearntMetric
from nsbfgs.methods.momentum.solver import Momentum
from nsbfgs.methods.solver import CertifyingSolver, ProvingSolver
from nsbfgs.schedule import descents, probes
from nsbfgs.schedule.schedule import Again, Row, Schedule

#: On a large maximum the bundle runs if more than this many planes fit in its memory.
_FEWEST_PLANES = 30
#: On a sum of many kinks it runs up to this n. Beyond, it is worth its seconds only for a proof.
_LARGEST_SUM = 1000
#: In a metric its bounds are rows of the program, which it affords up to this n.
_MOST_BOUND_ROWS = 300
#: Until f shows a kink, the calls that are kept for it hold this many numbers, to stay in cache.
_FIRST_NUMBERS = 200_000
#: Momentum runs from this n. Below it Shor's method does better.
_SMALLEST_FOR_MOMENTUM = 50
#: It is first tried after this many gradients, and leads with this fraction of the rate of
#: L-BFGS-B-NS, which has had the easier part.
_MOMENTUM_DUE, _MOMENTUM_RATE = 20, 0.1
#: The largest n for each full matrix, and the least `maxfun` for BFGS as a multiple of n.
_LARGEST_FOR_SHOR, _LARGEST_FOR_BFGS, _BFGS_CALLS = 300, 2000, 5
#: A full matrix is due after this many gradients, and so many more for each variable: more if it
#: is the slower BFGS and momentum is at hand.
_DENSE_DUE, _DUE_PER_VARIABLE, _LATE_PER_VARIABLE = 300, 2, 6
#: It is due this many times later while momentum leads with a metric.
_DENSE_DELAY = 4
#: It must start clear of the kinks, but then needs O(n) steps for each digit. So it is a close
#: restart, or from this distance if it interrupts another descent, whose point is still rough.
_ROUGH = 1e-2
#: Its window is n steps longer, so its ftol is this many times looser.
_DENSE_FTOL = 10
#: BFGS is the last resort, so it ends the run if it comes back within this fraction of f's scale.
_BFGS_RETURN = 3e-6


@dataclass(frozen=True, kw_only=True)
class Auto(ProvingSolver):
    """The default method: L-BFGS-B-NS, and on a kinked f whichever other method does better.

    Once f shows a kink, the bundle method runs while f looks convex and its model improves. Then
    momentum and L-BFGS-B-NS take turns with it, and the fastest gets most of the calls. If n is
    small enough, Shor's method and BFGS follow with a full matrix. `result.stages` says what ran.

    Parameters
    ----------
    c1, c2, maxls
        As for `LBFGSBNS` and `BFGS`. If `c2` is not given, each method keeps its own.
    maxcor, hess_inv0
        As for `LBFGSBNS`.

    References
    ----------
    Lewis and Overton (2013), doi:10.1007/s10107-012-0514-2.

    Examples
    --------
    >>> solver = nsbfgs.Auto(maxfun=5000)
    >>> solver.minimize(lambda x: (abs(x - 1).sum(), np.sign(x - 1)), [3, 0], jac=True).x.round(6)
    array([1., 1.])
    """

    name = "auto"
    _approach = Approach.SQP

    c1: float = option(1e-4, number(0, 1))
    c2: float | None = option(None, optional(number(0, 1, strict=True)))
    maxls: int = option(60, count(1))
    maxcor: int | None = option(None, optional(count(1)))
    hess_inv0: Any = option(None, optional(initial_inverse))

    def _solver(self, kind: type[CertifyingSolver], **options: Any) -> CertifyingSolver:
        """That method, with those of our options that it has and are not left to it."""
        names = {field.name for field in dataclasses.fields(kind)}
        ours = {name: value for name, value in vars(self).items() if value is not None}
        if self.c2 is None and self.c1 >= getattr(kind, "c2", 1):
            ours["c2"] = (1 + self.c1) / 2
        return kind(**{name: ours[name] for name in names & ours.keys()} | options)

    def _check_problem(self, box: Box) -> None:
        self._solver(LBFGSBNS)._check_problem(box)

    def _method(self, n: int) -> Method:
        method = super()._method(n)
        return method._replace(name=LBFGSBNS.name, key=self.name, names_stages=True)

    def _descent(self, search: Search, start: Start) -> Descent:
        return self._solver(LBFGSBNS)._descent(search, start)

    def _table(self, n: int) -> list[Row]:
        """docs/methods.md has the same table in words."""
        shor, bfgs = partial(self._dense, ShorR, step="adaptive"), partial(self._dense, BFGS)
        shor_due = _DENSE_DUE + _DUE_PER_VARIABLE * n
        bfgs_due = shor_due if n <= _LARGEST_FOR_SHOR else _DENSE_DUE + _LATE_PER_VARIABLE * n
        valley, close, far, *wide = descents.restarts(self._descent, LBFGSBNS.name)
        return [
            Row("first planes", _keep_first_planes, lambda _: True, Again.NEVER),
            descents.start(),
            *probes.PROBES,
            Row("planes", _review_planes, probes.has_met_kink, Again.NEVER),
            probes.UNITS_OF_PLANES._replace(applies=_bundle_needs_units),
            descents.descent(Bundle.name, self._bundle, _suits_bundle, stage=Bundle.name),
            descents.descent("descent", self._descent, _suits_limited, stage=LBFGSBNS.name),
            descents.descent("second try", self._descent, _doubts_momentum, stage=LBFGSBNS.name),
            descents.descent(
                Momentum.name, self._momentum, _suits_momentum, stage=Momentum.name,
                due=_MOMENTUM_DUE, rate_to_lead=_MOMENTUM_RATE, is_essential=False,
            ),
            valley._replace(applies=partial(_follows_limited, valley)),
            close._replace(applies=partial(_follows_limited, close), due=_MOMENTUM_DUE + 1),
            Row(
                ShorR.name, shor, _suits_shor, stage=ShorR.name,
                due=shor_due, conclusive_within=descents.FAR_RETURN,
            ),
            Row(
                BFGS.name, bfgs, _suits_bfgs, stage=BFGS.name,
                due=bfgs_due, conclusive_within=_BFGS_RETURN,
            ),
            far._replace(due=math.inf),
            *wide,
        ]  # fmt: skip

    def _bundle(self, search: Search, start: Start) -> Descent:
        return BundleDescent(search, start, self._rule(search.box.size), has_rivals=True)

    def _momentum(self, search: Search, start: Start) -> Descent:
        return self._solver(Momentum)._descent(search, start)

    def _dense(
        self, kind: type[CertifyingSolver], schedule: Schedule, **more: Any
    ) -> Steps[Descent]:
        search, distance = schedule.search, descents.CLOSE if schedule.leader is None else _ROUGH
        start = descents.restart_at(search, (yield from perturbed(search, distance)))
        return self._solver(kind, ftol=_DENSE_FTOL * self.ftol, **more)._descent(search, start)


def _keep_first_planes(schedule: Schedule) -> Steps[None]:
    search, n = schedule.search, schedule.search.box.size
    search.cuts.keep_calls(min(_FIRST_NUMBERS // n, capacity(n)) * _affords_bundle(search))
    yield from ()


def _review_planes(schedule: Schedule) -> Steps[None]:
    """The calls so far may show, at no cost, that f is not convex."""
    search = schedule.search
    if _affords_bundle(search):
        for point in search.landscape.origin, *search.cuts.calls:
            search.cuts.confront(point, search.best)
    search.cuts.keep_calls(capacity(search.box.size) * _affords_bundle(search))
    yield from ()


def _affords_bundle(search: Search) -> bool:
    """A sum of many kinks needs a plane for each variable, and a maximum may need few."""
    n = search.box.size
    largest_sum = capacity(n) if search.cuts.can_prove else _LARGEST_SUM
    is_maximum = not search.landscape.is_sum
    has_room = n <= largest_sum or (is_maximum and capacity(n) > _FEWEST_PLANES)
    has_many_rows = search.metric is not None and search.box.bounded and n > _MOST_BOUND_ROWS
    is_able = search.recovers and search.exact_gradient and search.cuts.may_be_convex
    return is_able and has_room and not has_many_rows


def _suits_bundle(schedule: Schedule) -> bool:
    """On a sum, momentum's first round gains more, and shows whether f needs its metric."""
    search, landscape, f = schedule.search, schedule.search.landscape, schedule.search.best.f
    if schedule.first_point is not None or not _affords_bundle(search):
        return False
    if search.cuts.can_prove and schedule.outcome is not None:
        return True
    ended_at = schedule.spent_at(Bundle.name)
    is_renewed = ended_at is None or ended_at - f > landscape.tolerance(f, CLEARLY_LOWER)
    is_first_round = not schedule.runs(Momentum.name) and _suits_momentum(schedule)
    waits = (landscape.is_sum and is_first_round) or _leads_with_metric(schedule)
    return landscape.kinked and schedule.is_open and is_renewed and not waits


def _bundle_needs_units(schedule: Schedule) -> bool:
    """Momentum finds better sizes by itself, and would be held to these."""
    is_small = schedule.search.box.size < _SMALLEST_FOR_MOMENTUM
    return is_small and _suits_bundle(schedule) and probes.UNITS_OF_PLANES.applies(schedule)


def _suits_limited(schedule: Schedule) -> bool:
    """It is no match for momentum on an f that has needed a metric."""
    has_rival = schedule.leader is not None and schedule.leader.row.stage == Momentum.name
    may_compete = has_rival and schedule.is_open and not _leads_with_metric(schedule)
    return descents.needs_descent(schedule) or may_compete


def _doubts_momentum(schedule: Schedule) -> bool:
    """Its means count on convexity. Without that, its first round may only have found the basin."""
    is_untried = schedule.runs(Momentum.name) > 0 == schedule.runs("second try")
    return is_untried and not schedule.search.cuts.may_be_convex and schedule.is_open


def _suits_momentum(schedule: Schedule) -> bool:
    search = schedule.search
    is_large = search.box.size >= _SMALLEST_FOR_MOMENTUM
    return is_large and search.exact_gradient and search.landscape.kinked and schedule.is_open


def _follows_limited(restart: Row, schedule: Schedule) -> bool:
    """Given a gradient, L-BFGS-B-NS seldom comes back to the end of another method."""
    can_return = schedule.last_stage == LBFGSBNS.name or not schedule.search.exact_gradient
    return can_return and restart.applies(schedule)


def _suits_shor(schedule: Schedule) -> bool:
    """Its strides need many gradients each, and in a metric they jam against the bounds."""
    search = schedule.search
    is_able = search.exact_gradient and not (search.box.bounded and search.metric is not None)
    return search.box.size <= _LARGEST_FOR_SHOR and is_able and _may_go_dense(schedule, ShorR.name)


def _suits_bfgs(schedule: Schedule) -> bool:
    n, maxfun = schedule.search.box.size, schedule.search.budget.maxfun
    return (
        n <= _LARGEST_FOR_BFGS and maxfun >= _BFGS_CALLS * n and _may_go_dense(schedule, BFGS.name)
    )


def _leads_with_metric(schedule: Schedule) -> bool:
    leader = schedule.leader
    has_learnt = isinstance(schedule.search.metric, LearntMetric)
    return has_learnt and leader is not None and leader.row.name == Momentum.name


def _may_go_dense(schedule: Schedule, name: str) -> bool:
    """With a metric, momentum already has what a full matrix would have to learn."""
    is_early = schedule.search.budget.gradients < _DENSE_DELAY * schedule.entries[name].row.due
    return schedule.is_open and not (is_early and _leads_with_metric(schedule))
