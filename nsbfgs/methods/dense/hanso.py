"""A hybrid in the manner of HANSO: BFGS from several starts, then gradient sampling."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Matrix, Steps, Vector
from nsbfgs.base.state import stored
from nsbfgs.base.validation import count, finite_rows, option, optional
from nsbfgs.checks.moves import Request, best_with_gradient, with_gradient
from nsbfgs.descent.descent import Descend, Descent, Start
from nsbfgs.descent.line_search import Wolfe
from nsbfgs.engine.search import Search
from nsbfgs.methods.dense.bfgs import BFGS
from nsbfgs.methods.gradient_sampling import GradientSampling, SamplingDescent
from nsbfgs.phases.phases import Plan, alone
from nsbfgs.phases.restarts import FAR_RETURN, Restarts

#: The starts by default: enough to find a basin that draws a third of them, 98 times in 100.
_NSTART = 10
#: A further start needs room for this multiple of the costliest so far. One that the budget cut
#: short would be of no use, and would leave no verdict.
_BUDGET_MARGIN = 2
#: Bounds that are further apart than this multiple of a variable's size only stand for infinity.
_WIDE_BOUNDS = 1e4


@dataclass(frozen=True, kw_only=True)
class HANSO(BFGS):
    """BFGS from several starts, then gradient sampling from the best point if it is not certified.

    `result.stages` says what each stage gained.

    Parameters
    ----------
    nstart : int, optional
        The number of starts: x0, the rows of `starts`, and random points for the rest.
        By default 10, or with `starts` no random ones.
    starts : array_like, optional
        Further starting points, as rows.
    recovery : bool, default True
        False keeps the starts and one round of gradient sampling, which are the method, and
        leaves out the checks after each stage, any further round, and the restarts.

    References
    ----------
    Lewis and Overton (2013), Nonsmooth optimization via quasi-Newton methods, section 6.4.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.HANSO(nstart=3).minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "hanso"

    nstart: int | None = option(None, optional(count(1)))
    starts: Matrix | None = option(None, optional(finite_rows))

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        if self.starts is not None and self.starts.shape[1] != box.size:
            raise ValueError(f"starts has shape {self.starts.shape}, but x0 has {box.size} entries")
        if self.starts is not None and (self.nstart or math.inf) <= len(self.starts):
            raise ValueError(f"nstart={self.nstart} is too few for x0 and the rows of starts")

    def _plan(self) -> Plan:
        given = [] if self.starts is None else list(self.starts)
        further = (self.nstart or (1 + len(given) if given else _NSTART)) - 1
        starts = [*given, *[None] * (further - len(given))]
        restarts = partial(_FurtherStarts, starts=starts, wolfe=self._wolfe)
        return alone(self._descent, BFGS.name)._replace(restarts=restarts)


@stored
class _FurtherStarts(Restarts):
    """Before the usual restarts come the other starts, and then gradient sampling."""

    def __init__(
        self, search: Search, stage: str | None, starts: list[Vector | None], wolfe: Wolfe
    ) -> None:
        super().__init__(search, stage)
        #: Those that are left. None stands for a random one.
        self._starts = [] if search.box.all_fixed else list(starts)
        self._wolfe = wolfe
        self._sampled_at = math.inf

    def begin(self, descend: Descend, request: Request = with_gradient) -> Steps[Descent | None]:
        search = self.search
        while self._starts and _affords_start(search):
            search.findings.note(search.best.f, checked=search.evidence().shows_minimum)
            self._note_beginning(BFGS.name, within=FAR_RETURN)
            x = self._starts.pop(0)
            point = yield search.box.project(_random_start(search) if x is None else x)
            if point.f < math.inf:
                return descend(search, Start(point, is_restart=True, is_first=True))
        is_unsampled = self._sampled_at == math.inf or search.recovers
        if (
            search.evidence().certificate is None
            and is_unsampled
            and search.is_clear(self._sampled_at - search.best.f)
        ):
            self._sampled_at = search.best.f
            search.begin_stage(GradientSampling.name)
            start = Start((yield from best_with_gradient(search)))
            return SamplingDescent(search, start, self._wolfe, polishes=True)
        return (yield from super().begin(descend, request))


def _affords_start(search: Search) -> bool:
    costliest = max((stage.nfev for stage in search.stages()), default=0)
    return _BUDGET_MARGIN * costliest < search.budget.maxfun - search.budget.nfev


def _random_start(search: Search) -> Vector:
    """Drawn evenly between a variable's bounds, or around x0 if they are far apart."""
    box = search.box
    random = search.landscape.random
    sizes = search.landscape.sizes(search.x0)
    inside = box.lower + random.random(box.size) * (box.upper - box.lower)
    around = box.reflect(search.x0, sizes * random.normal(size=box.size))
    return np.where(box.upper - box.lower <= _WIDE_BOUNDS * sizes, inside, around)
