"""A hybrid in the manner of HANSO: BFGS from several starts, then gradient sampling."""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Matrix, Steps, Vector
from nsbfgs.base.validation import count, finite_rows, option, optional
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.methods.dense.bfgs import BFGS
from nsbfgs.methods.gradient_sampling import GradientSampling, SamplingDescent
from nsbfgs.schedule import descents, probes
from nsbfgs.schedule.schedule import Again, Row, Schedule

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

    def _table(self, n: int) -> list[Row]:
        further = Row("further start", self._further_start, self._has_start_left, Again.ALWAYS)
        return [
            descents.start(),
            *probes.PROBES,
            descents.descent("descent", self._descent, stage=BFGS.name),
            further._replace(
                stage=BFGS.name, is_essential=True, conclusive_within=descents.FAR_RETURN
            ),
            descents.descent("sampling", self._sampling, _lacks_proof, stage=GradientSampling.name),
            *descents.restarts(self._descent, BFGS.name),
        ]

    def _sampling(self, search: Search, start: Start) -> Descent:
        return SamplingDescent(search, start, self._rule(search.box.size), self._wolfe, True)

    def _has_start_left(self, schedule: Schedule) -> bool:
        search, budget = schedule.search, schedule.search.budget
        total = self.nstart or (_NSTART if self.starts is None else 1 + len(self.starts))
        costliest = max((stage.nfev for stage in search.stages()), default=0)
        is_affordable = _BUDGET_MARGIN * costliest < budget.maxfun - budget.nfev
        return (
            1 + schedule.runs("further start") < total
            and is_affordable
            and not search.box.all_fixed
        )

    def _further_start(self, schedule: Schedule) -> Steps[Descent | None]:
        search, index = schedule.search, schedule.runs("further start") - 1
        search.findings.note(search.best.f, checked=not schedule.is_open)
        is_given = self.starts is not None and index < len(self.starts)
        x = self.starts[index] if self.starts is not None and is_given else _random_start(search)
        point = yield search.box.project(x)
        start = Start(point, is_restart=True, is_first=True)
        return self._descent(search, start) if point.f < math.inf else None


def _lacks_proof(schedule: Schedule) -> bool:
    return schedule.outcome is not None and schedule.search.evidence().certificate is None


def _random_start(search: Search) -> Vector:
    """Drawn evenly between a variable's bounds, or around x0 if they are far apart."""
    box, random, sizes = search.box, search.landscape.random, search.landscape.sizes(search.x0)
    inside = box.lower + random.random(box.size) * (box.upper - box.lower)
    around = box.reflect(search.x0, sizes * random.normal(size=box.size))
    return np.where(box.upper - box.lower <= _WIDE_BOUNDS * sizes, inside, around)
