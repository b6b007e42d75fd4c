"""All the constraints as one vector, with each row scaled so that its unit does not matter."""

import itertools
import math

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Vector
from nsbfgs.constraints.forms import Block
from nsbfgs.engine.landscape import Landscape

#: The relative step of a central difference. It is short, since a constraint may have kinks.
_STEP = 1e-7
#: A row's slope is also taken this fraction of the size of x away, in case it vanishes at x0.
_NEARBY = 0.1
#: The random directions that give the slopes of rows which have no Jacobian.
_DIRECTIONS = 4
#: By default a point is feasible if it is within this fraction of the size of x of each constraint.
_FEASIBLE = 1e-10
#: A steep row is also held to this in its own units, as far as the rounding of x allows.
_USUAL_CTOL, _ROUNDING = 1e-6, 1e-13


class System:
    """lower <= c(x) <= upper, where each row of c has a slope of about 1.

    A violation is thus a distance in x.
    """

    def __init__(self, blocks: list[Block], x0: Vector, box: Box, ctol: float | None) -> None:
        self._blocks, self._box, self._ctol = blocks, box, ctol
        first = [block.values(x0) for block in blocks]
        ends = [0, *itertools.accumulate(each.size for each in first)]
        self._rows = [slice(*pair) for pair in itertools.pairwise(ends)]
        lower, upper = np.empty((2, ends[-1]))
        self._size = float(abs(x0).max()) or min(1.0, float((box.upper - box.lower).max()))
        #: The slope of each row, in the user's units.
        self.slopes = np.empty(ends[-1])
        for block, rows, values in zip(blocks, self._rows, first, strict=True):
            if np.isnan(values).any():
                raise ValueError(f"{block.name} is NaN at x0")
            lower[rows], upper[rows] = block.lower, block.upper
            self.slopes[rows] = self._slopes_of(block, x0, values)
        self.lower, self.upper = lower / self.slopes, upper / self.slopes

    @property
    def has_jacobians(self) -> bool:
        return all(block.jac is not None for block in self._blocks)

    def values(self, x: Vector) -> Vector:
        values = np.empty(self.slopes.size)
        for block, rows in zip(self._blocks, self._rows, strict=True):
            found = block.values(x)
            if found.size != rows.stop - rows.start:
                raise ValueError(f"{block.name} returned another number of values than at x0")
            values[rows] = found
        return values / self.slopes

    def excess(self, values: Vector) -> Vector:
        """By how much each row lies above its upper limit, or, negative, below its lower."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def violation(self, values: Vector) -> float:
        worst = float(abs(self.excess(values)).max(initial=0))
        return math.inf if math.isnan(worst) else worst

    def maxcv(self, values: Vector) -> float:
        return float((abs(self.excess(values)) * self.slopes).max(initial=0))

    def holds(self, x: Vector, values: Vector, margin: float = 1.0) -> bool:
        """Whether no row is violated by more than 1 / margin of what is allowed at x.

        That is too little for f to profit from, and at most ctol in the user's units. Only the
        rounding of the row at x itself can excuse more.
        """
        excess = margin * abs(self.excess(values))
        size = max(float(abs(x).max()), self._size / 1000)
        if not (excess <= _FEASIBLE * size).all():
            return False
        allowed = min(_USUAL_CTOL, math.inf if self._ctol is None else self._ctol) / self.slopes
        return bool(
            (excess <= allowed).all() or (excess <= allowed + self._rounding(x, values)).all()
        )

    def _rounding(self, x: Vector, values: Vector) -> Vector:
        """Some hundred times eps (|J| |x| + |c|), from what small relative moves change."""
        landscape, change = Landscape(x, self._box, 0), np.zeros(values.size)
        for _ in range(_DIRECTIONS):
            nearby = self._box.reflect(x, landscape.random_step(abs(x), _ROUNDING))
            change = np.fmax(change, abs(self.values(nearby) - values))
        return np.nan_to_num(change, posinf=0) + _ROUNDING * abs(values)

    def is_feasible(self, x: Vector, values: Vector) -> bool:
        """By the user's ctol, if there is one."""
        return self.holds(x, values) if self._ctol is None else self.maxcv(values) <= self._ctol

    def worst(self, values: Vector) -> str:
        """The row that is furthest from holding, and by how much in the user's units."""
        excess = abs(self.excess(values))
        row = int(excess.argmax())
        block, rows = next(
            pair for pair in zip(self._blocks, self._rows, strict=True) if row < pair[1].stop
        )
        which = f", row {row - rows.start}" if rows.stop - rows.start > 1 else ""
        return f"{block.name}{which}, which is violated by {excess[row] * self.slopes[row]:.3g}"

    def in_users_terms(self, multipliers: Vector) -> list[Vector]:
        return [(multipliers / self.slopes)[rows] for rows in self._rows]

    def gradient(self, x: Vector, weights: Vector) -> Vector:
        """J' weights. No Jacobian is made dense, and none is formed from differences."""
        total, weights = np.zeros(x.size), weights / self.slopes
        for block, rows in zip(self._blocks, self._rows, strict=True):
            if not weights[rows].any():
                continue
            if block.jac is None:
                total += self._by_differences(block, x, weights[rows])
            else:
                total += weights[rows] @ block.jacobian(x, rows.stop - rows.start)
        return total

    def _by_differences(self, block: Block, x: Vector, weights: Vector) -> Vector:
        steps = _STEP * np.maximum(abs(x), self._size)
        above, below = self._box.project(x + steps), self._box.project(x - steps)
        gradient, probe, used = np.zeros(x.size), x.copy(), weights != 0
        for i in np.flatnonzero(above > below):
            probe[i] = above[i]
            change = block.values(probe)
            probe[i] = below[i]
            change -= block.values(probe)
            probe[i] = x[i]
            gradient[i] = weights[used] @ change[used] / (above[i] - below[i])
        return gradient

    def _slopes_of(self, block: Block, x0: Vector, values: Vector) -> Vector:
        landscape, squares = Landscape(x0, self._box, 0), []
        lengths = np.minimum(landscape.sizes(x0), self._size)
        for _ in range(_DIRECTIONS if block.jac is None else 1):
            nearby = self._box.reflect(x0, landscape.random_step(lengths, _NEARBY))
            if block.jac is None:
                length = math.sqrt(np.mean((nearby - x0) ** 2)) or 1.0
                squares.append(((block.values(nearby) - values) / length) ** 2)
                continue
            for jacobian in block.jacobian(x0, values.size), block.jacobian(nearby, values.size):
                entries = jacobian.multiply(jacobian) if hasattr(jacobian, "tocsr") else jacobian**2
                squares.append(np.asarray(entries.sum(axis=1)).ravel())
        slopes = np.sqrt(np.nan_to_num(squares, posinf=0).mean(axis=0))
        # A row with no slope at all is scaled by its distance from holding.
        distance = abs(values - values.clip(block.lower, block.upper)) / self._size
        return np.where(
            slopes > 0, slopes, np.where((distance > 0) & (distance < math.inf), distance, 1)
        )
