"""Calls the user's constraints, as one vector c(x) with its Jacobian."""

import itertools
import math
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.memory import require_memory
from nsbfgs.base.point import Vector
from nsbfgs.constraints.differences import Pattern, differenced
from nsbfgs.constraints.forms import Block, is_sparse
from nsbfgs.constraints.jacobian import Jacobian, Part
from nsbfgs.engine.differences import KINK_EXPONENT, KINK_OFFSET
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.options import RunOptions

#: This stands for an infinite value, since a weight of 0 must cancel it.
HUGE = 1e300
#: From this relative step up, a forward difference is too far off, and a central one is taken.
_COARSE_STEP = 1e-5


class Probing(NamedTuple):
    """What the steps of a difference follow."""

    sizes: Vector
    #: The relative error of each block's values.
    precisions: Vector
    is_central: bool
    is_kinked: bool

    def is_like(self, other: "Probing") -> bool:
        has_same_steps = _same(self.sizes, other.sizes) and _same(self.precisions, other.precisions)
        return has_same_steps and self[2:] == other[2:]


class Functions:
    """The latest values and Jacobian are kept, so that asking again costs the user nothing."""

    def __init__(self, blocks: Sequence[Block], x: Vector, box: Box, options: RunOptions) -> None:
        self.blocks = blocks
        self._box = box
        self._options = options
        first = [block.values(x) for block in blocks]
        ends = [0, *itertools.accumulate(each.size for each in first)]
        self.rows = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.lower, self.upper = np.empty((2, ends[-1]))
        self.is_linear, self.has_jacobian = np.empty((2, ends[-1]), bool)
        for block, rows in zip(blocks, self.rows, strict=True):
            self.lower[rows] = block.lower
            self.upper[rows] = block.upper
            self.is_linear[rows] = block.matrix is not None
            self.has_jacobian[rows] = block.jac is not None
        self.block_of = np.repeat(np.arange(len(blocks)), np.diff(ends))
        self.is_limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        self._x = x
        self._values = np.concatenate([np.empty(0), *map(self._tidy, self.rows, first)])
        self.first_values = self._values
        for block, rows in zip(blocks, self.rows, strict=True):
            _check_size(block, rows.stop - rows.start, x.size)
        self._parts = {
            block: Part(partial(block.jac, x))
            for block in blocks
            if block.jac and block.matrix is not None
        }
        self.are_exact = bool(self.has_jacobian.all())
        self._patterns = {
            block: Pattern(block.sparsity) for block in blocks if block.sparsity is not None
        }
        #: Where the latest Jacobian was taken, how, and what it was.
        self._latest: tuple[Vector, Probing, Jacobian] | None = None

    def check_first_values(self) -> None:
        for block, rows in zip(self.blocks, self.rows, strict=True):
            if np.isnan(self.first_values[rows]).any():
                raise ValueError(f"{block.name} is NaN at x0")

    def values(self, x: Vector) -> Vector:
        if not _same(x, self._x):
            self._values = self.values_anew(x)
            self._x = x
        return self._values

    def values_anew(self, x: Vector) -> Vector:
        return np.concatenate(
            [np.empty(0), *(self.values_of(k, x) for k in range(len(self.blocks)))]
        )

    def values_of(self, k: int, x: Vector) -> Vector:
        block = self.blocks[k]
        rows = self.rows[k]
        values = block.fun(x) if block.matrix is not None else block.values(x)
        if values.size != rows.stop - rows.start:
            raise ValueError(f"{block.name} returned another number of values than at x0")
        return self._tidy(rows, values)

    def _tidy(self, rows: slice, values: Vector) -> Vector:
        """A row that has no limits may be anything."""
        if np.isfinite(values).all():
            return values
        return np.where(self.is_limited[rows], values.clip(-HUGE, HUGE), 0.0)

    def jacobian(self, x: Vector, probing: Probing) -> Jacobian:
        latest = self._latest
        is_known = latest is not None and _same(x, latest[0])
        if latest is None or not (is_known and (self.are_exact or probing.is_like(latest[1]))):
            parts = [
                self._parts.get(block) or Part(partial(self.jacobian_of, k, x, probing))
                for k, block in enumerate(self.blocks)
            ]
            jacobian = Jacobian(parts, self.rows, (self.lower.size, x.size))
            latest = self._latest = x, probing, jacobian
        return latest[2]

    def jacobian_of(self, k: int, x: Vector, probing: Probing) -> Any:
        """A slope that is not finite, as that of a root at 0, comes from a difference instead."""
        block = self.blocks[k]
        rows = self.rows[k]
        if block.jac is None:
            return self._by_differences(k, x, probing)
        matrix = block.jacobian(x, rows.stop - rows.start)
        if is_sparse(matrix):
            np.nan_to_num(matrix.data, copy=False, posinf=0, neginf=0)
        elif not np.isfinite(matrix).all():
            found = self._by_differences(k, x, probing)
            found = found.toarray() if is_sparse(found) else found
            matrix = np.where(np.isfinite(matrix), matrix, found)
        return matrix

    def _by_differences(self, k: int, x: Vector, probing: Probing) -> Any:
        block = self.blocks[k]
        box = self._box
        steps, is_central = self.steps_of(k, x, probing)
        if probing.is_kinked and not is_central:  # as for f, at a point that is clear of the kinks
            lengths = KINK_OFFSET * probing.sizes * probing.precisions[k] ** KINK_EXPONENT
            x = box.reflect(x, Landscape(x, box, zlib.crc32(x.tobytes())).random_step(lengths))
        values = self._values[self.rows[k]] if _same(x, self._x) else self.values_of(k, x)
        fun = partial(self.values_of, k)
        pattern = self._patterns.get(block)
        return differenced(fun, x, values, steps, box, is_central, pattern)

    def steps_of(self, k: int, x: Vector, probing: Probing) -> tuple[Vector, bool]:
        """Those of a block's differences, and whether they are central."""
        block = self.blocks[k]
        sizes = probing.sizes
        precision = probing.precisions[k]
        is_central = block.is_central or probing.is_central
        given = self._given_steps(block, x, sizes)
        if given is not None:
            return given, is_central or bool((given >= _COARSE_STEP * sizes)[sizes > 0].any())
        if probing.is_kinked:
            return sizes * precision**KINK_EXPONENT, False
        is_central |= math.sqrt(precision) >= _COARSE_STEP
        return sizes * precision ** (1 / 3 if is_central else 1 / 2), is_central

    def _given_steps(self, block: Block, x: Vector, sizes: Vector) -> Vector | None:
        """The constraint's own, or else those that the user gave for f."""
        absolute = self._options.eps
        for relative in block.relative_step, self._options.finite_diff_rel_step:
            if relative is not None:
                return relative * sizes
        return None if absolute is None else np.maximum(absolute, np.spacing(abs(x)))

    def name_of(self, row: int) -> str:
        k = self.block_of[row]
        name = self.blocks[k].name
        rows = self.rows[k]
        return f"{name}, row {row - rows.start}" if rows.stop - rows.start > 1 else name


def _same(x: Vector, other: Vector) -> bool:
    return x is other or bool((x == other).all())


def _check_size(block: Block, rows: int, n: int) -> None:
    if block.jac is None and block.sparsity is None:
        advice = "give its jac, or its finite_diff_jac_sparsity"
        require_memory(4 * rows * n, f"The Jacobian of {block.name}, by differences,", advice)
    if block.sparsity is not None and block.sparsity.shape[0] != rows:
        raise ValueError(
            f"{block.name}.finite_diff_jac_sparsity has {block.sparsity.shape[0]} rows, "
            f"but the constraint has {rows}"
        )
