"""Checks of what the user passes in. Each names the argument and returns its tidied value."""

import dataclasses
import difflib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from nsbfgs.base.foreign_names import advice_for
from nsbfgs.base.point import Matrix, Vector

Check: TypeAlias = Callable[[str, Any], Any]

_LONGEST_VALUE = 100  # characters of a wrong value in a message


def brief(value: Any) -> str:
    """`repr` for a message: one short line, even for a long array."""
    with np.printoptions(threshold=6, edgeitems=2):
        text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def signature(function: Any) -> inspect.Signature:
    """From Python 3.14 a signature evaluates annotations, whose names need not be defined."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def unpacked_arguments(function: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """Any sequence is unpacked after x, unless the function can take it only as a whole."""
    if isinstance(args, tuple):
        return args
    if isinstance(args, str | Mapping) or hasattr(args, "tocsr") or not np.iterable(args):
        return (args,)
    unpacked = tuple(args)
    try:
        signature(function).bind(None, *unpacked)
    except TypeError:
        return (args,)
    except ValueError:  # it has no signature
        pass
    return unpacked


def with_callers_errstate(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of the user's that a method calls. Methods run without NumPy's warnings."""
    state = np.geterr()

    def called(*args: Any, **keywords: Any) -> Any:
        with np.errstate(**state):
            return function(*args, **keywords)

    return called


class UnknownNameError(ValueError, TypeError):
    """A misspelt name: a bad value in an `options` mapping, a bad keyword in a call."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    choices = sorted(known)
    # People leave out hyphens and endings, as in "lbfgs", which by letters is nearer to "bfgs".
    bare = {each: "".join(filter(str.isalnum, each.lower())) for each in [*choices, str(name)]}
    begun = [each for each in choices if bare[each].startswith(bare[str(name)] or " ")]
    nearest = sorted(begun, key=len) or difflib.get_close_matches(
        str(name).lower(), choices, n=1, cutoff=0.5
    )
    advice = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    advice = advice_for(kind, str(name), choices) or advice
    return UnknownNameError(f"unknown {kind} {brief(name)}; {advice}")


def option(default: Any, check: Check) -> Any:
    """A field of a solver, with the check that its value must pass."""
    return dataclasses.field(default=default, metadata={"check": check})


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def number(low: float = -math.inf, high: float = math.inf, *, strict: bool = False) -> Check:
    """A real number in [low, high], or in (low, high) if strict."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {brief(value)}")
        if not (low < float(value) < high if strict else low <= float(value) <= high):
            interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
            raise ValueError(f"{name} must lie in {interval}, not {brief(value)}")
        return float(value)

    return check


def count(least: int) -> Check:
    """A whole number, which may be written as 1e5."""

    def check(name: str, value: Any) -> int:
        size = number()(name, value)
        if not (size >= least and size.is_integer()):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {brief(value)}")
        return int(value)

    return check


def limit(least: int) -> Check:
    """A bound on a count, rounded down. Infinity and None both mean no limit."""

    def check(name: str, value: Any) -> int | None:
        size = number(least)(name, value)
        return None if size == math.inf else int(size)

    return optional(check)


def flag(name: str, value: Any) -> bool:
    if value is not None and not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{name} must be True or False, not {brief(value)}")
    return value is not None and int(value) > 0


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if value not in choices:
            raise unknown_name(name, value, choices)
        return str(value)

    return check


def objective(fun: Any, jac: Any) -> Any:
    """Returns `jac`, with 0 and 1 as booleans."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {brief(fun)}")
    return bool(jac) if isinstance(jac, int | np.bool_) else jac


def real_array(name: str, value: Any) -> Vector:
    """A new float64 array of any shape."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cSUMm":
            raise TypeError(f"its type is {array.dtype}")
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def finite_vector(name: str, value: Any) -> Vector:
    vector = np.atleast_1d(real_array(name, value))
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(f"{name} must be a non-empty vector, but its shape is {vector.shape}")
    if not np.isfinite(vector).all():
        index = np.flatnonzero(~np.isfinite(vector))[0]
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {vector[index]}")
    return vector


def finite_rows(name: str, value: Any) -> Matrix:
    rows = real_array(name, value)
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"{name} must have a row for each point, but its shape is {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} must be finite")
    return rows


def weights(name: str, value: Any) -> float | Vector:
    """One, or one for each variable."""
    vector = finite_vector(name, value)
    if (vector < 0).any():
        raise ValueError(f"{name} must not be negative, but it holds {vector.min()}")
    return vector if np.ndim(value) else float(vector[0])


def step_sizes(name: str, value: Any) -> float | Vector:
    steps = finite_vector(name, value)
    if (steps <= 0).any():
        raise ValueError(f"{name} must be positive")
    return float(steps[0]) if steps.size == 1 else steps
