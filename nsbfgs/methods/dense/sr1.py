"""The symmetric rank-one update with a weak-Wolfe search, in three forms."""

from dataclasses import dataclass

import numpy as np

from nsbfgs.base.point import Steps, Vector, dot, norm
from nsbfgs.base.validation import number, one_of, option
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.matrices.dense import DenseMatrix
from nsbfgs.methods.dense.solver import DenseDescent, DenseSolver
from nsbfgs.methods.solver import LineSearchSolver

#: r of the Shor-SR1 study: an update is skipped if the cosine in its denominator is smaller.
_LEAST_COSINE = 1e-8


@dataclass(frozen=True, kw_only=True)
class SR1(DenseSolver, LineSearchSolver):
    """The symmetric rank-one update with a line search. It is for study, and takes no bounds.

    Parameters
    ----------
    c2 : float, default 0.5
        The constant of the weak Wolfe condition.
    form : {"absolute", "bidirectional", "negative-curvature"}, default "absolute"
        How a descent direction is found once H is indefinite: take the absolute values of its
        eigenvalues, at O(n^3) a step; reverse a step that goes uphill; or replace such a step by
        the eigenvector of the lowest eigenvalue.

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), section 4.5.1.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.SR1(form="bidirectional").minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "sr1"
    _takes_bounds = False

    c2: float = option(0.5, number(0, 1, strict=True))
    form: str = option("absolute", one_of("absolute", "bidirectional", "negative-curvature"))

    def _descent(self, search: Search, start: Start) -> Descent:
        return _SR1Descent(search, start, self)


class _SR1Descent(DenseDescent):
    def __init__(self, search: Search, start: Start, options: SR1) -> None:
        super().__init__(search, start, options)
        self.wolfe = options._wolfe
        self.form = options.form
        #: The length of the last step along an eigenvector.
        self._eigenstep = 1.0

    def advance(self) -> Steps[Ending | None]:
        point = self.point
        g = point.g
        direction = -self.matrix.products(g, g)[0]
        if not norm(direction) < np.inf:
            return Ending.STUCK
        is_uphill = dot(direction, g) >= 0
        takes_eigenvector = is_uphill and self.form == "negative-curvature"
        if takes_eigenvector:
            lowest = np.linalg.eigh(self.matrix.inverse().todense())[1][:, 0]
            direction = -np.copysign(self._eigenstep, g @ lowest) * lowest
        elif self.form == "absolute":
            values, vectors = np.linalg.eigh(self.matrix.inverse().todense())
            direction = -vectors @ (abs(values) * (g @ vectors))
        elif is_uphill:
            direction = -direction
        step = yield from self.search_line(direction, self.wolfe)
        if step is None:
            return Ending.STUCK
        if takes_eigenvector:
            self._eigenstep = step.length
        update_inverse(self.matrix, step.point.x - point.x, step.point.g - g)
        return self.ending_at(step.point, step.length, step.kink)


def update_inverse(matrix: DenseMatrix, s: Vector, y: Vector) -> None:
    v = s - matrix.products(y, y)[0]
    if is_safe(v, y):
        matrix.add(v, v, 1 / dot(v, y), 0, 0)


def is_safe(v: Vector, along: Vector) -> bool:
    """Whether the update v v' / (v' along) has a denominator that can be trusted."""
    return abs(dot(v, along)) > _LEAST_COSINE * norm(v) * norm(along)
