"""A point of SQP, with its derivatives and what is known of their errors."""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs.base.point import EPSILON, Matrix, Vector, dot
from nsbfgs.base.state import stored
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.engine.pieces import Pieces


@stored
class Iterate(NamedTuple):
    point: Evaluation
    jacobian: Matrix
    #: Those of each row, which set its rounding.
    terms: Vector
    #: How far differences may put each entry of the gradient, and of the Jacobian, off.
    g_errors: Vector
    jacobian_errors: Matrix
    pieces: Pieces

    @classmethod
    def at(
        cls, search: ConstrainedSearch, point: Evaluation, pieces: Pieces | None = None
    ) -> "Iterate":
        """`pieces` are needed unless the point is one of the latest calls."""
        system = search.system
        landscape = search.landscape
        x = point.x
        jacobian = system.jacobian(x).dense()
        terms = system.terms(x, point.values)
        g_errors = np.zeros(x.size)
        if not search.exact_gradient:
            rounding = landscape.noise_at(point.f) + EPSILON * dot(abs(point.g), abs(x))
            g_errors = rounding / system.sizes(x) / math.sqrt(landscape.precision)
        errors = system.slope_errors(x, point.values, terms)
        return cls(point, jacobian, terms, g_errors, errors, pieces or search.pieces_at(point))

    def errors(self, multipliers: Vector) -> Vector:
        """The same for the gradient of the Lagrangian."""
        return self.g_errors + abs(multipliers) @ self.jacobian_errors
