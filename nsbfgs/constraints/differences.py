"""The Jacobian of one constraint by finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.box import Box
from nsbfgs.base.point import Vector
from nsbfgs.constraints.forms import is_sparse
from nsbfgs.engine.differences import slopes_from, stencil_within


class Pattern:
    """Variables that share no row are probed together (Curtis, Powell and Reid, 1974)."""

    def __init__(self, sparsity: Any) -> None:
        self._sparsity = sparsity
        m, n = sparsity.shape
        self.rows, self.columns = sparsity.nonzero()
        order = np.argsort(self.columns, kind="stable")
        by_column = np.split(self.rows[order], np.searchsorted(self.columns[order], range(1, n)))
        self.groups = np.zeros(n, int)
        groups_in_row: list[set[int]] = [set() for _ in range(m)]
        for column, rows in enumerate(by_column):
            taken = set().union(*(groups_in_row[row] for row in rows))
            self.groups[column] = group = min(set(range(len(taken) + 1)) - taken)
            for row in rows:
                groups_in_row[row].add(group)

    def matrix(self, entries: Vector) -> Any:
        """Sparse if the sparsity was."""
        if is_sparse(self._sparsity):
            return type(self._sparsity)((entries, (self.rows, self.columns)), self._sparsity.shape)
        matrix = np.zeros(self._sparsity.shape)
        matrix[self.rows, self.columns] = entries
        return matrix


def differenced(
    fun: Callable[[Vector], Vector],
    x: Vector,
    values: Vector,
    steps: Vector,
    box: Box,
    is_central: bool,
    pattern: Pattern | None,
) -> Any:
    """If `fun` is not finite on one side of x, the other is tried. Failing that, a slope is 0."""
    groups = np.arange(x.size) if pattern is None else pattern.groups

    def slopes(stencil: Vector, wanted: NDArray[np.bool_]) -> Vector:
        changes = np.zeros((len(stencil), values.size, groups.max() + 1))
        for k, probes in enumerate(stencil):
            for group in np.unique(groups[wanted]):
                changes[k, :, group] = fun(np.where(groups == group, probes, x)) - values
        if pattern is None:
            return slopes_from(changes, (stencil - x)[:, None])[0]
        changes = changes[:, pattern.rows, groups[pattern.columns]]
        return slopes_from(changes, (stencil - x)[:, pattern.columns])[0]

    is_free = box.lower < box.upper
    entries = slopes(stencil_within(box, x, steps, is_central), is_free)
    for side in (steps, -steps) if is_central else (-steps,):
        failed = ~np.isfinite(entries)
        columns = failed.any(axis=0) if pattern is None else pattern.columns[failed]
        wanted = np.zeros(x.size, bool)
        wanted[columns] = True
        if (wanted & is_free).any():
            entries[failed] = slopes(stencil_within(box, x, side, False), wanted & is_free)[failed]
    entries = np.nan_to_num(entries, posinf=0, neginf=0)
    return entries if pattern is None else pattern.matrix(entries)
