"""The user's change of variables x = W z: the option `precondition`, and its checks."""

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nsbfgs.base.metric import Metric
from nsbfgs.base.point import Matrix, Vector, dot, norm
from nsbfgs.base.validation import real_array

#: Up to this n an operator is written out as a matrix, to test it.
_LARGEST_WRITTEN_OUT = 2500
#: A sparse matrix is factored, to test it, if n times the square of its bandwidth is below this.
_FACTOR_COST = 1e11
#: From this condition number, with its rows and columns of one size, W counts as singular.
_SINGULAR = 1e14
#: How far g'(W z) and (W'g)'z may differ, as a fraction of the norms. It allows single precision.
_TRANSPOSE_ERROR = 1e-4


class Preconditioner(Metric):
    """W is an array, a sparse matrix, or has `matvec` and `rmatvec`."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.shape = operator.shape
        self._transpose = None if hasattr(operator, "matvec") else operator.T
        self._is_diagonal = False

    @property
    def suits_clipping(self) -> bool:
        return self._is_diagonal

    def pull(self, g: Vector) -> Vector:
        if self._transpose is None:
            return _each_row(self._operator.rmatvec, g)
        return np.ascontiguousarray((self._transpose @ g.T).T)

    def push(self, z: Vector) -> Vector:
        if self._transpose is None:
            return _each_row(self._operator.matvec, z)
        return np.ascontiguousarray((self._operator @ z.T).T)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Preconditioner) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        """With a checksum, by which a checkpoint knows W again."""
        n = self.shape[0]
        return f"<{n}x{n} preconditioner {zlib.crc32(self.push(_probes(n)[0]).data):08x}>"


def _each_row(product: Callable[[Vector], Any], rows: Vector) -> Vector:
    """The user's function gets a copy, and may keep the array that it returns."""
    if rows.ndim == 1:
        return real_array("the product with precondition", product(rows.copy())).reshape(rows.shape)
    return np.array([_each_row(product, row) for row in rows])


def _probes(n: int) -> Matrix:
    return np.random.default_rng(0).normal(size=(2, n))


def preconditioner(name: str, value: Any) -> Preconditioner:
    if isinstance(value, Preconditioner):
        return value
    is_sparse = hasattr(value, "tocsr")
    is_operator = hasattr(value, "matvec")
    if is_sparse:
        value = value.tocsr(copy=True)
        value.data = real_array(name, value.data)
    elif not is_operator:
        value = real_array(name, value)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"{name} must be a square matrix or operator, but its shape is {shape}")
    metric = Preconditioner(value)
    with np.errstate(all="ignore"):
        metric._is_diagonal = _check_products(name, metric)
        if is_operator and shape[0] <= _LARGEST_WRITTEN_OUT:
            value = metric.pull(np.eye(shape[0]))
            is_operator = False
        if not is_operator and _condition(value) > _SINGULAR:
            raise ValueError(f"{name} is singular, or too nearly so for double precision")
    return metric


def _check_products(name: str, metric: Preconditioner) -> bool:
    """All that can be told from products with random vectors. Returns whether W is diagonal."""
    g, z = _probes(metric.shape[0])
    try:
        pulled = metric.pull(g)
        pushed = metric.push(z)
    except (AttributeError, NotImplementedError) as error:
        raise TypeError(f"{name} needs both matvec and its transpose, rmatvec") from error
    except ValueError as error:
        raise ValueError(f"{name} fails on a vector of {z.size} numbers: {error}") from error
    if not (np.isfinite(pulled).all() and np.isfinite(pushed).all()):
        raise ValueError(f"{name} must be finite, but gives NaN or infinity")
    if not (pulled.all() and pushed.all()):
        raise ValueError(f"{name} is singular: it has a row or a column of zeros")
    size = norm(pulled) + norm(pushed)  # about that of either side, for vectors of unit variance
    if abs(dot(g, pushed) - dot(pulled, z)) > _TRANSPOSE_ERROR * size:
        raise ValueError(f"the rmatvec of {name} is not the transpose of its matvec")
    return np.allclose(pulled / g, pushed / z, rtol=_TRANSPOSE_ERROR, atol=0)


def _condition(matrix: Any) -> float:
    """An estimate, from one solve. It is 1 for a sparse matrix that would fill in too much."""
    n = matrix.shape[0]
    b = _probes(matrix.shape[0])[0]
    solve: Callable[[Vector], Any] = partial(np.linalg.solve, matrix)
    try:
        if hasattr(matrix, "tocsr"):
            from scipy.sparse.linalg import splu

            rows, columns = matrix.nonzero()
            if n * float(abs(rows - columns).max()) ** 2 > _FACTOR_COST:
                return 1.0
            solve = splu(matrix.tocsc()).solve
        row_sizes = abs(matrix) @ np.ones(n)
        column_sizes = abs(matrix).T @ (1 / row_sizes)
        estimate = norm(column_sizes * solve(row_sizes * b)) * math.sqrt(n) / norm(b)
    except (np.linalg.LinAlgError, RuntimeError):
        return math.inf
    return estimate if estimate < math.inf else math.inf
