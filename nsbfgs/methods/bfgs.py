"""Full-memory BFGS with a weak-Wolfe search (Lewis and Overton), in a box."""

from dataclasses import dataclass

from nsbfgs.engine.checks import number, option
from nsbfgs.engine.dense_memory import DenseMemory
from nsbfgs.engine.dense_solver import DenseSolver
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.line_search import weak_wolfe
from nsbfgs.engine.point import Steps, dot, norm
from nsbfgs.engine.solver import LineSearchSolver


@dataclass(frozen=True, kw_only=True)
class BFGS(DenseSolver, LineSearchSolver):
    """The Broyden family on a full matrix: `phi` is 0 for BFGS and 1 for DFP.

    It costs O(n^2) a step, and copes with kinks in any direction.
    """

    name = "bfgs"

    c2: float = option(0.5, number(0, 1, strict=True))
    phi: float = option(0.0, number(0, 1))

    def _descend(self, descent: Descent) -> Steps[None]:
        search, point = descent.search, descent.start
        memory = DenseMemory.for_descent(descent, self.hess_inv0)
        guess = descent.first_scale() if self.hess_inv0 is None or descent.attempt else None
        hg = memory.products(point.g, point.g)[0]
        t = 1.0
        while True:
            direction = memory.direction(point.x, point.g, hg)
            if not dot(direction, point.g) < 0:
                return
            step = yield from weak_wolfe(search, point, direction, self, t)
            if step is None:
                return
            if self.hess_inv0 is None:  # among many kinks, t = 1 is far too long for a long time
                t = min(1.0, 4 * step.t)
            trial = step.point
            s, y = trial.x - point.x, trial.g - point.g
            if step.curved and guess is not None:
                # The mean of s's / s'y and s'y / y'y: BFGS is slow to grow an H that is too small.
                memory.rescale(norm(s) / norm(y) / guess)
            guess = None
            if step.curved:
                hg = memory.update(s, y, trial.g, self.phi)
            else:
                hg = memory.products(trial.g, trial.g)[0]
            point = trial
            if descent.ends_at(point, step.length, step.kink):
                return
