"""The simplified SR1 trust-region method, in which a shift rho stands in for the radius."""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import count, number, option, optional
from nsbfgs.engine.dense_memory import check_dense
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.line_search import check_bounded
from nsbfgs.engine.operators import check_shape, symmetric_matrix
from nsbfgs.engine.point import Matrix, Steps, Vector, dot, norm
from nsbfgs.engine.recovery import first_point
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.solver import CertifyingSolver
from nsbfgs.methods.sr1 import is_safe


@dataclass(frozen=True, kw_only=True)
class SR1TrustRegion(CertifyingSolver):
    """For smooth functions only: it converges to a kink that is no minimum, and says "breakdown".

    The model begins as `hess0` (zero by default) plus `rho` times the identity. It takes no bounds.
    """

    name = "sr1-trust-region"

    ngrad: int = option(1, count(1))
    hess0: Matrix | None = option(None, optional(symmetric_matrix))
    rho: float | None = option(None, optional(number(0, strict=True)))

    def _check_problem(self, box: Box) -> None:
        box.refuse_bounds(self.name)
        check_dense(box.size, self.name)
        check_shape("hess0", self.hess0, box.size)

    def _iterate(self, search: Search) -> Steps[Reason]:
        point = yield from first_point(search, self)
        descent, identity = Descent(search, self, point), np.eye(search.box.size)
        hessian = 0 * identity if self.hess0 is None else self.hess0
        rho = self.rho or 1 / descent.first_scale()
        while 0 < rho < math.inf:
            try:
                s: Vector = np.asarray(np.linalg.solve(hessian + rho * identity, -point.g), float)
            except np.linalg.LinAlgError:
                s = np.full_like(point.g, np.nan)
            x = point.x + s
            if np.array_equal(x, point.x):
                break
            if not np.isfinite(x).all() or (trial := (yield x)).f == math.inf:
                rho *= 2
                continue
            v = trial.g - point.g - hessian @ s
            if is_safe(v, s):
                hessian = hessian + np.outer(v, v / dot(v, s))
            predicted = -dot(point.g, s) / 2  # since (B + rho I) s = -g
            if not point.f - trial.f >= predicted / 2 > 0:
                rho *= 2
                continue
            point, rho = trial, rho / 2
            check_bounded(search, point)
            if descent.ends_at(point, norm(s)):
                break
        return descent.outcome()
