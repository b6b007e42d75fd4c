"""The quadratic model of SQP: the step that it gives, and its BFGS update.

The inverse Hessian of the Lagrangian is kept as W W'. With d = W z, a step solves

    minimize g'd + |z|^2 / 2    within the bounds and the linearized constraints.

If f has pieces, the largest of their linearizations stands for g'd. An L1 penalty is kept whole.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Vector, dot, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.state import stored
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.lagrangian import Lagrangian
from nsbfgs.constraints.projection import WELL_INSIDE
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.constraints.sizes import units_of
from nsbfgs.constraints.steering import SteeredProgram
from nsbfgs.engine.pieces import Pieces

#: The program meets a row to this fraction of its terms along the step.
_ROUNDING = 1e-10
#: The curvature along a step shrinks by at most this factor (Powell, 1978).
_DAMPING = 0.2
#: The whole matrix follows the curvature of its first step, and grows by at most this factor then,
#: or where the Lagrangian is linear.
#: After a later full step it grows by at most this one, since BFGS is slow to mend a small matrix.
_FIRST_GROWTH = 100
_LATER_GROWTH = 2
#: What it has learnt no longer holds once x has grown by this factor.
_OUTGROWN = 1e3


class Direction(NamedTuple):
    d: Vector
    z: Vector
    lagrangian: Lagrangian
    #: The variables that the step takes to a bound or to a kink at zero, or holds there.
    is_held: NDArray[np.bool_]
    #: Whether the linearized rows conflict, and the violation that is then left in each.
    conflicts: bool
    violations: Vector

    @property
    def multipliers(self) -> Vector:
        return self.lagrangian.multipliers


@stored
class QuadraticModel:
    def __init__(
        self, search: ConstrainedSearch, at: Iterate, first_step: float | None = None
    ) -> None:
        """A first free step would be this long, or else move some variable by its size."""
        box = search.box
        system = search.system
        point = at.point
        sizes = system.sizes(point.x)
        metric = search.metric
        factor = np.diag(sizes) if metric is None else metric.push(np.eye(metric.shape[1])).T
        is_free = box.lower < box.upper
        factor = factor * is_free[:, None]
        move = factor @ (box.free_part(point.x, point.g) @ factor)
        length = (
            norm(move / units_of(system)) / first_step if first_step else abs(move / sizes).max()
        )
        self._system = system
        self._factor = factor / math.sqrt(length or 1.0)
        self.is_fresh = True
        self._sizes = sizes
        self._upper = np.flatnonzero(np.isfinite(box.upper) & is_free)
        self._lower = np.flatnonzero(np.isfinite(box.lower) & is_free)
        l1 = np.zeros(box.size) if search.l1 is None else search.l1.weights * is_free
        self._penalized = np.flatnonzero(l1)
        self._l1_weights = l1[self._penalized]
        #: The last weights of the pieces, and multipliers of the sides, the bounds and the zeros.
        self._weights = np.zeros(at.pieces.values.size)
        variables = self._upper.size + self._lower.size + self._penalized.size
        self._multipliers = np.zeros(system.side_rows.size + variables)

    def direction(self, at: Iterate, values: Vector, pieces: Vector) -> Direction:
        """The `values` of the rows and `pieces` are the point's, except in a correction."""
        x = at.point.x
        jacobian = at.jacobian
        system = self._system
        box = system.box
        factor = self._factor
        normals, slack, is_equation = system.linearized(values, jacobian)
        is_curved = ~system.functions.is_linear[system.side_rows]
        slack = np.where(is_curved, slack, np.maximum(slack, 0) * ~is_equation)  # as in a polytope
        # A bound is a row. So is w |x|: an equation x = 0, whose multiplier is at most w.
        variables = np.concatenate([self._upper, self._lower, self._penalized])
        counts = self._upper.size, self._lower.size, self._penalized.size
        signs = np.repeat([1.0, -1.0, 1.0], counts)
        is_zero = np.repeat([False, False, True], counts)
        ends = np.r_[box.upper[self._upper], box.lower[self._lower], 0 * self._l1_weights]
        to_ends = ends - x[variables]
        of_variables = Polytope(signs[:, None] * factor[variables], signs * to_ends, is_zero)
        rows = Polytope(normals @ factor, slack, is_equation).joined(of_variables)
        most = np.r_[np.full(rows.limits.size - counts[2], math.inf), self._l1_weights]

        def holds(z: Vector) -> bool:
            """Rows that depend on each other conflict by the errors of their slopes."""
            d = factor @ z
            allowed = system.allowed(at.terms, WELL_INSIDE) + system.conceded
            allowed += (at.jacobian_errors + _ROUNDING * abs(jacobian)) @ abs(d)
            is_met = abs(system.excess(values + jacobian @ d)) <= allowed
            return bool((is_met | system.functions.is_linear).all())

        is_elastic = np.r_[is_curved, np.zeros(variables.size, bool)]
        planes = Pieces(pieces, at.pieces.slopes @ factor)
        program = SteeredProgram(planes, rows, most, is_elastic, system.budget.deadline)
        step = program.solve(self._weights, self._multipliers, holds)
        self._weights = step.weights
        self._multipliers = step.multipliers
        of_ends = step.multipliers[slack.size :]
        holding = np.where(is_zero, ~step.is_at_most[slack.size :], of_ends > 0)
        d = factor @ step.z
        d[variables[holding]] = to_ends[holding]
        is_held = box.lower == box.upper
        is_held[variables[holding]] = True
        violations = abs(system.excess(values + jacobian @ d)) if step.conflicts else 0 * values
        l1_slope = np.bincount(self._penalized, of_ends[is_zero], x.size).astype(float)
        multipliers = system.by_row(step.multipliers[: slack.size])
        lagrangian = Lagrangian(multipliers, step.weights, l1_slope)
        return Direction(d, step.z, lagrangian, is_held, step.conflicts, violations)

    def is_outgrown(self, x: Vector) -> bool:
        """Whether most variables are now far larger than when the matrix was begun."""
        return bool(np.median(self._system.sizes(x) / self._sizes) > _OUTGROWN)

    def curvature_ratio(self, z: Vector, y: Vector) -> float:
        """The curvature that the step W z has met, over the model's."""
        return dot(y @ self._factor, z) / (dot(z, z) or math.inf)

    def stiffen(self, factor: float) -> None:
        """Multiply the curvature in every direction."""
        self._factor = self._factor / math.sqrt(factor)

    def update(self, z: Vector, y: Vector, may_grow: bool) -> None:
        """After the step W z, over which the gradient of the Lagrangian changed by y."""
        ratio = self.curvature_ratio(z, y)
        is_straight = may_grow and not y.any()
        if is_straight or (ratio > 0 and (self.is_fresh or (may_grow and ratio < 1))):
            ratio = max(
                ratio, 1 / (_FIRST_GROWTH if self.is_fresh or is_straight else _LATER_GROWTH)
            )
            self.stiffen(ratio)
            z = z * math.sqrt(ratio)
        pulled = y @ self._factor
        zz = dot(z, z)
        self.is_fresh = False
        sy = dot(z, pulled)
        if sy < _DAMPING * zz:
            fraction = (1 - _DAMPING) * zz / (zz - sy)
            pulled = fraction * pulled + (1 - fraction) * z
            sy = _DAMPING * zz
        change = np.outer(self._factor @ z, z / np.sqrt(sy) / np.sqrt(zz) - pulled / sy)
        if np.isfinite(change).all():
            self._factor += change
