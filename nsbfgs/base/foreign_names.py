"""What to use in place of a method or an option of SciPy, PyTorch or PyGRANSO."""

from collections.abc import Collection

_METHODS = """nelder-mead powell cg newton-cg tnc cobyla cobyqa slsqp trust-constr dogleg trust-ncg
    trust-exact trust-krylov"""
#: Each of our options, and the names that it has elsewhere.
_OPTIONS = {
    "maxiter": "max_iter maxit",
    "maxfun": "max_eval maxfev",
    "maxtime": "maxclocktime",
    "maxcor": "history_size limited_mem_size",
    "maxls": "linesearch_maxit",
    "gtol": "tolerance_grad opt_tol pgtol",
    "ftol": "tolerance_change rel_tol fatol factr",
    "ftarget": "fvalquit f_target",
    "ctol": "viol_ineq_tol viol_eq_tol catol feasibility_tol",
    "disp": "print_level print_frequency verbose",
    "history": "return_all",
    "hess_inv0": "H0",
    "c1": "wolfe1",
    "c2": "wolfe2",
    "radius": "evaldist",
    "eps": "epsilon",
}
#: These set what nsbfgs finds out for itself.
_NEEDLESS = """lr line_search_fn mu0 torch_device double_precision QPsolver scaleH0 xtol xatol xrtol
    rhobeg adaptive initial_simplex direc initial_tr_radius initial_constr_penalty barrier_tol
    sparse_jacobian step_tol norm"""


def advice_for(kind: str, name: str, known: Collection[str]) -> str | None:
    if kind == "method" and name.lower() in _METHODS.split():
        return "that is SciPy's, so leave it out: the default takes constraints, and needs no jac"
    if not kind.endswith("option"):
        return None
    ours = next((ours for ours, theirs in _OPTIONS.items() if name in theirs.split()), None)
    if ours in known:
        return f"did you mean {ours!r}?"
    return (
        "leave it out, since nothing here needs it" if ours or name in _NEEDLESS.split() else None
    )
