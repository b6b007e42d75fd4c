"""What a program written for SciPy counts on, beyond the documented arguments."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from nsbfgs import fmin_l_bfgs_b, minimize


@pytest.mark.parametrize("sequence", [tuple, list, np.array])
def test_any_sequence_of_args_is_unpacked(sequence):
    def fun(x, scale, shift=0.0):
        return ((x - 2 * scale - shift) ** 2).sum()

    ours, theirs = (
        solve(fun, np.zeros(2), args=sequence([1.5, 1]), approx_grad=True)[0]
        for solve in (fmin_l_bfgs_b, scipy.optimize.fmin_l_bfgs_b)
    )
    assert_allclose([ours, theirs], 4, atol=1e-5)


def test_the_arithmetic_of_hess_inv():
    inverse = minimize(rosen, np.zeros(4), jac=rosen_der, method="L-BFGS-B").hess_inv
    dense, v = inverse.todense(), np.arange(4.0)
    operators = 2 * inverse, -inverse / 4, inverse + inverse.T, inverse - inverse.H * 3
    for operator, factor in zip(operators, [2, -0.25, 2, -2], strict=True):
        assert_allclose(operator * v, factor * dense @ v)
    assert_allclose(inverse.diagonal(), dense.diagonal())


def test_a_callback_runs_under_the_callers_errstate():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(rosen, np.zeros(2), jac=rosen_der, callback=lambda x: np.ones(1) / 0)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"method": "SLSQP"}, "that is SciPy's, so leave it out"),
        ({"options": {"history_size": 5}}, "did you mean 'maxcor'"),
        ({"options": {"opt_tol": 1e-8}}, "did you mean 'gtol'"),
        ({"options": {"lr": 0.1}}, "nothing here needs it"),
        ({"method": "bundle", "options": {"history_size": 5}}, "nothing here needs it"),
    ],
)
def test_a_name_from_another_library_gets_advice_that_fits_it(arguments, advice):
    with pytest.raises(ValueError, match=advice):
        minimize(rosen, np.zeros(2), **arguments)
