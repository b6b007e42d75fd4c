"""`minimize_max`, for a maximum whose pieces all come from each call."""

from collections.abc import Callable, Mapping
from typing import Any

from nsbfgs.base.result import Result
from nsbfgs.methods import configured
from nsbfgs.methods.solver import Solver


def minimize_max(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Solver | str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimize the largest of the values that `fun` returns, as MATLAB's `fminimax` does.

    Each step uses every piece, and so it takes far fewer calls than `minimize` on their maximum.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives the m values, or with ``jac=True`` the pair (values, Jacobian).
        m must not change. A piece may have kinks of its own.
    jac : bool, callable or str, optional
        As for `minimize`, with the m-by-n Jacobian in place of the gradient.
    x0, args, method, hess, hessp, bounds, constraints, tol, callback, options
        As for `minimize`. Only "auto" and "L-BFGS-B" use every piece. Others see the largest.

    Returns
    -------
    Result
        `fun` is the largest value, and `jac` the gradient of that piece. `weights` holds the
        multiplier of each piece: they sum to 1, and are positive only for those that bind.

    References
    ----------
    Curtis, Mitchell and Overton (2017), for SQP among kinks.

    Examples
    --------
    >>> def errors(x):  # of a constant that is fitted to 1, 2 and 7
    ...     return np.r_[x - [1, 2, 7], [1, 2, 7] - x]
    >>> result = nsbfgs.minimize_max(errors, [0.0])
    >>> result.x.round(6), result.weights.round(6)
    (array([4.]), array([0.5, 0. , 0. , 0. , 0. , 0.5]))
    """
    solver = configured(method, options, tol)
    solver._warn_of_hessian(hess, hessp, stacklevel=3)
    return solver._solve(fun, x0, args, jac, bounds, constraints, callback, has_pieces=True)
