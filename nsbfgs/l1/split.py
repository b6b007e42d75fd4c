"""The variables z = (u, v) >= 0, where x = u - v. In them, w |x| is the linear w (u + v).

u takes the place of x, and v follows the last variable. The function of z is

    f(u - v) + 2 w min(u, v),

where f includes the penalty. Its least value is that of f, whatever the w.
"""

import math

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.operators import DenseInverse, InverseHessian, LimitedInverse
from nsbfgs.base.point import Derived, Point, Vector, dot, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.state import stored
from nsbfgs.engine.cuts import Plane


@stored
class Split:
    def __init__(self, penalty: L1Penalty, box: Box) -> None:
        self._n = box.size
        #: The other variables meet no kink of the penalty within the box.
        self.is_split = (penalty.weights > 0) & box.surrounds_zero
        self._places = places = np.flatnonzero(self.is_split)
        self._penalty = L1Penalty(penalty.weights[places], penalty.at_zero[places])
        lower = self._extended(box.lower, 0.0, 0.0)
        upper = np.concatenate([box.upper, -box.lower[places]])
        self.box = Box(np.column_stack([lower, upper]), lower.size, box.threads)

    def parts(self, x: Vector) -> Vector:
        """The z of x that has no overlap."""
        split = x[self._places]
        return self._extended(x, np.maximum(split, 0), np.maximum(-split, 0))

    def joined(self, z: Vector) -> Vector:
        """The x of z, or of each row of a matrix."""
        x = z[..., : self._n].copy()
        x[..., self._places] -= z[..., self._n :]
        return x

    def sizes(self, sizes: Vector) -> Vector:
        return np.concatenate([sizes, sizes[self._places]])

    def overlap(self, z: Vector) -> float:
        """By how much the function of z lies above f."""
        overlaps = np.minimum(z[self._places], z[self._n :])
        return 2 * dot(self._penalty.weights, overlaps) if overlaps.size else 0.0

    def point(self, source: Point, z: Vector) -> Derived:
        f = source.f + self.overlap(z)
        if not (source.has_gradient and f < math.inf):
            return Derived(Point(z, f), source, source.multipliers)
        weights = self._penalty.weights
        rest = source.g[self._places] - self._penalty.slope(source.x[self._places])
        g = self._extended(source.g, weights + rest, weights - rest)
        return Derived(Point(z, f, g, norm(g), source.call), source, source.multipliers)

    def rows(self, polytope: Polytope) -> Polytope:
        normals = polytope.normals
        return polytope._replace(normals=np.hstack([normals, -normals[:, self._places]]))

    def joined_plane(self, plane: Plane) -> Plane:
        """A plane under f with the same least value: w |x| cancels what it can of the slope."""
        slope = plane.slope[: self._n].copy()
        of_u = slope[self._places]
        of_v = plane.slope[self._n :]
        slope[self._places] = np.minimum(of_u, 0) - np.minimum(of_v, 0)
        return plane._replace(slope=slope)

    def joined_inverse(self, inverse: InverseHessian, x: Vector) -> InverseHessian:
        """That of f less the penalty. The y of u is its y."""
        if not isinstance(inverse, LimitedInverse):
            return DenseInverse(self.joined(self.joined(inverse.todense()).T))
        initial = inverse.initial[: self._n].copy()
        is_negative = x[self._places] < 0
        initial[self._places[is_negative]] = inverse.initial[self._n :][is_negative]
        return LimitedInverse(self.joined(inverse.sk), inverse.yk[:, : self._n].copy(), initial)

    def _extended(self, x: Vector, u: Vector | float, v: Vector | float) -> Vector:
        z = np.empty(self._n + self._places.size)
        z[: self._n] = x
        z[self._places] = u
        z[self._n :] = v
        return z
