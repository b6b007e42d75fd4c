"""SciPy's dialect: L-BFGS-B-NS with SciPy's steps and tests while f looks smooth, and its words."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Steps, Vector
from nsbfgs.base.result import Reason, Result
from nsbfgs.base.validation import number, option, optional
from nsbfgs.constraints.preparation import Approach
from nsbfgs.descent.descent import Descent, Start, first_diagonal
from nsbfgs.descent.line_search import Step
from nsbfgs.descent.strong_wolfe import Obstacle, StrongWolfe
from nsbfgs.engine.method import Method
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import FTOL, Ending, StoppingRule
from nsbfgs.methods.limited.descent import LimitedMemoryDescent
from nsbfgs.methods.limited.lbfgsbns import LBFGSBNS, original_first_step
from nsbfgs.phases.phases import Plan

_SCIPY_FTOL = 1e7 * EPSILON
_SCIPY_GTOL = 1e-5
#: These defaults shrink with an f that is smaller than this, and with a whole decrease that is
#: less than this fraction of f. Otherwise a factor or a constant in f would end the run at once.
_SMALL_F = 1e-2
_SMALL_DECREASE = 1e-6

#: Programs written for SciPy compare its messages. Where it has none, ours follows its first word.
_FIRST_WORDS = {0: "CONVERGENCE: ", 1: "STOP: ", 2: "ABNORMAL: ", 99: ""}
_AT_LIMITS = {
    Reason.MAXITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Reason.MAXFUN: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    Reason.MAXTIME: "STOP: CPU EXCEEDING THE TIME LIMIT",
}
_BY_GTOL = "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL"
_BY_FTOL = "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"
_ALL_FIXED = "All independent variables were fixed by bounds."


@dataclass(frozen=True, kw_only=True)
class SciPyLBFGSB(LBFGSBNS):
    """What `method="L-BFGS-B"` and `fmin_l_bfgs_b` run. Its tolerances have SciPy's meaning."""

    _approach = Approach.SQP

    c1: float = option(1e-3, number(0, 1))
    ftol: Any = option(None, optional(number(0)))

    def _with_options(self, options: Mapping[str, Any]) -> "SciPyLBFGSB":
        """Since SciPy 1.15, `iprint` prints nothing."""
        return super()._with_options({**options, "iprint": None})

    def _method(self, n: int) -> Method:
        return super()._method(n)._replace(key="l-bfgs-b", translate=self._translate)

    def _rule(self) -> StoppingRule:
        ftol = FTOL if self.ftol is None else self.ftol
        return StoppingRule(
            ftol=ftol,
            kink_ftol=ftol,
            tol=0.0,
            gtol=self.gtol,
            kink_gtol=self.gtol,
            radius=self.radius,
            ngrad=self.ngrad,
            absolute_ftol=_SCIPY_FTOL if self.ftol is None else self.ftol,
            absolute_gtol=_SCIPY_GTOL if self.gtol is None else self.gtol,
        )

    def _descent(self, search: Search, start: Start) -> Descent:
        return _SciPyDescent(search, start, self)

    def _plan(self) -> Plan:
        """The first step is SciPy's in any units."""
        return super()._plan()._replace(check_start=None)

    def _translate(self, result: Result, search: Search) -> None:
        box = search.box
        best = search.best
        gtol = search.rule.absolute_gtol
        has_converged = result.reason in (Reason.CERTIFIED, Reason.STALLED)
        if has_converged and box.all_fixed:
            result.message = _ALL_FIXED
        elif has_converged and best.has_gradient and _largest_slope(best, box) <= gtol:
            result.message = _BY_GTOL
        elif has_converged and search.evidence().smooth_minimum:
            result.message = _BY_FTOL
        else:
            ours = _FIRST_WORDS[result.status] + result.message
            result.message = _AT_LIMITS.get(result.reason, ours)
        if result.jac is not None and not search.exact_gradient:
            result.jac[box.lower == box.upper] = np.nan  # no difference was taken there


class _SciPyDescent(LimitedMemoryDescent):
    #: Clients count on steps in the span of the gradients, which the diagonal would leave.
    long_run = 1000
    is_original = True

    def __init__(self, search: Search, start: Start, options: SciPyLBFGSB) -> None:
        landscape = search.landscape
        is_scipys = start.is_first and landscape.origin is start.point and not landscape.kinked
        matrix = options._matrix(search, start, 1.0 if is_scipys else first_diagonal(search, start))
        super().__init__(search, start, options._wolfe, matrix)
        self._has_first_step = is_scipys and start.given_matrix(options.hess_inv0) is None
        self._is_ftol_given = options.ftol is not None

    def starts_at_minimum(self) -> Ending | None:
        gtol = None if self.is_restart else self.search.rule.gtol
        meets_gtol = gtol is not None and _largest_slope(self.point, self.search.box) <= gtol
        return super().starts_at_minimum() or (Ending.CONVERGED if meets_gtol else None)

    def _search_line(
        self, direction: Vector, slope: float, first: Point | None = None
    ) -> Steps[Step | Obstacle]:
        box = self.search.box
        point = self.point
        t = 1.0
        longest = partial(_longest, box, point.x, direction)
        if self._has_first_step and self.steps == 0 and slope < 0:
            t, first_longest = original_first_step(box, direction)
            longest = partial(float, first_longest)
        return StrongWolfe(self.search, point, direction, slope, self.wolfe, longest).run(t, first)

    def _has_converged(self, last_f: float, decrease: float | None) -> bool:
        rule = self.search.rule
        landscape = self.search.landscape
        point = self.point
        so_far = landscape.origin.f - point.f
        size = max(abs(last_f), abs(point.f))
        unit = min(1.0, max(size, so_far) / _SMALL_F)
        gtol = rule.absolute_gtol * (unit if rule.gtol is None else 1)
        size = (
            max(size, 1) if self._is_ftol_given else min(max(size, unit), so_far / _SMALL_DECREASE)
        )
        small_slope = _largest_slope(point, self.search.box) <= gtol  # the pgtol test
        small_decrease = last_f - point.f <= rule.absolute_ftol * size  # the factr test
        slope_counts = point.f <= self.search.best.f or not landscape.kinked
        decrease_counts = decrease is not None and not (landscape.kinked or self.is_restart)
        passes = (small_slope and slope_counts) or (small_decrease and decrease_counts)
        return passes or super()._has_converged(last_f, decrease)


def _largest_slope(point: Point, box: Box) -> float:
    return core.projected_norms(point.x, point.g, box.packed)[1]


def _longest(box: Box, x: Vector, direction: Vector) -> float:
    return max(1.0, box.longest_step(x, direction)) if box.bounded else np.inf
