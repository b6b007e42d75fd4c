"""The Jacobian of all the constraints at one point. A sparse block stays sparse."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nsbfgs.base.point import Matrix, Vector
from nsbfgs.constraints.forms import is_sparse


class Part:
    """The matrix of one block. It is formed when it is first needed, which may be never."""

    def __init__(self, form: Callable[[], Any]) -> None:
        self._form = form

    @cached_property
    def matrix(self) -> Any:
        return self._form()

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.matrix)


class Jacobian:
    def __init__(
        self, parts: Sequence[Part], rows: Sequence[slice], shape: tuple[int, int]
    ) -> None:
        self._parts = parts
        self._rows = rows
        self._shape = shape

    def _blocks(self, wanted: Any = None) -> Iterator[tuple[Part, slice]]:
        pairs = zip(self._parts, self._rows, strict=True)
        return ((part, rows) for part, rows in pairs if wanted is None or wanted[rows].any())

    def gradient(self, weights: Vector) -> Vector:
        """J' weights."""
        total = np.zeros(self._shape[1])
        for part, rows in self._blocks(weights):
            total += part.transposed @ weights[rows]
        return total

    def terms(self, sizes: Vector, wanted: Any = None) -> Vector:
        """|J| sizes. It is NaN in a block none of whose rows is wanted."""
        terms = np.full(self._shape[0], np.nan)
        for part, rows in self._blocks(wanted):
            terms[rows] = part.magnitudes @ sizes
        return terms

    def lengths(self, sizes: Vector) -> Vector:
        """The length of each row, with the variables in these units."""
        terms = self.terms(sizes)
        squares = np.empty(self._shape[0])
        largest = np.where(terms > 0, terms, 1)  # so that no square overflows
        for part, rows in self._blocks():
            if is_sparse(part.matrix):
                scaled = part.matrix.multiply(1 / largest[rows, None]).multiply(sizes)
                squares[rows] = scaled.multiply(scaled) @ np.ones(sizes.size)
            else:
                squares[rows] = ((part.matrix / largest[rows, None] * sizes) ** 2).sum(axis=1)
        return largest * np.sqrt(squares)

    def dense(self) -> Matrix:
        dense = np.empty(self._shape)
        for part, rows in self._blocks():
            dense[rows] = part.matrix.toarray() if is_sparse(part.matrix) else part.matrix
        return dense
