"""Test problems, with their optima where those are known. docs/problems.md lists them."""

import inspect
from collections.abc import Callable
from dataclasses import replace

from nsbfgs.base import validation
from nsbfgs.base.memory import require_memory
from nsbfgs.problems import (
    _classic,
    _haarala,
    _luksan_vlcek,
    _more_garbow_hillstrom,
    _rosenbrock_p,
)
from nsbfgs.problems._problem import Problem

__all__ = ["Problem", "get", "names"]

# A builder takes those of n, p and seed that its problem has, each with a default.
_BUILDERS: dict[str, Callable[..., Problem]] = {
    "rosenbrock-p": _rosenbrock_p.rosenbrock_p,
    **_haarala.BUILDERS,
    **_classic.BUILDERS,
    **_more_garbow_hillstrom.BUILDERS,
    **_luksan_vlcek.BUILDERS,
}


def names() -> list[str]:
    """The names that `get` and the commands know.

    Returns
    -------
    list of str

    Examples
    --------
    >>> "rosenbrock-p" in nsbfgs.problems.names()
    True
    """
    return list(_BUILDERS)


def get(
    name: str, n: int | None = None, p: float | None = None, seed: int | None = None
) -> Problem:
    """Build a test problem.

    Parameters
    ----------
    name : str
        One of `names()`.
    n : int, optional
        The number of variables. Each problem has a default, and some have no other size.
    p : float, optional
        The exponent of "rosenbrock-p". The other problems refuse it.
    seed : int, optional
        Gives a random start, in place of the usual one.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = nsbfgs.problems.get("maxq", n=10)
    >>> result = nsbfgs.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
    >>> problem.gap(result.x) < 1e-8
    True
    """
    taken = _parameters(name)
    given = {
        "n": validation.optional(validation.count(2))("n", n),
        "p": validation.optional(validation.number(0, strict=True))("p", p),
        "seed": validation.optional(validation.count(0))("seed", seed),
    }
    if p is not None and "p" not in taken:
        raise ValueError(f"{name} has no parameter p")
    require_memory(10 * (given["n"] or 0), f"{name} with n={given['n']}", "lower n")
    arguments = {key: value for key, value in given.items() if key in taken and value is not None}
    problem = replace(_BUILDERS[name](**arguments), name=name)
    if n is not None and problem.n != n:
        raise ValueError(f"n must be {problem.n} for {name}, not {n}")
    return problem if seed is None or "seed" in taken else problem._scattered(given["seed"])


def _parameters(name: str) -> set[str]:
    if name not in _BUILDERS:
        raise validation.unknown_name("problem", name, _BUILDERS)
    return set(inspect.signature(_BUILDERS[name]).parameters)
