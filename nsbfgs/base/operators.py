"""The inverse Hessian approximations that a result carries as `hess_inv`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from nsbfgs.base.point import EPSILON, Matrix, Vector
from nsbfgs.base.state import stored
from nsbfgs.base.validation import real_array

#: A gap in the spectrum by this factor parts the V-space from the U-space wherever it lies.
_WIDE_GAP = 1e4
#: This factor is enough above eigenvalues that have vanished: that are below this fraction of the
#: largest. Where the U-space spans ten decades, rounding leaves no room for a wide gap under it.
_NARROW_GAP = 30
_VANISHED = 1e-10


class InverseHessian(ABC):
    """A symmetric operator with `@` and `todense()`. SciPy's `aslinearoperator` takes it."""

    dtype = np.dtype(float)
    ndim = 2

    def __init__(self, n: int) -> None:
        self.shape = n, n

    @abstractmethod
    def _apply(self, columns: Matrix) -> Matrix: ...

    def __matmul__(self, other: Any) -> Matrix:
        array = real_array("the operand of hess_inv", other)
        if array.ndim not in (1, 2) or len(array) != self.shape[0]:
            raise ValueError(f"hess_inv has shape {self.shape}, and its operand {array.shape}")
        return self._apply(array.reshape(len(array), -1)).reshape(array.shape)

    def __rmatmul__(self, other: Any) -> Matrix:
        return (self @ np.transpose(other)).T

    __call__ = dot = matvec = rmatvec = matmat = rmatmat = __matmul__

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:
        """`array @ operator` forms no matrix. Most other functions do."""
        if method == "__call__" and operands[-1] is self and not keywords:
            if ufunc is np.matmul:
                return self.__rmatmul__(operands[0])
            if ufunc is np.multiply:
                return self.__rmul__(operands[0])
        dense = (each.todense() if isinstance(each, InverseHessian) else each for each in operands)
        return getattr(ufunc, method)(*dense, **keywords)

    def todense(self) -> Matrix:
        return self._apply(np.eye(self.shape[0]))

    @property
    def T(self) -> "InverseHessian":
        return self

    H = T

    def transpose(self) -> "InverseHessian":
        return self

    adjoint = transpose

    # Code written for SciPy's BFGS takes `hess_inv` for an array.
    def diagonal(self) -> Vector:
        return self.todense().diagonal()

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __mul__(self, other: Any) -> Any:
        return self.todense() * other

    def __rmul__(self, other: Any) -> Any:
        return self.todense() * other

    def __add__(self, other: Any) -> Any:
        return self.todense() + other

    __radd__ = __add__

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, other: Any) -> Any:
        return self.todense() / other if np.ndim(other) else self * (1 / other)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        return np.asarray(self.todense(), dtype)

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[0]} {type(self).__name__}>"


class _Operator(InverseHessian):
    """It has the arithmetic of the `LinearOperator` of SciPy's L-BFGS-B, and forms no matrix."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else _Sum([(float(other), self)])

    def __rmul__(self, other: Any) -> Any:
        return self.__rmatmul__(other) if np.ndim(other) else self * other

    def __add__(self, other: Any) -> Any:
        is_operator = isinstance(other, InverseHessian)
        return _Sum([(1.0, self), (1.0, other)]) if is_operator else super().__add__(other)


class _Sum(_Operator):
    def __init__(self, terms: list[tuple[float, InverseHessian]]) -> None:
        super().__init__(terms[0][1].shape[0])
        self._terms = terms

    def _apply(self, columns: Matrix) -> Matrix:
        return np.sum([factor * (each @ columns) for factor, each in self._terms], axis=0)


@stored
class LimitedInverse(_Operator):
    """BFGS updates of diag(initial) by the rows of `sk` and `yk`, oldest first."""

    def __init__(self, sk: Matrix, yk: Matrix, initial: Vector) -> None:
        super().__init__(initial.size)
        self.sk = sk
        self.yk = yk
        self.initial = initial

    def diagonal(self) -> Vector:
        """Each update adds rho (rho y'Hy + 1) s s' - rho (s y'H + H y s')."""
        diagonal = self.initial.copy()
        for k, (s, y, rho) in enumerate(zip(self.sk, self.yk, self.rho, strict=True)):
            hy = LimitedInverse(self.sk[:k], self.yk[:k], self.initial) @ y
            diagonal += rho * s * ((rho * (y @ hy) + 1) * s - 2 * hy)
        return diagonal

    @property
    def n_corrs(self) -> int:
        return len(self.sk)

    @property
    def rho(self) -> Vector:
        return 1 / np.einsum("ij,ij->i", self.sk, self.yk, dtype=float)

    def _apply(self, columns: Matrix) -> Matrix:
        """The two-loop recursion."""
        pairs = [(s, y, s.astype(float) @ y) for s, y in zip(self.sk, self.yk, strict=True)]
        removed = []
        for s, y, curvature in reversed(pairs):
            removed.append(s @ columns / curvature)
            columns = columns - np.outer(y, removed[-1])
        columns = self.initial[:, None] * columns
        for s, y, curvature in pairs:
            columns += np.outer(s, removed.pop() - y @ columns / curvature)
        return columns


@stored
class DenseInverse(InverseHessian):
    """A full matrix."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(len(matrix))
        self._matrix = matrix

    def _apply(self, columns: Matrix) -> Matrix:
        return self._matrix @ columns

    def todense(self) -> Matrix:
        return self._matrix.copy()

    def uv_spaces(self) -> tuple[Matrix, Matrix]:
        """Orthonormal bases, as columns, of the directions in which f is smooth and kinked.

        Near a minimizer, BFGS drives the eigenvalues along the V-space to zero (Lewis and
        Overton, section 6.2). They are taken to be those below the widest gap in the spectrum.
        It must be a factor of 1e4, or of 30 if all below it are under 1e-10 of the largest.
        A sharp minimum, with no U-space, shows no such gap. The bases are most accurate with
        ``recovery=False``, since a restart that gains only by rounding leaves a rougher matrix.

        Returns
        -------
        u_space, v_space : ndarray
            Of shapes (n, n - k) and (n, k). Without such a gap, k is 0.

        Examples
        --------
        >>> problem = nsbfgs.problems.get("square-plus-abs")
        >>> result = nsbfgs.BFGS().minimize(problem.fun, [1.3, 0.7], jac=True)
        >>> abs(result.hess_inv.uv_spaces()[1]).round(2).T
        array([[0., 1.]])
        """
        values, vectors = np.linalg.eigh(self._matrix)
        order = np.argsort(abs(values))
        sizes = np.maximum(abs(values[order]), EPSILON * abs(values).max())
        gaps = sizes[1:] / sizes[:-1]
        needed = np.where(sizes[:-1] < _VANISHED * sizes[-1], _NARROW_GAP, _WIDE_GAP)
        kinked = int(np.append(0, gaps * (gaps > needed)).argmax())
        return vectors[:, order[kinked:]], vectors[:, order[:kinked]]


def initial_inverse(name: str, value: Any) -> float | InverseHessian:
    """Check `hess_inv0`: a number, a diagonal, a matrix, or a `hess_inv` of ours or SciPy's."""
    if isinstance(value, InverseHessian):
        return value
    if hasattr(value, "sk") and hasattr(value, "yk"):
        sk = real_array(name, value.sk)
        yk = real_array(name, value.yk)
        return LimitedInverse(sk, yk, np.ones(sk.shape[1]))
    array = real_array(name, value)
    if array.ndim < 2:
        if not (array.size and np.isfinite(array).all() and (array > 0).all()):
            raise ValueError(f"{name} must be positive and finite")
        none = np.empty((0, array.size))
        return float(array) if array.ndim == 0 else LimitedInverse(none, none, array)
    matrix = symmetric_matrix(name, array)
    # A matrix that BFGS left at a kink is singular to rounding, and must pass.
    values = np.linalg.eigvalsh(matrix)
    if values[0] < -1e-12 * values[-1] or (matrix.diagonal() <= 0).any():
        raise ValueError(f"{name} must be positive definite")
    return DenseInverse(matrix)


def symmetric_matrix(name: str, value: Any) -> Matrix:
    matrix = real_array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be a square matrix, but its shape is {matrix.shape}")
    if not np.isfinite(matrix).all() or abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max():
        raise ValueError(f"{name} must be finite and symmetric")
    return (matrix + matrix.T) / 2


def check_shape(name: str, value: Any, n: int) -> None:
    if getattr(value, "shape", (n, n)) != (n, n):
        raise ValueError(f"{name} has shape {value.shape}, but x0 has {n} variables")


def first_inverse(given: float | InverseHessian | None, n: int) -> InverseHessian:
    """The `hess_inv` of a run that ends before its first step."""
    return given if isinstance(given, InverseHessian) else as_limited(given or 1.0, n)


def as_dense(inverse: float | InverseHessian) -> float | Matrix:
    return inverse.todense() if isinstance(inverse, InverseHessian) else inverse


def as_limited(inverse: float | InverseHessian, n: int) -> LimitedInverse:
    """Of a full matrix, only the diagonal is kept."""
    if isinstance(inverse, LimitedInverse):
        return inverse
    dense = as_dense(inverse)
    none = np.empty((0, n))
    diagonal = dense.diagonal() if isinstance(dense, np.ndarray) else np.full(n, dense)
    return LimitedInverse(none, none, np.maximum(diagonal, 1e-16 * diagonal.max()))
