"""`minimize` and `fmin_l_bfgs_b`, with SciPy's signatures."""

from collections.abc import Callable, Mapping
from typing import Any

from nsbfgs.base.point import EPSILON, Vector
from nsbfgs.base.result import Result
from nsbfgs.base.validation import number, real_array, unpacked_arguments
from nsbfgs.methods import SciPyLBFGSB, configured
from nsbfgs.methods.solver import Solver


def minimize(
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
    """Minimize a function, which may have kinks. The arguments are those of SciPy's `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives f, or with ``jac=True`` the pair (f, gradient).
    x0 : array_like, shape (n,)
        The start. It is moved into the bounds if it lies outside.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    method : str or Solver, optional
        A name such as "L-BFGS-B", "bundle", "momentum" or "bfgs", in any letter case, or a
        solver object. The default is "auto".
    jac : bool, callable or str, optional
        True if `fun` returns the gradient too, or a function ``jac(x, *args)`` that gives it. At a
        kink, any subgradient will do. None, "2-point", "3-point" and "cs" take finite differences.
    hess, hessp : optional
        Ignored, with a warning.
    bounds : sequence of pairs, or scipy.optimize.Bounds, optional
        (lower, upper) for each variable, with None for no bound. One pair serves all variables.
        Every call of `fun` is within the bounds.
    constraints : constraint or sequence of them, optional
        SciPy's `LinearConstraint`, `NonlinearConstraint` or dictionaries. They may have kinks, and
        need no derivatives. As a rule the linear ones hold at every call.
    tol : float, optional
        Among kinks, the accuracy wanted in f, as a fraction of its scale: by default 1e-7. On a
        smooth f and for "L-BFGS-B" it sets the options `ftol` and `gtol`, as in SciPy.
    callback : callable, optional
        Called after each iteration as ``callback(xk)``, or as ``callback(intermediate_result)`` if
        its argument has that name. That result has the iterate, `x` and `fun`, which may be worse
        than earlier ones; the best point so far, `best_x` and `best_fun`; and `stage`, `nit` and
        `nfev`. Raise StopIteration to end the run.
    options : dict, optional
        The arguments of the method's class, such as `maxfun`, `checkpoint` and `disp`. See `Auto`.

    Returns
    -------
    Result
        `x` is the best point seen. `success`, `reason` and `message` say what is known of it. If
        `fun` raises, the exception carries the result so far as its attribute `result`.

    References
    ----------
    Lewis and Overton (2013), doi:10.1007/s10107-012-0514-2.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 2).sum(), np.sign(x - 2)
    >>> result = nsbfgs.minimize(fun, [0, 5], jac=True, bounds=[(0, 1), (0, None)])
    >>> result.success, result.x.round(6)
    (True, array([1., 2.]))
    """
    solver = configured(method, options, tol)
    return solver(fun, x0, args, jac, hess, hessp, bounds, constraints, callback)


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: Any,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: bool | int = False,
    bounds: Any = None,
    m: int | None = None,
    factr: float | None = None,
    pgtol: float | None = None,
    epsilon: Any = None,
    iprint: int | None = None,
    maxfun: int | None = 15_000,
    maxiter: int | None = 15_000,
    disp: int | None = None,
    callback: Callable[..., Any] | None = None,
    maxls: int | None = None,
) -> tuple[Vector, float, dict[str, Any]]:
    """SciPy's older interface to L-BFGS-B. It stops as SciPy does, unless f shows a kink.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` gives (f, gradient), or f alone if there is `fprime` or `approx_grad`.
    x0 : array_like
        The start.
    fprime : callable, optional
        ``fprime(x, *args)`` gives the gradient.
    args : sequence, optional
        Further arguments of `func` and `fprime`.
    approx_grad : bool, default False
        Take forward differences.
    bounds : sequence of pairs, optional
        (lower, upper) for each variable, with None for no bound.
    m : int, optional
        The pairs that are kept. By default 10, and more in a long run.
    factr : float, optional
        Stop when a step lowers f by less than `factr` roundings of max(abs(f), 1). By default 1e7.
    pgtol : float, optional
        Stop when no component of the projected gradient is larger. By default 1e-5.
    epsilon : float or array_like, optional
        The step of the differences. By default it follows the size of each variable.
    iprint : int, optional
        Ignored, as it is by SciPy from version 1.15.
    maxfun, maxiter : int, default 15000
        The most calls of `func`, and the most iterations.
    disp : int, optional
        If positive, print the progress.
    callback : callable, optional
        As for `minimize`.
    maxls : int, optional
        The most trials in a line search. By default 60.

    Returns
    -------
    x : ndarray
        The best point seen.
    f : float
        f there.
    details : dict
        `grad`, `task` (the message), `funcalls`, `nit`, and `warnflag`, which is 0 on success, 1
        at a limit, and otherwise 2.

    References
    ----------
    Byrd, Lu, Nocedal and Zhu (1995), doi:10.1137/0916069.

    Examples
    --------
    >>> x, f, details = nsbfgs.fmin_l_bfgs_b(lambda x: (x @ x, 2 * x), [3, 4], bounds=[(1, 5)] * 2)
    >>> x, details["warnflag"]
    (array([1., 1.]), 0)
    """
    ftol = None if factr is None else number(0)("factr", factr) * EPSILON
    options = {"maxcor": m, "ftol": ftol, "gtol": pgtol, "eps": epsilon, "maxls": maxls}
    options = {name: value for name, value in options.items() if value is not None}
    options |= {"iprint": iprint, "disp": disp, "maxfun": maxfun, "maxiter": maxiter}
    jac = None if approx_grad else True if fprime is None else fprime
    args = unpacked_arguments(func, args)
    result = SciPyLBFGSB()(
        func, real_array("x0", x0).ravel(), args, jac, bounds=bounds, callback=callback, **options
    )
    details = {
        "grad": result.jac,
        "task": result.message,
        "funcalls": result.nfev,
        "nit": result.nit,
        "warnflag": min(result.status, 2),
    }
    return result.x, result.fun, details
