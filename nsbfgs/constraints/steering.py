"""The quadratic program of SQP. Its nonlinear rows are elastic, so that it always has a solution.

Their multipliers are capped as low as the violation allows (Byrd, Nocedal and Waltz, 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import Vector, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.engine.pieces import Pieces
from nsbfgs.matrices.program import QuadraticProgram

#: The limits on the weights of the elastic rows. Rows at right angles need no more than 1.
_ELASTIC_LIMITS = 2e0, 1e2, 1e4, 1e6
#: A solve begins from the last weights, if they are less than this. Larger ones would cancel.
_WARM_WEIGHT = 100
#: If the rows conflict, the step must lower their violation by this fraction of what it could.
_STEERING = 0.5


class SteeredStep(NamedTuple):
    z: Vector
    #: Those of the planes, and those of the rows.
    weights: Vector
    multipliers: Vector
    is_at_most: NDArray[np.bool_]
    conflicts: bool = False


class SteeredProgram:
    """Minimize the highest plane plus |z|^2 / 2. No multiplier of a row is beyond its `most`."""

    def __init__(
        self,
        planes: Pieces,
        rows: Polytope,
        most: Vector,
        is_elastic: NDArray[np.bool_],
        deadline: float | None,
    ) -> None:
        self._rows, lengths = rows.normalized()
        self._is_elastic = is_elastic
        self._is_movable = self._rows.normals.any(axis=1)
        self._deadline = deadline
        self._count, n = planes.slopes.shape
        self._at_first = self._violations(np.zeros(n))
        slope = norm(planes.slopes[planes.values.argmax()])
        #: The program sees z in this unit, and a multiplier in the next.
        self._unit = max(slope, (self._at_first * self._is_movable).max(initial=0)) or 1.0
        self._row_units = self._unit / lengths
        self._most = most / self._row_units
        capacity = self._count + lengths.size
        self._program = QuadraticProgram(Box(None, n), np.ones(n), capacity, rows.equations)
        errors = (planes.values.max() - planes.values) / self._unit / self._unit
        self._program.set_planes(planes.slopes / self._unit, errors)

    def solve(
        self, weights: Vector, multipliers: Vector, holds: Callable[[Vector], bool]
    ) -> SteeredStep:
        """From the last solution. `holds` says whether a step meets the rows well enough."""
        warm = multipliers / self._row_units
        warm = np.r_[weights, np.where(abs(warm) < _WARM_WEIGHT, warm, 0)]
        found = []
        for limit in _ELASTIC_LIMITS:
            step = self._solve(limit, warm)
            if not (step.is_at_most & self._is_elastic & self._is_movable).any() or holds(step.z):
                return step._replace(conflicts=bool(self._at_first[~self._is_movable].any()))
            found.append((step, (self._at_first - self._violations(step.z)).sum()))
        enough = min(_STEERING * found[-1][1], found[-1][1])  # by rounding, it may be negative
        step = next((each for each, gain in found if gain >= enough), step)
        return step._replace(conflicts=True)

    def _solve(self, limit: float, warm: Vector) -> SteeredStep:
        program = self._program
        normals, offsets, is_equation = self._rows
        count = self._count
        most = np.where(self._is_movable, np.where(self._is_elastic, limit, self._most), 0)
        least = np.where(is_equation, -most, 0)
        program.set_rows(count, normals, offsets / self._unit, least, most)
        program.weights[:] = np.r_[warm[:count], warm[count:].clip(least, most)]
        z = program.solve(np.zeros(normals.shape[1]), 1.0, 0.0, self._deadline).step
        weights, of_rows = np.split(program.weights.copy(), [count])
        multipliers = of_rows * self._row_units
        return SteeredStep(self._unit * z, weights, multipliers, abs(of_rows) >= most)

    def _violations(self, z: Vector) -> Vector:
        excess = self._rows.normals @ z - self._rows.limits
        return np.where(self._rows.is_equation, abs(excess), excess.clip(0)) * self._is_elastic
