"""Independent runs that advance in step and share each call of a vectorized objective."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nsbfgs.base import validation
from nsbfgs.base.box import reusable
from nsbfgs.base.point import Matrix
from nsbfgs.base.result import Result
from nsbfgs.engine.objective import as_tuple, attach, split_pair
from nsbfgs.methods import configured
from nsbfgs.methods.solver import Solver


def minimize_many(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    method: Solver | str | None = None,
    jac: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    pad: bool = False,
) -> list[Result]:
    """Minimize from many starts, with one call of a vectorized objective for all of them.

    Parameters
    ----------
    fun : callable
        ``fun(points, *args)`` takes a k-by-n array, with a row for each run that is not done. It
        returns k values, or with ``jac=True`` those and a k-by-n array of gradients.
    starts : array_like, shape (k, n)
        A start in each row.
    args, method, jac, bounds, tol, options : optional
        As for `minimize`. The budgets are for each run. A callable `jac` is vectorized too.
    pad : bool, default False
        Keep the rows of runs that are done, so that a compiled objective sees one shape.

    Returns
    -------
    list of Result
        Each is that of `minimize` from its row alone. If `fun` raises, the exception carries the
        results so far as its attribute `results`.

    Examples
    --------
    >>> def fun(points):
    ...     return abs(points - 1).sum(axis=1), np.sign(points - 1)
    >>> [each.success for each in nsbfgs.minimize_many(fun, [[0, 0], [5, -3]], jac=True)]
    [True, True]
    """
    jac = validation.objective(fun, jac)
    args = as_tuple(args)
    solver = configured(method, options, tol)
    starts = validation.finite_rows("starts", starts)
    if solver.checkpoint is not None:
        raise ValueError("checkpoint holds one run, and cannot be used with minimize_many")
    bounds = reusable(bounds)
    runs = [solver.start(x0, bounds=bounds, jac=True if callable(jac) else jac) for x0 in starts]
    asked = [run.ask() for run in runs]
    try:
        while not all(run.done for run in runs):
            rows = [row for row, run in enumerate(runs) if pad or not run.done]
            values, gradients = _evaluate(fun, jac, np.array([asked[row] for row in rows]), args)
            for row, f, g in zip(rows, values, gradients, strict=True):
                if not runs[row].done:
                    runs[row].tell(f, g)
                if not runs[row].done:
                    asked[row] = runs[row].ask()
    except BaseException as error:
        attach(error, "results", [run.result for run in runs])
        raise
    return [run.result for run in runs]


def _evaluate(fun: Any, jac: Any, points: Matrix, args: tuple[Any, ...]) -> tuple[Any, Any]:
    shape = points.shape
    gradients: Any = [None] * len(points)
    if jac is True:
        values, gradients = split_pair(fun(points, *args))
    elif callable(jac):
        values = fun(points.copy(), *args)
        gradients = jac(points, *args)
    else:
        values = fun(points, *args)
    if isinstance(values, tuple) or np.shape(values) not in (shape[:1], (shape[0], 1)):
        raise ValueError(
            f"fun must return one value for each of the {shape[0]} rows; "
            "pass jac=True if it returns the gradients too"
        )
    if jac is True or callable(jac):
        if np.shape(gradients) != shape:
            raise ValueError(f"the gradients have shape {np.shape(gradients)}, not {shape}")
        return np.asarray(values), np.asarray(gradients)
    return np.asarray(values), gradients
