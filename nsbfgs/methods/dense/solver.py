"""What the methods with a full inverse Hessian share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.operators import as_dense, check_shape, initial_inverse
from nsbfgs.base.point import Matrix, Steps, Vector
from nsbfgs.base.validation import option, optional
from nsbfgs.descent.descent import WINDOW, Descent, Start, first_diagonal, first_multiple
from nsbfgs.descent.line_search import Step, Wolfe, weak_wolfe
from nsbfgs.engine.search import Search
from nsbfgs.matrices.dense import DenseMatrix, check_dense
from nsbfgs.methods.solver import CertifyingSolver


@dataclass(frozen=True, kw_only=True)
class DenseSolver(CertifyingSolver):
    """A method with an n-by-n matrix.

    Parameters
    ----------
    hess_inv0 : float, array_like or operator, optional
        The first inverse Hessian: a number, a diagonal, a matrix, or the `hess_inv` of a result,
        ours or SciPy's. It is used as it is, with a first trial step of 1.
    """

    hess_inv0: Any = option(None, optional(initial_inverse))

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        check_dense(box.size, self.name)
        check_shape("hess_inv0", self.hess_inv0, box.size)


def _first_matrix(search: Search, start: Start) -> float | Vector | Matrix:
    metric = search.metric
    if metric is None:
        return first_diagonal(search, start)
    return first_multiple(search, start, metric) * metric.rows(np.arange(search.box.size))


class DenseDescent(Descent):
    """It begins with the user's matrix, or else with a multiple of the run's metric."""

    #: H learns one direction a step, so a window is this many steps longer for each variable.
    window_per_variable = 1

    def __init__(self, search: Search, start: Start, options: DenseSolver) -> None:
        super().__init__(search, start, WINDOW + self.window_per_variable * search.box.size)
        given = start.given_matrix(options.hess_inv0)
        initial = _first_matrix(search, start) if given is None else as_dense(given)
        self.matrix = DenseMatrix(search.box, initial)
        self.model = self.matrix
        #: H g
        self.hg = self.matrix.products(start.point.g, start.point.g)[0]
        #: A first matrix and no recovery leave nothing of ours between the user and the algorithm.
        self.is_as_printed = options.hess_inv0 is not None and not options.recovery

    def search_line(self, direction: Vector, wolfe: Wolfe, t: float = 1.0) -> Steps[Step | None]:
        if self.is_as_printed:  # Algorithm 4.6 of Lewis and Overton: only doubling and bisection
            return weak_wolfe(self.search, self.point, direction, wolfe, reach=math.inf)
        return weak_wolfe(self.search, self.point, direction, wolfe, t)
