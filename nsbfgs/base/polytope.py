"""Linear constraints, in the form that a quadratic program takes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Matrix, Vector
from nsbfgs.base.state import stored

#: A direction runs along a row if it approaches it by this fraction of its terms.
_ALONG = 1e-10
#: No limit is further than this, so that a weight of 0 cancels it.
_FAR = 1e300


@stored
class Polytope(NamedTuple):
    """normals @ x <= limits, with equality in the rows that are marked."""

    normals: Matrix
    limits: Vector
    is_equation: NDArray[np.bool_]

    @classmethod
    def without_rows(cls, n: int) -> "Polytope":
        return cls(np.empty((0, n)), np.empty(0), np.empty(0, bool))

    @property
    def equations(self) -> int:
        return int(self.is_equation.sum())

    @property
    def least(self) -> Vector:
        """The lower limit of each row's multiplier."""
        return np.where(self.is_equation, -math.inf, 0.0)

    def slack(self, x: Vector) -> Vector:
        """At an x that meets the rows. Its rounding is left out, lest dependent rows conflict."""
        return np.maximum(self.limits - self.normals @ x, 0) * ~self.is_equation

    def joined(self, other: "Polytope") -> "Polytope":
        return Polytope(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def normalized(self) -> tuple["Polytope", Vector]:
        """The same with normals of length 1, unless they are 0; and what each was divided by."""
        largest = abs(self.normals).max(axis=1, initial=0)  # so that no square overflows
        largest[largest == 0] = 1
        lengths = largest * np.maximum(np.linalg.norm(self.normals / largest[:, None], axis=1), 1)
        limits = np.minimum(self.limits / lengths, _FAR)
        return Polytope(self.normals / lengths[:, None], limits, self.is_equation), lengths

    def longest_step(self, x: Vector, direction: Vector) -> float:
        """The step at which x + t direction first meets a row that it does not run along."""
        rates = self.normals @ direction
        is_ahead = rates > _ALONG * (abs(self.normals) @ abs(direction))
        return float(np.min(self.slack(x)[is_ahead] / rates[is_ahead], initial=math.inf))

    def room(self, x: Vector) -> tuple[Vector, Vector]:
        """How far each variable alone may move down, and up, before it breaks an inequality."""
        normals = self.normals[~self.is_equation]
        slack = self.slack(x)[~self.is_equation, None]
        with np.errstate(all="ignore"):
            distances = slack / abs(normals)
        down, up = (
            np.min(distances, 0, where=side, initial=math.inf)
            for side in (normals < 0, normals > 0)
        )
        return down, up
