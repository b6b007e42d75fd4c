"""SciPy's three forms of a constraint, as blocks lower <= c(x) <= upper."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.base.validation import (
    brief,
    real_array,
    step_sizes,
    unknown_name,
    unpacked_arguments,
    with_callers_errstate,
)

_KEYS = "type", "fun", "jac", "args"
_SCHEMES = "2-point", "3-point", "cs"


@dataclass(frozen=True, eq=False)
class Block:
    """One constraint, of one or more rows. Its Jacobian is an array, or a sparse matrix."""

    name: str
    fun: Callable[[Vector], Any]
    #: None if it must come from differences.
    jac: Callable[[Vector], Any] | None
    lower: Vector
    upper: Vector
    #: If it is linear: its matrix, and whether the user wants it to hold at every call.
    matrix: Any = None
    keep_feasible: bool = False
    #: What the user says of its differences. The sparsity is an array of flags, or sparse.
    is_central: bool = False
    relative_step: float | Vector | None = None
    sparsity: Any = None

    def values(self, x: Vector) -> Vector:
        values = real_array(f"the value of {self.name}", self.fun(x.copy()))
        if values.squeeze().ndim > 1 or self.lower.size not in (1, values.size):
            raise ValueError(
                f"{self.name} returned shape {values.shape}, but its bounds have {self.lower.size} "
                "entries; it must return a vector of that length"
            )
        return values.ravel()

    def jacobian(self, x: Vector, rows: int) -> Any:
        assert self.jac is not None
        jacobian = self.jac(x.copy())
        if not is_sparse(jacobian):
            jacobian = real_array(f"the Jacobian of {self.name}", jacobian)
        if jacobian.ndim < 2 and 1 in (rows, x.size) and np.prod(jacobian.shape) == rows * x.size:
            jacobian = jacobian.reshape(rows, x.size)
        if jacobian.shape != (rows, x.size):
            raise ValueError(
                f"the Jacobian of {self.name} has shape {jacobian.shape}, not {(rows, x.size)}"
            )
        return jacobian.tocsr().astype(float) if is_sparse(jacobian) else jacobian


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def is_empty(constraints: Any) -> bool:
    return constraints is None or (isinstance(constraints, list | tuple) and not constraints)


def blocks_of(constraints: Any, n: int) -> list[Block]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [_block("constraints", constraints, n)]
    return [_block(f"constraints[{k}]", each, n) for k, each in enumerate(constraints)]


def _block(name: str, given: Any, n: int) -> Block:
    if isinstance(given, Mapping):
        return _from_dictionary(name, given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary, "
            f"not {brief(given)}"
        )
    lower, upper = _limits(name, given.lb, given.ub)
    # As in SciPy, it has no effect on an equation.
    is_kept = bool(np.any(np.logical_and(getattr(given, "keep_feasible", False), lower < upper)))
    if hasattr(given, "A"):
        matrix = _matrix(name, given.A, n, lower.size)
        return Block(name, matrix.dot, lambda x: matrix, lower, upper, matrix, is_kept)
    if is_kept:
        raise ValueError(f"{name}: keep_feasible is supported only for a LinearConstraint")
    return Block(
        name,
        _function(name, given.fun),
        _derivative(name, given.jac),
        lower,
        upper,
        is_central=given.jac in _SCHEMES[1:],
        relative_step=_relative_step(name, getattr(given, "finite_diff_rel_step", None), n),
        sparsity=_sparsity(name, getattr(given, "finite_diff_jac_sparsity", None), n),
    )


def _matrix(name: str, given: Any, n: int, limits: int) -> Any:
    sparse = is_sparse(given)
    matrix = given.tocsr().astype(float) if sparse else np.atleast_2d(real_array(name, given))
    if matrix.ndim != 2 or matrix.shape[1] != n or limits not in (1, matrix.shape[0]):
        raise ValueError(
            f"{name}: A has shape {matrix.shape}, but x0 has {n} variables and lb {limits} rows"
        )
    if not np.isfinite(matrix.data if sparse else matrix).all():
        raise ValueError(f"{name}: A must be finite")
    return matrix


def _relative_step(name: str, given: Any, n: int) -> float | Vector | None:
    if given is None:
        return None
    steps = step_sizes(f"{name}.finite_diff_rel_step", given)
    if np.size(steps) not in (1, n):
        raise ValueError(f"{name}.finite_diff_rel_step has {np.size(steps)} entries, and x0 {n}")
    return steps


def _sparsity(name: str, given: Any, n: int) -> Any:
    if given is None:
        return None
    name = f"{name}.finite_diff_jac_sparsity"
    flags = (given.tocsr() if is_sparse(given) else np.atleast_2d(real_array(name, given))) != 0
    if flags.ndim != 2 or flags.shape[1] != n:
        raise ValueError(f"{name} has shape {flags.shape}, but x0 has {n} variables")
    return flags


def _from_dictionary(name: str, given: Mapping[str, Any]) -> Block:
    for key in given.keys() - _KEYS:
        raise unknown_name(f"key of {name}", key, _KEYS)
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {given.get('type')!r}")
    fun = _function(name, given.get("fun"))
    jac = _derivative(name, given.get("jac"))
    args = unpacked_arguments(given["fun"], given.get("args", ()))
    return Block(
        name,
        lambda x: fun(x, *args),
        None if jac is None else lambda x: jac(x, *args),
        np.zeros(1),
        np.full(1, 0.0 if kind == "eq" else np.inf),
        is_central=given.get("jac") in _SCHEMES[1:],
    )


def _function(name: str, fun: Any) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"{name}: fun must be callable, not {brief(fun)}")
    return with_callers_errstate(fun)


def _derivative(name: str, jac: Any) -> Callable[..., Any] | None:
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _SCHEMES)):
        raise TypeError(
            f"{name}: jac must be callable, None or one of {_SCHEMES}, not {brief(jac)}"
        )
    return with_callers_errstate(jac) if callable(jac) else None


def _limits(name: str, lb: Any, ub: Any) -> tuple[Vector, Vector]:
    lower, upper = np.atleast_1d(real_array(f"{name}.lb", lb), real_array(f"{name}.ub", ub))
    if max(lower.ndim, upper.ndim) > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(f"{name}: lb has shape {lower.shape}, and ub {upper.shape}")
    lower, upper = np.broadcast_arrays(lower, upper)
    for faulty, fault in (
        (np.isnan(lower) | np.isnan(upper), "contain NaN"),
        (lower > upper, "are crossed: lb is greater than ub"),
        ((lower == np.inf) | (upper == -np.inf), "admit no finite value"),
    ):
        if faulty.any():
            row = faulty.argmax()
            raise ValueError(f"{name}: in row {row}, lb={lower[row]} and ub={upper[row]} {fault}")
    return lower, upper
