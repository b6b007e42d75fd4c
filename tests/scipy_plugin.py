"""A pytest plugin that puts our solver wherever SciPy's own tests would reach its L-BFGS-B."""

import scipy.optimize
from scipy.optimize import OptimizeResult, _minimize

import nsbfgs


def _ours(fun, x0, args=(), jac=None, bounds=None, callback=None, **options):
    # SciPy has by now wrapped the callback, to take the intermediate result.
    observe = callback and (
        lambda intermediate_result: callback(OptimizeResult(intermediate_result))
    )
    solver = nsbfgs.LBFGSBNS()
    return OptimizeResult(solver(fun, x0, args, jac, bounds=bounds, callback=observe, **options))


def pytest_configure():
    _minimize._minimize_lbfgsb = _ours
    scipy.optimize.fmin_l_bfgs_b = nsbfgs.fmin_l_bfgs_b
