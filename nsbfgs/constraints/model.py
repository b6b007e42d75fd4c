"""The quadratic model of SQP: the step that it gives, and its BFGS update.

The inverse Hessian of the Lagrangian is kept as W W'. With d = W z, a step solves

    minimize g'd + |z|^2 / 2    within the bounds and the linearized constraints.

Those that are not linear are elastic, so that there is always a solution.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Vector, dot, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.state import stored
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.projection import WELL_INSIDE
from nsbfgs.constraints.sizes import units_of
from nsbfgs.constraints.system import System
from nsbfgs.engine.search import Search
from nsbfgs.matrices.program import QuadraticProgram

#: The limits on the weights of the elastic rows. Rows at right angles need no more than 1.
_ELASTIC_LIMITS = 2e0, 1e2, 1e4, 1e6
#: The program meets a row to this fraction of its terms along the step.
_ROUNDING = 1e-10
#: A solve begins from the last weights, if they are less than this. Larger ones would cancel.
_WARM_WEIGHT = 100
#: If the rows conflict, the step must lower their violation by this fraction of what it could.
_STEERING = 0.5
#: The curvature along a step shrinks by at most this factor (Powell, 1978).
_DAMPING = 0.2
#: The whole matrix follows the curvature of its first step, and grows by at most this factor then.
#: After a later full step it grows by at most this one, since BFGS is slow to mend a small matrix.
_FIRST_GROWTH = 100
_LATER_GROWTH = 2
#: What it has learnt no longer holds once x has grown by this factor.
_OUTGROWN = 1e3


class Direction(NamedTuple):
    d: Vector
    z: Vector
    multipliers: Vector
    #: The variables that the step takes to a bound, or holds there.
    is_held: NDArray[np.bool_]
    #: Whether the linearized rows conflict, and the violation that is then left in each.
    conflicts: bool
    violations: Vector


@stored
class QuadraticModel:
    def __init__(
        self, search: Search, system: System, point: Point, first_step: float | None
    ) -> None:
        """A first free step would be this long, or else move some variable by its size."""
        box = search.box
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
        #: The last multipliers of the sides and the bounds.
        self._multipliers = np.zeros(system.side_rows.size + self._upper.size + self._lower.size)

    def direction(self, at: Iterate, values: Vector) -> Direction:
        """`values` are the point's own, except in a second-order correction."""
        point = at.point
        jacobian = at.jacobian
        system = self._system
        box = system.box
        factor = self._factor
        normals, slack, is_equation = system.linearized(values, jacobian)
        is_elastic = ~system.functions.is_linear[system.side_rows]
        slack = np.where(is_elastic, slack, np.maximum(slack, 0) * ~is_equation)  # as in a polytope
        bounded = np.concatenate([self._upper, self._lower])
        sides = slack.size
        signs = np.where(np.arange(bounded.size) < self._upper.size, 1.0, -1.0)
        to_bounds = np.where(signs > 0, box.upper[bounded], box.lower[bounded]) - point.x[bounded]
        none = np.zeros(bounded.size, bool)
        bounds = Polytope(signs[:, None] * factor[bounded], signs * to_bounds, none)
        rows = Polytope(normals @ factor, slack, is_equation).joined(bounds)
        is_elastic = np.concatenate([is_elastic, none])

        def holds(z: Vector) -> bool:
            """Rows that depend on each other conflict by the errors of their slopes."""
            d = factor @ z
            allowed = system.allowed(at.terms, WELL_INSIDE) + system.conceded
            allowed += (at.jacobian_errors + _ROUNDING * abs(jacobian)) @ abs(d)
            is_met = abs(system.excess(values + jacobian @ d)) <= allowed
            return bool((is_met | system.functions.is_linear).all())

        z, self._multipliers, conflicts = _steered(
            point.g @ factor, rows, is_elastic, self._multipliers, holds
        )
        d = factor @ z
        is_held = box.lower == box.upper
        holding = self._multipliers[sides:] > 0
        d[bounded[holding]] = to_bounds[holding]
        is_held[bounded[holding]] = True
        violations = abs(system.excess(values + jacobian @ d)) if conflicts else 0 * values
        multipliers = system.by_row(self._multipliers[:sides])
        return Direction(d, z, multipliers, is_held, conflicts, violations)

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
        if ratio > 0 and (self.is_fresh or (may_grow and ratio < 1)):
            ratio = max(ratio, 1 / (_FIRST_GROWTH if self.is_fresh else _LATER_GROWTH))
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


def _steered(
    g: Vector,
    rows: Polytope,
    is_elastic: NDArray[np.bool_],
    multipliers: Vector,
    holds: Callable[[Vector], bool],
) -> tuple[Vector, Vector, bool]:
    """The step, the multipliers, and whether the rows conflict (Byrd, Nocedal and Waltz, 2008)."""
    (normals, offsets, is_equation), lengths = rows.normalized()
    is_movable = normals.any(axis=1)

    def violations(z: Vector) -> Vector:
        excess = normals @ z - offsets
        return np.where(is_equation, abs(excess), excess.clip(0)) * is_elastic

    at_first = violations(0 * g)
    unit = max(norm(g), (at_first * is_movable).max(initial=0)) or 1.0
    program = QuadraticProgram(Box(None, g.size), np.ones(g.size), 1 + offsets.size, rows.equations)
    program.set_plane(0, g / unit, 0.0)
    warm = multipliers * lengths / unit
    warm = np.where(abs(warm) < _WARM_WEIGHT, warm, 0)

    def solve(limit: float) -> tuple[Vector, Vector]:
        most = np.where(is_movable, np.where(is_elastic, limit, math.inf), 0)
        least = np.where(is_equation, -most, 0)
        program.set_rows(1, normals, offsets / unit, least, most)
        program.weights[1:] = warm.clip(least, most)
        return unit * program.solve(np.zeros(g.size), 1.0).step, program.weights[1:].copy()

    found = []
    for limit in _ELASTIC_LIMITS:
        z, weights = solve(limit)
        if not (abs(weights[is_elastic]) >= limit).any() or holds(z):
            return z, weights * unit / lengths, bool(at_first[~is_movable].any())
        found.append((z, weights, (at_first - violations(z)).sum()))
    enough = min(_STEERING * found[-1][2], found[-1][2])
    z, weights = next(((z, weights) for z, weights, gain in found if gain >= enough), (z, weights))
    return z, weights * unit / lengths, True
