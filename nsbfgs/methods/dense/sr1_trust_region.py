"""The simplified SR1 trust-region method, in which a shift rho stands in for the radius."""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.operators import check_shape, symmetric_matrix
from nsbfgs.base.point import Matrix, Point, Steps, Vector, dot, norm
from nsbfgs.base.validation import count, flag, number, option, optional
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start, first_diagonal
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.matrices.dense import check_dense
from nsbfgs.methods.dense.sr1 import is_safe
from nsbfgs.methods.solver import CertifyingSolver

#: Algorithm 4.3.4 takes a step that gains this fraction of the predicted decrease.
_LEAST_RATIO = 0.5
#: It then divides rho by this factor, and otherwise multiplies it.
_RHO_FACTOR = 2


@dataclass(frozen=True, kw_only=True)
class SR1TrustRegion(CertifyingSolver):
    """An SR1 trust-region method, for smooth functions only. It takes no bounds.

    It can converge to a kink that is no minimum, and then says "breakdown".

    Parameters
    ----------
    hess0 : array_like, optional
        The first Hessian B, by default zero. The step solves (B + rho I) s = -g.
    rho : float, optional
        The first shift. By default it gives the step -g / rho a length of 1.
    ngrad : int, default 1
        The most gradients in a certificate. With 1, only the gradient at x is tested.
    recovery : bool, default False
        Whether to check the end point, and restart if it is in doubt.

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), Algorithm 4.3.4.

    Examples
    --------
    >>> def fun(x):
    ...     return (x - 1) @ (x - 1), 2 * (x - 1)
    >>> nsbfgs.SR1TrustRegion().minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "sr1-trust-region"
    _takes_bounds = False
    _takes_precondition = False

    ngrad: int = option(1, count(1))
    recovery: bool = option(False, flag)
    hess0: Matrix | None = option(None, optional(symmetric_matrix))
    rho: float | None = option(None, optional(number(0, strict=True)))

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        check_dense(box.size, self.name)
        check_shape("hess0", self.hess0, box.size)

    def _descent(self, search: Search, start: Start) -> Descent:
        return _TrustRegionDescent(search, start, self)


class _TrustRegionDescent(Descent):
    def __init__(self, search: Search, start: Start, options: SR1TrustRegion) -> None:
        n = search.box.size
        super().__init__(search, start)
        self.hessian = np.zeros((n, n)) if options.hess0 is None else options.hess0
        self.rho = options.rho or 1 / float(np.mean(first_diagonal(search, start)))

    def advance(self) -> Steps[Ending | None]:
        point = self.point
        shifted = self.hessian + self.rho * np.eye(len(self.hessian))
        try:
            s: Vector = np.asarray(np.linalg.solve(shifted, -point.g), float)
        except np.linalg.LinAlgError:
            s = np.full_like(point.g, np.nan)
        x = point.x + s
        if np.array_equal(x, point.x) or not 0 < self.rho < math.inf:
            return Ending.STUCK
        trial = (yield x) if np.isfinite(x).all() else Point(x, math.inf)
        if trial.f < math.inf:
            v = trial.g - point.g - self.hessian @ s
            if is_safe(v, s):
                self.hessian = self.hessian + np.outer(v, v / dot(v, s))
        predicted = -dot(point.g, s) / 2  # since (B + rho I) s = -g
        if not point.f - trial.f >= _LEAST_RATIO * predicted > 0:
            self.rho *= _RHO_FACTOR
            return None
        self.rho /= _RHO_FACTOR
        stop_if_unbounded(self.search, trial)
        return self.ending_at(trial, norm(s))
