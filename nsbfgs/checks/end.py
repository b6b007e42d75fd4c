"""The checks at the end of a descent, in their order. Each notes what it sees in the `Findings`."""

import math

from nsbfgs.base.point import Steps, norm
from nsbfgs.checks.bounds import check_bounds
from nsbfgs.checks.gradient import check_given_gradient
from nsbfgs.checks.smoothness import check_smoothness
from nsbfgs.checks.stationarity import check_stationarity
from nsbfgs.checks.units import check_units
from nsbfgs.checks.zero_slopes import check_zero_slopes
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome

#: An x that is only accurate to `tol` seldom has a certificate. A run this long affords the try.
_LONG_RUN = 1000


def check_end(search: Search, outcome: Outcome) -> Steps[bool]:
    """Whether a check has found a lower point or new units, which call for a new descent."""
    if not search.recovers:
        return (yield from take_at_its_word(search, outcome))
    if (yield from check_zero_slopes(search)):
        return True
    if outcome.ending in (Ending.CONVERGED, Ending.SETTLED) or not search.exact_gradient:
        yield from check_smoothness(search, outcome)
    if _lacks_proof(search, outcome):
        yield from check_stationarity(search, outcome)
    if _doubts_gradient(search, outcome):
        yield from check_given_gradient(search)
    if _doubts_bounds(search) and (yield from check_bounds(search)):
        return True
    return _doubts_units(search) and (yield from check_units(search, outcome))


def take_at_its_word(search: Search, outcome: Outcome) -> Steps[bool]:
    """In place of the checks. It makes no call."""
    best = search.best
    slope = norm(search.box.free_part(best.x, best.g)) if best.has_gradient else math.inf
    search.findings.note(
        outcome.end.f,
        stationary=slope <= search.landscape.negligible_slope(best),
        smooth_minimum=outcome.ending in (Ending.CONVERGED, Ending.SETTLED),
        published_test=outcome.ending is Ending.PUBLISHED_TEST and not search.recovers,
    )
    yield from ()
    return False


def _lacks_proof(search: Search, outcome: Outcome) -> bool:
    evidence = search.evidence()
    is_final = outcome.ending in (Ending.CONVERGED, Ending.ENCLOSED) or not search.exact_gradient
    is_accurate = outcome.ending is Ending.ACCURATE and evidence.shows_minimum
    if is_accurate and search.budget.gradients < _LONG_RUN:
        return False
    return evidence.certificate is None and not (evidence.is_local_proof and is_final)


def _doubts_gradient(search: Search, outcome: Outcome) -> bool:
    evidence = search.evidence()
    is_unexplained = not evidence.is_local_proof and evidence.fault is None
    has_died = evidence.smooth_minimum and search.landscape.gradient_has_died(outcome.end)
    is_testable = search.exact_gradient and not search.landscape.gradient_is_tested
    return is_testable and (is_unexplained or outcome.doubtful) and not has_died


def _doubts_bounds(search: Search) -> bool:
    """Differences are taken inside the box anyway."""
    is_testable = search.box.bounded and search.exact_gradient and search.best.has_gradient
    return is_testable and search.evidence().is_local_proof


def _doubts_units(search: Search) -> bool:
    """A `gtol` that is given in SciPy's sense is absolute, and so states the units."""
    rule = search.rule
    are_stated = rule.absolute_gtol == rule.gtol and search.evidence().is_local_proof
    return search.best.has_gradient and not are_stated
