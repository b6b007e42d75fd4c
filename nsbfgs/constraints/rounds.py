"""One round of a constrained solve: the user's method minimizes f plus a penalty."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Point, Steps, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.constraints.penalties import AugmentedLagrangian, ExactPenalty
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.engine.past import Past
from nsbfgs.engine.run import Run
from nsbfgs.engine.search import Search
from nsbfgs.engine.verdict import verdict

Penalty: TypeAlias = AugmentedLagrangian | ExactPenalty
StartRun: TypeAlias = Callable[[Past], Run]

#: A rough round ends once its gradient is this share of its change to the multipliers.
_ROUGH = 0.02
#: Among kinks it ends after so many gradients, and so many more for each variable, up to a limit.
_KINKED_GRADIENTS, _PER_VARIABLE, _MOST_GRADIENTS = 100, 3, 600
#: x has run off when it is this many times further from feasible than its start was large.
_RUN_OFF = 20
#: Unless it is this close to feasible for its own size, and so may be on the way to an unbounded f.
_ALONG = 1e-6


class End(Enum):
    FINISHED = auto()  # by the method's own test
    SMALL_GRADIENT = auto()
    OUT_OF_CALLS = auto()
    RAN_OFF = auto()


class Round(NamedTuple):
    end: End
    #: The method's verdict.
    reason: Reason
    #: Where f plus the penalty was least; that value; and the w of the penalty's gradient J'w.
    lowest: Evaluation
    least: float
    weights: Vector
    #: How far that value may be off by chance.
    noise: float
    kinked: bool
    matrix: InverseHessian | None


def minimize_penalized(
    search: ConstrainedSearch,
    run: Run,
    penalty: Penalty,
    start: Evaluation,
    size: float,
    rough: bool,
) -> Steps[Round]:
    """Drive a run from `start`. If `rough`, only until the multipliers are worth renewing."""
    system, inner, lowest, end = search.system, run._search, start, None
    limit = _RUN_OFF * (size + system.violation(start.values))
    search.remember(start)
    while not (run.done or end):
        point, values = found = yield from search.evaluate(run.ask())
        extra, weights = penalty(values)
        g = None
        if search.exact_gradient and math.isfinite(point.f + extra):
            g = point.g + system.gradient(point.x, weights)
        nit, least = inner.budget.nit, inner.best.f
        run.tell(point.f + extra, g)
        if inner.best.f < least or (inner.budget.nit > nit and point.f + extra == least):
            lowest = found
            if system.violation(values) > max(limit, _ALONG * norm(point.x)):
                end = End.RAN_OFF
        for _ in range(inner.budget.nit - nit):
            search.count_iteration(lowest.point)
        if rough and inner.budget.nit > nit and isinstance(penalty, AugmentedLagrangian):
            end = end or _early_end(inner, norm(penalty(lowest.values)[1] - penalty.multipliers))
    landscape, least = inner.landscape, inner.best.f
    return Round(
        end=end or End.FINISHED,
        reason=verdict(inner.evidence(), run._stop).reason,
        lowest=lowest,
        least=least,
        weights=penalty(lowest.values)[1],
        noise=landscape.noise_at(least) + landscape.blur,
        kinked=landscape.kinked,
        matrix=None if landscape.kinked or inner.model is None else inner.model.inverse(),
    )


def _early_end(inner: Search, change: float) -> End | None:
    best: Point = inner.best
    if best.has_gradient and norm(inner.box.free_part(best.x, best.g)) < _ROUGH * change:
        return End.SMALL_GRADIENT
    gradients = min(_KINKED_GRADIENTS + _PER_VARIABLE * inner.box.size, _MOST_GRADIENTS)
    spent = inner.landscape.kinked and inner.budget.gradients >= gradients
    return End.OUT_OF_CALLS if spent else None
