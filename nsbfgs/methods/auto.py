"""The default: which methods race, and on what terms. docs/methods.md has the same in words."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from nsbfgs.base.box import Box
from nsbfgs.base.operators import initial_inverse
from nsbfgs.base.point import Steps
from nsbfgs.base.validation import count, number, option, optional
from nsbfgs.checks.inexact import check_refutation
from nsbfgs.checks.moves import perturbed
from nsbfgs.checks.units import check_first_units, check_slope_units
from nsbfgs.checks.zero_slopes import check_zero_slopes
from nsbfgs.constraints.preparation import Approach
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.method import Method
from nsbfgs.engine.search import Search
from nsbfgs.methods.bundle.descent import BundleDescent
from nsbfgs.methods.bundle.planes import capacity
from nsbfgs.methods.dense.bfgs import BFGS
from nsbfgs.methods.limited.lbfgsbns import LBFGSBNS
from nsbfgs.methods.momentum.descent import MomentumDescent
from nsbfgs.methods.solver import CertifyingSolver, ProvingSolver
from nsbfgs.phases.phases import Plan
from nsbfgs.phases.racer import Facts, Racer, Terms, from_best
from nsbfgs.phases.restarts import restart_at

#: The bundle takes a large maximum if more than this many planes fit in its memory.
_FEWEST_PLANES = 30
#: It takes a sum up to this n, or more for a proof; and an f that is not convex up to the second.
_LARGEST_SUM = 1000
_LARGEST_NONCONVEX = 500
#: On a sum beyond this n, momentum's first 120 calls gain more than the bundle's.
_SMALL_SUM = 250
#: Until f shows a kink, the calls that are kept for it hold this many numbers, to stay in cache.
_FIRST_NUMBERS = 200_000
#: With fewer variables than this, momentum has too few kinks to average.
_SMALLEST_FOR_MOMENTUM = 50
#: The largest n for a full matrix, and that up to which it comes early if f is not convex.
_LARGEST_DENSE = 2000
_SMALL_DENSE = 300
#: BFGS is slow to grow a matrix that begins small, so it starts this fraction of |x - x0| away.
_DENSE_DISTANCE = 0.3
#: The turn in which L-BFGS-B-NS learns its diagonal.
_LIMITED_TURN = 120
#: The bundle's turn if f is not convex, and its longest if it is.
_NONCONVEX_TURN = 150
_LONGEST_TURN = 800
#: The cost after which a second choice comes, when the first has had its chance.
_LATE = 600
#: These come at once too, but in this order, and after a method that is due at 0.
_FIRST = 1
_SECOND = 2


@dataclass(frozen=True, kw_only=True)
class Auto(ProvingSolver):
    """The default method: L-BFGS-B-NS, and on a kinked f whichever other method does better.

    Once f shows a kink, it races with the bundle method, momentum and BFGS, as far as they suit the
    problem. The one that lowers f fastest gets most of the calls. `result.stages` says what ran.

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
    _guesses_penalty = True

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

    def _plan(self) -> Plan:
        racers = (
            Racer(LBFGSBNS.name, from_best(self._descent), _limited_terms),
            Racer("bundle", from_best(BundleDescent), _bundle_terms, proves=True),
            Racer("momentum", from_best(MomentumDescent), _momentum_terms),
            Racer(BFGS.name, self._begin_bfgs, _bfgs_terms),
        )
        return Plan(
            self._descent,
            racers,
            _check_start,
            _check_first_kink,
            check_concavity=check_refutation,
        )

    def _begin_bfgs(self, search: Search) -> Steps[Descent]:
        start = restart_at(search, (yield from perturbed(search, _DENSE_DISTANCE)))
        return self._solver(BFGS)._descent(search, start)


def _limited_terms(facts: Facts) -> Terms:
    """It has had the first turn. On a convex f the others seldom leave it anything to gain."""
    is_late = facts.may_be_convex and _suits_momentum(facts)
    return Terms(due=_LATE if is_late else 0, turn=_LIMITED_TURN)


def _affords_bundle(facts: Facts) -> bool:
    """A sum of many kinks needs a plane for each variable, and a maximum may need few."""
    n = facts.n
    if not facts.may_be_convex:
        return facts.has_gradient and n <= _LARGEST_NONCONVEX
    largest_sum = capacity(n) if facts.wants_proof else _LARGEST_SUM
    has_room = n <= largest_sum or (not facts.is_sum and capacity(n) > _FEWEST_PLANES)
    return facts.has_gradient and has_room


def _bundle_terms(facts: Facts) -> Terms | None:
    if not (_affords_bundle(facts) and (facts.has_kinks or facts.wants_proof)):
        return None
    if facts.may_be_convex:  # f stands nearly still until it has a plane for each kink
        due = _SECOND if facts.is_sum and facts.n > _SMALL_SUM else 0
        return Terms(due=due, turn=min(5 * facts.n + 100, _LONGEST_TURN))
    due = _LATE if facts.is_sum else _NONCONVEX_TURN
    return Terms(due=due if _suits_momentum(facts) else 0, turn=_NONCONVEX_TURN)


def _suits_momentum(facts: Facts) -> bool:
    return facts.n >= _SMALLEST_FOR_MOMENTUM and facts.has_gradient and facts.has_kinks


def _momentum_terms(facts: Facts) -> Terms | None:
    return Terms(due=_FIRST) if _suits_momentum(facts) else None


def _bfgs_terms(facts: Facts) -> Terms | None:
    """It learns one direction a step. On a convex f it is the last resort."""
    n = facts.n
    is_early = n <= _SMALL_DENSE and not (facts.may_be_convex and facts.has_gradient)
    terms = Terms(due=150 + n if is_early else 300 + 10 * n, turn=300 + 2 * n)
    return terms if n <= _LARGEST_DENSE else None


def _check_start(search: Search) -> Steps[bool]:
    n = search.box.size
    if _affords_bundle(Facts.of(search)):
        search.cuts.keep_calls(min(_FIRST_NUMBERS // n, capacity(n)))
        search.cuts.calls.append(search.best)
    return (yield from check_first_units(search))


def _check_first_kink(search: Search) -> Steps[bool]:
    """The calls so far may show, at no cost, that f is not convex."""
    has_moved = yield from check_zero_slopes(search)
    affords_bundle = _affords_bundle(Facts.of(search))
    if affords_bundle:
        for point in search.landscape.origin, *search.cuts.calls:
            search.cuts.confront(point, search.best)
    search.cuts.keep_calls(capacity(search.box.size) * affords_bundle)
    is_small = search.box.size < _SMALLEST_FOR_MOMENTUM
    needs_units = is_small and affords_bundle and search.cuts.may_be_convex
    return (needs_units and (yield from check_slope_units(search))) or has_moved
