"""How far the values of the constraints can be trusted: their rounding, and their noise."""

import math
from functools import partial
from typing import Any

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Vector, run_to_end
from nsbfgs.base.state import stored
from nsbfgs.checks.noise import noise_along
from nsbfgs.constraints.functions import Functions
from nsbfgs.engine.landscape import SINGLE_EPSILON, Landscape

#: A row may be off by this many times its rounding, or this many times its noise.
ROUNDINGS = 2
_DEVIATIONS = 4
#: Up to this many roundings are not worth the name of noise.
_LEAST_NOISE = 1000
#: A row's terms are read off its change over this fraction of the sizes.
_BESIDE = 1e-2
#: This fraction of that is about the step of a difference.
_SHORT = 1e-6
#: The lines along which noise is sought. Each misses a regular staircase now and then.
_LINES = 4
#: No precision is taken to be worse than this, lest the steps of a difference span the problem.
_COARSEST = 1e-4
#: The most rows whose noise is measured at a time.
_MOST_MEASURED = 100


@stored
class Precision:
    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        blocks = functions.blocks
        #: The rounding unit of each block.
        self._units = np.full(len(blocks), EPSILON)
        self._may_be_single = np.array([block.matrix is None for block in blocks], bool)
        #: The noise in each row, and that over its terms at the time. It shrinks with them.
        self._noise = np.zeros(functions.lower.size)
        self._relative = np.zeros(functions.lower.size)

    def observe(self, x: Vector, values: Vector) -> None:
        """A block is in single precision for as long as that holds its values, though not x."""
        for k in self._may_be_single.nonzero()[0]:
            shown = values[self._functions.rows[k]]
            if not _fits_single(shown):
                self._may_be_single[k] = False
                self._units[k] = EPSILON
            elif shown.any() and not _fits_single(x):
                self._units[k] = SINGLE_EPSILON

    def of_blocks(self) -> Vector:
        """The relative error of each block's values."""
        errors = self._units.copy()
        if self._relative.any():
            np.maximum.at(errors, self._functions.block_of, np.minimum(self._relative, _COARSEST))
        return errors

    def chance(self, terms: Vector) -> Vector:
        """How far each row may be off."""
        rounding = self._units[self._functions.block_of] * terms
        noise = np.fmin(self._noise, self._relative * terms)
        return np.maximum(ROUNDINGS * rounding, _DEVIATIONS * noise)

    def measure(self, x: Vector, landscape: Landscape, box: Box, wanted: Any) -> None:
        """The noise in these rows. They share their calls."""
        known = dict[bytes, Vector]()
        rows = np.flatnonzero(wanted)
        if not rows.size:
            return
        directions = [landscape.random_step(landscape.sizes(x)) for _ in range(_LINES)]

        def values_at(y: Vector) -> Vector:
            if y.tobytes() not in known:
                known[y.tobytes()] = np.nan_to_num(self._functions.values(y), nan=math.inf)
                self.observe(y, known[y.tobytes()])
            return known[y.tobytes()]

        def value(row: int, y: Vector) -> Point:
            return Point(y, values_at(y)[row])

        # Over steps this short, a row in double precision is straight, and not level. One that
        # moves in whole stairs cannot look straight at an irrational ratio.
        here = values_at(x)
        span = box.reflect(x, _BESIDE * directions[0]) - x
        near, far, beside = (
            values_at(box.project(x + t * span)) for t in (_SHORT, math.e * _SHORT, 1)
        )
        terms = abs(here) + abs(beside - here) / _BESIDE
        least = _LEAST_NOISE * EPSILON * terms
        is_coarse = (abs(far - here - math.e * (near - here)) > least) | (
            (far == here) & (beside != here)
        )
        for row in map(int, rows[is_coarse[rows]][:_MOST_MEASURED]):
            tables = (noise_along(Point(x, terms[row]), each, box) for each in directions)
            levels = (run_to_end(steps, partial(value, row)) for steps in tables)
            level = next((each for each in levels if each > least[row]), 0.0)
            if level:
                self._noise[row] = level
                self._relative[row] = level / terms[row]


def _fits_single(values: Vector) -> bool:
    """Whether the last 29 bits are zero."""
    return not (values.view(np.uint64) % 2**29).any()
