"""What a test problem consists of."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from nsbfgs.base.box import Box, reusable
from nsbfgs.base.point import Vector
from nsbfgs.base.validation import finite_vector

Evaluation: TypeAlias = tuple[float, Vector]


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its start, its bounds and constraints, and its optimum if that is known.

    Parameters
    ----------
    fun : callable
        `fun(x)` returns (f, gradient), or f alone if `jac` is not True.
    x0 : array_like
        The start. Its length is the attribute `n`.
    bounds : sequence or Bounds, optional
        As in `nsbfgs.minimize`.
    optimum : float, optional
        The least f, against which gaps are measured.
    jac : bool, callable, str or None, default True
        As in `nsbfgs.minimize`, but by default `fun` gives the gradient.
    constraints : constraint or sequence of constraints, optional
        As in `nsbfgs.minimize`.
    name : str, optional
        The title of its tables and plots.
    p : float, optional
        The parameter that a sweep varies, such as the exponent of Rosenbrock-p.

    Examples
    --------
    >>> problem = nsbfgs.problems.Problem(lambda x: (abs(x).sum(), np.sign(x)), [1, -2], optimum=0)
    >>> problem.n, problem.gap(problem.x0)
    (2, 3.0)
    """

    fun: Callable[[Vector], Any]
    x0: Vector
    bounds: Any = None
    optimum: float | None = None
    jac: Any = field(default=True, kw_only=True)
    constraints: Any = field(default=(), kw_only=True)
    name: str = field(default="", kw_only=True)
    p: float | None = field(default=None, kw_only=True)
    _value: Callable[[Vector], float] | None = field(default=None, kw_only=True, repr=False)
    _basin: Callable[[Vector], float] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "x0", finite_vector("x0", self.x0))
        object.__setattr__(self, "bounds", reusable(self.bounds))
        if isinstance(self.constraints, Iterator):  # every run needs them again
            object.__setattr__(self, "constraints", list(self.constraints))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.size

    def value(self, x: Vector) -> float:
        """f alone.

        Parameters
        ----------
        x : ndarray
            A point.

        Returns
        -------
        float
        """
        if self._value is not None:
            return self._value(x)
        return self.fun(x)[0] if self.jac is True else self.fun(x)

    def optimum_near(self, x: Vector) -> float | None:
        """The minimum of the basin that x lies in where that is known, or else `optimum`.

        Parameters
        ----------
        x : ndarray
            A point.

        Returns
        -------
        float or None
        """
        return self.optimum if self._basin is None else self._basin(x)

    def gap(self, x: Vector) -> float | None:
        """``(f - f*) / (1 + |f*|)``, with ``f*`` = `optimum_near(x)`.

        Parameters
        ----------
        x : ndarray
            A point. Whether it meets the constraints is not checked.

        Returns
        -------
        float or None
            None if the optimum is not known.
        """
        return relative_gap(self.value(x), self.optimum_near(x))

    def _scattered(self, seed: int) -> "Problem":
        """With each variable of x0 moved at random, by up to half of its size or of 1."""
        step = np.random.default_rng(seed).uniform(-0.5, 0.5, self.n) * np.maximum(abs(self.x0), 1)
        return replace(self, x0=Box(self.bounds, self.n).reflect(self.x0, step))


def relative_gap(f: float | None, optimum: float | None) -> float | None:
    return None if f is None or optimum is None else float((f - optimum) / (1 + abs(optimum)))


def quietly(function: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
    """Far from its minimum a problem may overflow, which the solvers expect."""

    def evaluate(x: Vector) -> Any:
        with np.errstate(all="ignore"):
            return function(np.asarray(x, float))

    return evaluate
