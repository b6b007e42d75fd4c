"""The dense inverse Hessian: its arrays, its updates, and the direction that it gives in a box."""

import math

import numpy as np

from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.memory import require_memory
from nsbfgs.base.operators import DenseInverse
from nsbfgs.base.point import Matrix, Vector, dot
from nsbfgs.base.state import stored


def check_dense(n: int, method: str) -> None:
    advice = "use the limited-memory method 'l-bfgs-b-ns'"
    require_memory(5 * n * n, f"the n-by-n matrix of {method} with n={n}", advice)


@stored
class DenseMatrix:
    """A symmetric H. An update waits for the next product, and shares its pass over H."""

    def __init__(self, box: Box, initial: float | Matrix) -> None:
        n = box.size
        self._box = box
        if np.ndim(initial) == 2:
            self._triangle = np.array(initial, order="F")
        else:
            self._triangle = np.zeros((n, n), order="F")
            np.fill_diagonal(self._triangle, initial)
        self._deferred = np.zeros((n, 4), order="F")
        if box.bounded:  # see fortran/reduced_step.f90
            self._factor = np.zeros((n, n), order="F")
            self._members = np.zeros(n, np.int64)
        self._active = 0

    def rescale(self, factor: float) -> None:
        """H *= factor, before any update."""
        self._triangle *= factor
        self._active = 0

    def products(self, u: Vector, v: Vector) -> tuple[Vector, Vector]:
        """H u and H v."""
        return core.dense_products(self._triangle, self._deferred, u, v)

    def add(self, u: Vector, v: Vector, uu: float, uv: float, vv: float) -> tuple[Vector, Vector]:
        """H += uu u u' + uv (u v' + v u') + vv v v', which must follow a call of `products`.

        Returns a and b such that the change is u a' + v b'.
        """
        a = uu * u + uv * v
        b = uv * u + vv * v
        self._deferred.T[:] = u, v, a, b
        return a, b

    def update(self, s: Vector, y: Vector, g: Vector, phi: float = 0.0) -> Vector:
        """The update (1 - phi) BFGS + phi DFP, for s'y > 0. Returns the new H times g."""
        w, hg = self.products(y, g)
        sy = dot(s, y)
        yw = dot(y, w)
        if not (sy > 0 and (yw > 0 or phi == 0)):
            return hg
        a, b = self.add(s, w, (1 + (1 - phi) * yw / sy) / sy, (phi - 1) / sy, phi and -phi / yw)
        if phi:
            self._downdate(w, phi / yw)
        return hg + dot(a, g) * s + dot(b, g) * w

    def dilate(self, y: Vector, g: Vector, dilation: float) -> Vector:
        """Shor's update, which is of rank one in H = V'V. Returns the new H times g."""
        w, hg = self.products(y, g)
        yw = dot(y, w)
        if not 0 < yw < math.inf:
            return hg
        weight = dilation * (2 - dilation) / yw
        a, _ = self.add(w, w, -weight, 0, 0)
        self._downdate(w, weight)
        return hg + dot(a, g) * w

    def _downdate(self, w: Vector, weight: float) -> None:
        if self._active:
            v = math.sqrt(weight) * w
            self._active = core.downdate_active(v, self._factor, self._members, self._active)

    def direction(self, x: Vector, g: Vector, hg: Vector) -> Vector:
        """The minimizer of the model over the variables that no bound holds, given H g."""
        if not self._box.bounded:
            return -hg
        multipliers, self._active = core.active_multipliers(
            self._triangle, self._deferred, hg, self._box.sides(x),
            self._factor, self._members, self._active,
        )  # fmt: skip
        if self._active == 0:
            return -hg
        reduced = multipliers - g
        direction = self.products(reduced, reduced)[0]
        direction[self._members[: self._active] - 1] = 0
        return direction

    def inverse(self) -> DenseInverse:
        """A copy of H as an operator."""
        zero = np.zeros(self._box.size)
        self.products(zero, zero)
        matrix = np.tril(self._triangle)
        matrix += np.tril(matrix, -1).T
        return DenseInverse(matrix)
