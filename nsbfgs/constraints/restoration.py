"""Find a feasible point near a given one. This calls the constraints alone, never f."""

import math
from collections.abc import Callable

import numpy as np

from nsbfgs.base.point import Steps, Vector
from nsbfgs.constraints.system import System
from nsbfgs.descent.line_search import Wolfe, weak_wolfe
from nsbfgs.descent.stopping import StallWindow
from nsbfgs.engine.method import Method
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.run import Run
from nsbfgs.engine.search import Search
from nsbfgs.matrices.limited import LimitedMatrix

#: The most evaluations of the constraints. Rows of slope 1 seldom need a tenth of this.
_MOST_CALLS = 1500
#: It is given up when this many steps have not lowered the squared violation by this fraction.
_WINDOW, _LEAST_DECREASE = 50, 0.01
_WOLFE, _PAIRS = Wolfe(1e-4, 0.9, 40), 10


def restore(search: Search, system: System, x: Vector) -> Vector:
    """Minimize the squared violation by L-BFGS-B, until x is feasible or that stalls."""
    options = RunOptions(maxfun=_MOST_CALLS)
    run = Run(Method("restoration", _Restoration), options, Search(options, x, search.box, True))
    least = math.inf
    while not run.done and not search.budget.is_out_of_time():
        trial = run.ask()
        values = system.values(trial)
        excess = system.excess(values)
        # Well inside the tolerance, so that f does not profit from it.
        if system.holds(trial, values, margin=10):
            return trial
        squares = float(excess @ excess) / 2
        if squares < least:
            x, least = trial, squares
        run.tell(squares, system.gradient(trial, excess) if np.isfinite(squares) else None)
    return x


class _Restoration:
    def __init__(self, search: Search) -> None:
        self.search = search

    def steps(self, at_rest: Callable[[], None] | None) -> Steps[None]:
        search, budget, point = self.search, self.search.budget, (yield self.search.x0)
        if point.f == math.inf:
            return
        search.begin_at(point)
        matrix = LimitedMatrix(search.box, _PAIRS, 1.0)  # for one row, the first step is Newton's
        matrix.move_to(point.x, point.g)
        window = StallWindow(_WINDOW, point.f)
        while True:
            is_due = window.steps_left(budget.nit) <= 0
            decrease = window.close(budget.nit, point.f) if is_due else math.inf
            if decrease < _LEAST_DECREASE * point.f:
                return
            direction, slope = matrix.direction()
            step = (yield from weak_wolfe(search, point, direction, _WOLFE)) if slope < 0 else None
            if step is None:
                return
            sizes, point = matrix.advance(point, step.point, step.curvature), step.point
            if sizes is not None:
                matrix.theta = sizes.yy_moved / sizes.sy
            search.accept(point)
