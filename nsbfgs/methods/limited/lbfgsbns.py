"""The options of L-BFGS-B-NS, and the method as Henao published it."""

import math
from dataclasses import dataclass
from typing import Any

from nsbfgs.base.box import Box
from nsbfgs.base.operators import as_limited, check_shape, initial_inverse
from nsbfgs.base.point import Steps, Vector, norm
from nsbfgs.base.validation import count, flag, limit, number, option, optional
from nsbfgs.descent.descent import Descent, Start, first_diagonal, first_multiple
from nsbfgs.descent.line_search import weak_wolfe
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.matrices.limited import LimitedMatrix, check_capacity
from nsbfgs.methods.limited.descent import FIRST_MAXCOR, AnyLimited, LimitedMemoryDescent
from nsbfgs.methods.limited.preconditioned import PreconditionedMatrix
from nsbfgs.methods.solver import LineSearchSolver

#: The most pairs to which a long run grows.
_LAST_MAXCOR = 40
#: More pairs are kept only while n times their number is below this. Beyond it they leave the
#: cache, and cost more time than the calls that they save.
_CACHED_PAIRS = 200_000


@dataclass(frozen=True, kw_only=True)
class LBFGSBNS(LineSearchSolver):
    """Limited-memory BFGS in a box, on a diagonal matrix that learns where the kinks are.

    While f looks smooth it takes the steps of L-BFGS-B. A step costs O(n maxcor).

    Parameters
    ----------
    maxcor : int, optional
        The pairs (s, y) that are kept. By default 10. A long run that has use for more may
        keep as many as 40, if n is small enough for them to stay in the cache.
    hess_inv0 : float, array_like or operator, optional
        The first inverse Hessian: a number, a diagonal, a matrix (of which the diagonal is
        kept), or the `hess_inv` of a result, ours or SciPy's.

    References
    ----------
    Henao (2014), An L-BFGS-B optimizer for non-smooth functions.
    Byrd, Lu, Nocedal and Zhu (1995), doi:10.1137/0916069.

    Examples
    --------
    >>> solver = nsbfgs.LBFGSBNS(maxcor=20)
    >>> solver.minimize(lambda x: (abs(x - 1).sum(), np.sign(x - 1)), [3, 0], jac=True).x.round(6)
    array([1., 1.])
    """

    name = "l-bfgs-b-ns"
    _guesses_penalty = True

    maxcor: int | None = option(None, optional(count(1)))
    hess_inv0: Any = option(None, optional(initial_inverse))

    @staticmethod
    def thesis(**options: Any) -> "LBFGSBNS":
        """The method as Henao published it, with his settings unless `options` replace them.

        They are ``c1=1e-3, maxcor=10, ngrad=20, radius=1e-3, gtol=1e-6, ftol=0, maxiter=10000``
        and ``recovery=False``.
        """
        return _Thesis(**options)

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        check_capacity(box.size, self._capacity(box.size))
        check_shape("hess_inv0", self.hess_inv0, box.size)

    def _capacity(self, n: int) -> int:
        return self.maxcor or max(FIRST_MAXCOR, min(_LAST_MAXCOR, _CACHED_PAIRS // n))

    def _descent(self, search: Search, start: Start) -> Descent:
        matrix = self._matrix(search, start, first_diagonal(search, start))
        return LimitedMemoryDescent(search, start, self._wolfe, matrix)

    def _matrix(self, search: Search, start: Start, h: float | Vector) -> AnyLimited:
        n = search.box.size
        point = start.point
        search.make_room_for_model()
        if self.precondition is not None:
            multiple = first_multiple(search, start, self.precondition)
            limit = self.maxcor or FIRST_MAXCOR
            inner = LimitedMatrix(Box(None, n), self._capacity(n), multiple, limit=limit)
            return PreconditionedMatrix(search.box, self.precondition, inner, multiple, point)
        inverse = start.given_matrix(self.hess_inv0)
        given = None if inverse is None else as_limited(inverse, n)
        matrix = LimitedMatrix(
            search.box,
            self._capacity(n),
            h if given is None else given.initial,
            limit=self.maxcor or max(FIRST_MAXCOR, given.n_corrs if given else 0),
            sizes=search.landscape.scaling,
        )
        if given is None:
            matrix.move_to(point.x, point.g)
        else:
            matrix.load(given, point)
        return matrix


def original_first_step(box: Box, direction: Vector) -> tuple[float, float]:
    """The first trial of L-BFGS-B along minus the gradient, and the longest that it allows."""
    longest = 1.0 if box.bounded else math.inf
    return 1.0 if box.closed else min(1 / norm(direction), longest), longest


@dataclass(frozen=True, kw_only=True)
class _Thesis(LBFGSBNS):
    """L-BFGS-B 3.0 with nothing changed but its line search and its stopping test."""

    name = "l-bfgs-b-ns-thesis"

    maxcor: int = option(10, count(1))
    c1: float = option(1e-3, number(0, 1))
    ftol: float = option(0.0, number(0))
    gtol: float = option(1e-6, number(0))
    radius: float = option(1e-3, number(0))
    ngrad: int = option(20, count(1))
    maxiter: int | None = option(10_000, limit(0))
    recovery: bool = option(False, flag)

    def _descent(self, search: Search, start: Start) -> Descent:
        return _ThesisDescent(search, start, self)


class _ThesisDescent(Descent):
    def __init__(self, search: Search, start: Start, options: _Thesis) -> None:
        super().__init__(search, start)
        self.matrix = self.model = options._matrix(search, start, 1.0)
        self.wolfe = options._wolfe
        self._is_unscaled = start.given_matrix(options.hess_inv0) is None

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        point = self.point
        matrix = self.matrix
        step = None
        direction, slope = matrix.direction(project=True)
        if slope < 0:
            t = 1.0
            longest = max(1.0, search.box.longest_step(point.x, direction))
            if self.steps == 0 and self._is_unscaled:
                t, longest = original_first_step(search.box, direction)
            step = yield from weak_wolfe(search, point, direction, self.wolfe, t, longest, math.inf)
        if step is None and matrix.count == 0:
            return Ending.STUCK
        if step is None:
            matrix.theta = 1.0
            matrix.drop_pairs(point.x, point.g)
            return None
        sizes = matrix.advance(point, step.point, step.curvature)
        if sizes is not None:
            matrix.theta = sizes.yy / sizes.sy
        return self.ending_at(step.point, step.length, step.kink)
