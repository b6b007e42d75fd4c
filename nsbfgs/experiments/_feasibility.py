"""Whether a point meets the constraints. It shares no test with the solvers that it judges."""

from typing import Any

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Vector
from nsbfgs.constraints.forms import blocks_of

#: A row may be off by what moving each variable by this fraction of its size would cause. That is
#: kind to a peer, but a tenth of the gap that counts as solved.
_MOVE = 1e-7
#: A variable counts as at least this fraction of the largest, or of 1 if that is smaller.
_LEAST_SIZE = 1e-3
_DIRECTIONS = 4


class Judge:
    def __init__(self, constraints: Any, bounds: Any, n: int, ctol: float | None) -> None:
        self._blocks, self._box, self._ctol = blocks_of(constraints, n), Box(bounds, n), ctol

    def __call__(self, x: Vector) -> tuple[float, bool]:
        """The largest violation, in its constraint's units, and whether x counts as feasible."""
        worst, feasible = 0.0, True
        for block in self._blocks:
            values = block.values(x)
            excess = np.maximum(block.lower - values, values - block.upper).clip(0)
            worst = max(worst, float(np.nan_to_num(excess, nan=np.inf).max(initial=0)))
            if feasible and not (excess == 0).all():
                change = (abs(block.values(each) - values) for each in self._near(x))
                allowed = np.fmax.reduce(list(change)) if self._ctol is None else self._ctol
                feasible = bool((excess <= allowed).all())
        return worst, feasible

    def _near(self, x: Vector) -> list[Vector]:
        sizes = np.maximum(abs(x), _LEAST_SIZE * min(float(abs(x).max()) or 1.0, 1.0))
        moves = np.random.default_rng(0).normal(size=(_DIRECTIONS, x.size))
        return [self._box.reflect(x, _MOVE * sizes * move) for move in moves]
