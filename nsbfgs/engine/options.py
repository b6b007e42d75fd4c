"""What the run loop needs to know of a solver."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nsbfgs.base.point import Vector
from nsbfgs.base.validation import (
    brief,
    count,
    flag,
    limit,
    number,
    option,
    optional,
    step_sizes,
    weights,
)


def _workers(name: str, value: Any) -> Any:
    return value if callable(value) or value == -1 else count(1)(name, value)


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TypeError(f"{name} must be the name of a file, not {brief(value)}")
    return os.fsdecode(value)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of every method.

    Parameters
    ----------
    maxfun : int or None, default 50000
        The most calls of the objective, finite differences included. None means no limit.
    maxiter : int, optional
        The most iterations.
    maxtime : float, optional
        The most seconds. The clock is read after each call of the objective.
    tol : float, optional
        Among kinks, the accuracy that is wanted in f, as a fraction of its scale. By default 1e-7.
        It is also the `ftol` and the `gtol` of a smooth f, unless those are given.
    ftarget : float, optional
        Stop, with success, once f is this low.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute, or the relative, step of a finite difference. By default each step follows
        the size of its variable and the noise in f.
    workers : int or callable, optional
        A number of processes (-1: one for each core of the job), or a `map`, for differences.
    threads : int, default 1
        Threads for the passes over long vectors. Each needs 262,144 variables. The result has
        the same bits for any number.
    seed : int, default 0
        Seeds all that is random, so that a call repeats exactly.
    history : bool, default False
        Keep the counts, the best f and the time of each iteration in `result.history`.
    disp : bool, default False
        Print the progress.
    checkpoint : str or path, optional
        A file in which the run saves what it has found. The same call resumes from it.
    checkpoint_seconds : float, default 60
        The time between two writes of that file. With 0 it is written at each iteration.
    ctol : float, optional
        The violation of a constraint that is allowed, in that constraint's units. By default,
        1e-10 times its terms, and up to 1e-6 where no step can do better.
    l1 : float or array_like, optional
        A weight w >= 0, or one for each variable. The run minimizes f + sum(w * abs(x)), with
        exact zeros. `fun` returns f alone, and all that the run reports refers to the sum.
    """

    maxiter: int | None = option(None, limit(0))
    maxfun: int | None = option(50_000, limit(1))
    maxtime: float | None = option(None, optional(number(0)))
    tol: float | None = option(None, optional(number(0)))
    ftarget: float | None = option(None, optional(number()))
    eps: float | Vector | None = option(None, optional(step_sizes))
    finite_diff_rel_step: float | Vector | None = option(None, optional(step_sizes))
    workers: int | Callable[..., Any] | None = option(None, optional(_workers))
    threads: int = option(1, count(1))
    seed: int = option(0, count(0))
    history: bool = option(False, flag)
    disp: bool = option(False, flag)
    checkpoint: str | None = option(None, optional(_path))
    checkpoint_seconds: float = option(60.0, number(0))
    ctol: float | None = option(None, optional(number(0)))
    l1: float | Vector | None = option(None, optional(weights))
