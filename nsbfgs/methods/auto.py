"""The default: a table of the methods, by the size of the problem, the budget and what f shows."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from nsbfgs.base.box import Box
from nsbfgs.base.checks import count, number, option, optional
from nsbfgs.base.operators import initial_inverse
from nsbfgs.base.point import Steps
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.method import Method
from nsbfgs.engine.search import Search
from nsbfgs.methods.bfgs import BFGS
from nsbfgs.methods.lbfgsbns import LBFGSBNS
from nsbfgs.methods.momentum import Momentum
from nsbfgs.methods.shor import ShorR
from nsbfgs.methods.solver import CertifyingSolver
from nsbfgs.recovery.perturbations import perturbed
from nsbfgs.schedule import rows
from nsbfgs.schedule.schedule import Again, Row, Schedule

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
#: It must start clear of the kinks, but then needs O(n) steps for each digit. So it starts close,
#: unless it interrupts another descent, whose point is still rough.
_CLOSE, _ROUGH = 1e-3, 1e-2
#: Its window is n steps longer, so its ftol is this many times looser.
_DENSE_FTOL = 10
#: After BFGS, two descents that end within this fraction of f's scale end the run.
_AGREEMENT = 3e-6


@dataclass(frozen=True, kw_only=True)
class Auto(CertifyingSolver):
    """The default method: L-BFGS-B-NS, and on a kinked f whichever other method does better.

    Once f shows a kink, momentum and L-BFGS-B-NS take turns, and the faster gets most of the
    calls. If n is small enough, Shor's method and BFGS follow with a full matrix.
    `result.stages` says what ran.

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
        return method._replace(name=LBFGSBNS.name, key=self.name, names_stages=True, forms_cut=True)

    def _descent(self, search: Search, start: Start) -> Descent:
        return self._solver(LBFGSBNS)._descent(search, start)

    def _table(self, n: int) -> list[Row]:
        """docs/methods.md has the same table in words."""
        limited = rows.descent("descent", self._descent, _suits_limited)
        second = rows.descent("second descent", self._descent, _doubts_momentum)
        momentum = rows.descent(Momentum.name, self._momentum, _suits_momentum)
        shor, bfgs = partial(self._dense, ShorR, step="adaptive"), partial(self._dense, BFGS)
        shor_due = _DENSE_DUE + _DUE_PER_VARIABLE * n
        bfgs_due = shor_due if n <= _LARGEST_FOR_SHOR else _DENSE_DUE + _LATE_PER_VARIABLE * n
        ravine, close, far, *wide = rows.restarts(self._descent)
        ravine = ravine._replace(applies=partial(_is_in_ravine, ravine))
        close, far = (
            close._replace(applies=_follows_limited, due=_MOMENTUM_DUE + 1),
            far._replace(applies=_needs_restart, due=math.inf),
        )
        return [
            rows.start(),
            *rows.PROBES,
            *(
                row._replace(stage=LBFGSBNS.name)
                for row in (limited, second, ravine, close, far, *wide)
            ),
            momentum._replace(
                stage=Momentum.name,
                is_essential=False,
                due=_MOMENTUM_DUE,
                rate_to_lead=_MOMENTUM_RATE,
            ),
            Row(ShorR.name, shor, _suits_shor, Again.AFTER_GAIN, shor_due, ShorR.name),
            Row(BFGS.name, bfgs, _suits_bfgs, Again.AFTER_GAIN, bfgs_due, BFGS.name),
        ]

    def _momentum(self, search: Search, start: Start) -> Descent:
        return self._solver(Momentum)._descent(search, start)

    def _dense(
        self, kind: type[CertifyingSolver], schedule: Schedule, **options: Any
    ) -> Steps[Descent]:
        search, solver = (
            schedule.search,
            self._solver(kind, ftol=_DENSE_FTOL * self.ftol, **options),
        )
        point = yield from perturbed(search, _CLOSE if schedule.leader is None else _ROUGH)
        return solver._descent(search, rows.restart_at(search, point))


def _is_open(schedule: Schedule) -> bool:
    """BFGS is the last resort. Once it has run, a looser agreement of two descents will do."""
    search, bfgs = schedule.search, schedule.entries.get(BFGS.name)
    difference = search.findings.runner_up - search.best.f
    agrees = difference <= search.landscape.tolerance(search.best.f, _AGREEMENT)
    is_done = bfgs is not None and bfgs.runs > 0 and agrees and not schedule.was_short
    return rows.is_open(schedule) and not is_done


def _needs_restart(schedule: Schedule) -> bool:
    return rows.all_have_ended(schedule) and _is_open(schedule)


def _suits_limited(schedule: Schedule) -> bool:
    has_rival = schedule.leader is not None and schedule.leader.row.stage == Momentum.name
    return rows.needs_descent(schedule) or (has_rival and _is_open(schedule))


def _doubts_momentum(schedule: Schedule) -> bool:
    """Its means count on convexity. Without that, its first round may only have found the basin."""
    entries = schedule.entries
    follows_momentum = Momentum.name in entries and entries[Momentum.name].runs > 0
    is_untried = follows_momentum and entries["second descent"].runs == 0
    return is_untried and not schedule.search.cuts.may_be_convex and _is_open(schedule)


def _follows_limited(schedule: Schedule) -> bool:
    """L-BFGS-B-NS confirms its own end. It seldom comes back to that of a stronger method."""
    row = schedule.last_row
    return row is not None and row.stage == LBFGSBNS.name and rows.all_have_ended(schedule)


def _is_in_ravine(row: Row, schedule: Schedule) -> bool:
    """Given a gradient, a full matrix follows a ravine by itself."""
    is_limited = _follows_limited(schedule) or not schedule.search.exact_gradient
    return is_limited and row.applies(schedule)


def _suits_momentum(schedule: Schedule) -> bool:
    search = schedule.search
    is_large = search.box.size >= _SMALLEST_FOR_MOMENTUM
    return is_large and search.exact_gradient and search.landscape.kinked and _is_open(schedule)


def _suits_shor(schedule: Schedule) -> bool:
    """Its strides need many gradients for each step, which differences make too costly."""
    search = schedule.search
    return search.box.size <= _LARGEST_FOR_SHOR and search.exact_gradient and _is_open(schedule)


def _suits_bfgs(schedule: Schedule) -> bool:
    n, maxfun = schedule.search.box.size, schedule.search.budget.maxfun
    return n <= _LARGEST_FOR_BFGS and maxfun >= _BFGS_CALLS * n and _is_open(schedule)
