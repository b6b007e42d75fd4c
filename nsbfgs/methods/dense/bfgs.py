"""Full-memory BFGS with a weak-Wolfe search (Lewis and Overton), in a box."""

import math
from dataclasses import dataclass

from nsbfgs.base.point import Steps, dot
from nsbfgs.base.validation import number, option
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.methods.dense.solver import DenseDescent, DenseSolver
from nsbfgs.methods.solver import LineSearchSolver

#: A search begins at no more than this multiple of the last step. Among many kinks t = 1 is far
#: too long for a long time, and each search would spend its calls on the same halvings.
_STEP_GROWTH = 4


@dataclass(frozen=True, kw_only=True)
class BFGS(DenseSolver, LineSearchSolver):
    """BFGS on a full matrix. It costs O(n^2) a step, and copes with kinks in any direction.

    With `hess_inv0` and ``recovery=False`` it is Algorithm 2.1 of Lewis and Overton.

    Parameters
    ----------
    c2 : float, default 0.5
        The constant of the weak Wolfe condition.
    phi : float, default 0
        The member of the Broyden family: the update of H is (1 - phi) BFGS + phi DFP.

    References
    ----------
    Lewis and Overton (2013), Nonsmooth optimization via quasi-Newton methods.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.BFGS().minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "bfgs"

    c2: float = option(0.5, number(0, 1, strict=True))
    phi: float = option(0.0, number(0, 1))

    def _descent(self, search: Search, start: Start) -> Descent:
        return _BFGSDescent(search, start, self)


class _BFGSDescent(DenseDescent):
    may_jam = False

    def __init__(self, search: Search, start: Start, options: BFGS) -> None:
        super().__init__(search, start, options)
        self.wolfe = options._wolfe
        self.phi = options.phi
        #: The first trial of the next search, and whether it follows the last step.
        self._t = 1.0
        self._adapts_t = options.hess_inv0 is None
        self._is_guess = start.given_matrix(options.hess_inv0) is None

    def advance(self) -> Steps[Ending | None]:
        point = self.point
        matrix = self.matrix
        direction = matrix.direction(point.x, point.g, self.hg)
        descends = dot(direction, point.g) < 0
        step = (yield from self.search_line(direction, self.wolfe, self._t)) if descends else None
        if step is None:
            return Ending.STUCK
        if self._adapts_t:
            self._t = min(1.0, _STEP_GROWTH * step.t)
        s = step.point.x - point.x
        y = step.point.g - point.g
        g = step.point.g
        if step.curvature and self._is_guess:
            # The mean of s's / s'y and s'y / y'y in the metric H, where s = -t H g. BFGS is slow to
            # grow an H that is too small.
            ss = -step.t * dot(s, point.g)
            yy = dot(y, matrix.products(y, y)[0])
            matrix.rescale(math.sqrt(ss) / math.sqrt(yy) if ss > 0 and 0 < yy < math.inf else 1.0)
        self._is_guess = False
        self.hg = matrix.update(s, y, g, self.phi) if step.curvature else matrix.products(g, g)[0]
        return self.ending_at(step.point, step.length, step.kink)
