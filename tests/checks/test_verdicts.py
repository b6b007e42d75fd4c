"""Objectives met in practice: rounded, noisy, badly scaled, walled in, or already solved."""

import json
import pickle
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import nsbfgs
from nsbfgs import Reason

from support import Spy, absolute_fit, quadratic, taxicab, valley


@pytest.fixture(params=["auto", "l-bfgs-b-ns"])
def minimize(request):
    return partial(nsbfgs.minimize, method=request.param, jac=True)


def scipys_calls(fun, x0):
    return scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B").nfev


def smooth_bowl(x):
    """Least at x = 0.3, where it is 5 n."""
    weights = np.arange(1, x.size + 1)
    with np.errstate(over="ignore"):
        return weights @ (np.cosh(x - 0.3) - 1) + 5 * x.size, weights * np.sinh(x - 0.3)


def in_units(fun, units):
    def scaled(x):
        f, g = fun(x / units)
        return f, g / units

    return scaled


def with_noise(fun, level):
    random = np.random.default_rng(0)
    return lambda x: (fun(x)[0] + level * random.normal(), fun(x)[1])


@pytest.mark.parametrize("hide", [np.float32, float, lambda f: float(f) / 3 * 3.0000001])
def test_single_precision_is_neither_blamed_nor_chased(minimize, hide):
    def fun(x):
        f, g = smooth_bowl(x.astype(np.float32))
        return hide(np.float32(f)), np.float32(g)

    result = minimize(fun, np.zeros(6))
    assert result.success
    assert_allclose(result.x, 0.3, atol=5e-3)
    assert result.nfev <= 2 * scipys_calls(fun, np.zeros(6)) + 15
    assert nsbfgs.check_gradient(fun, np.full(6, 0.31)).verdict != "wrong"


def test_a_wrong_gradient_is_still_named_in_single_precision(minimize):
    def fun(x):
        return np.float32(smooth_bowl(x)[0]), smooth_bowl(x + 1)[1]

    assert minimize(fun, np.ones(3)).reason is Reason.WRONG_GRADIENT
    assert nsbfgs.check_gradient(fun, np.ones(3)).verdict == "wrong"


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("level", [1e-8, 1e-4])
def test_noise_ends_a_run_at_its_level_and_is_reported(minimize, jac, level):
    noisy = with_noise(smooth_bowl, level)
    result = minimize(noisy if jac else lambda x: noisy(x)[0], np.zeros(4), jac=jac)
    assert result.success
    assert smooth_bowl(result.x)[0] - 20 < 10 * level
    if not result.certified:
        assert (
            level / 10
            < float(re.search(r"noise, which is about (\S+)\.", result.message)[1])
            < 10 * level
        )


@pytest.mark.parametrize("shape", [quadratic, taxicab])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("units", [[1e-7, 1, 1e7], [1e9, 1e9, 1e-3]])
def test_the_unit_of_a_variable_does_not_matter(minimize, shape, start, units):
    result = minimize(in_units(shape([2, 3, -1]), np.array(units)), start * np.array(units))
    assert_allclose(result.x / units, [2, 3, -1], atol=1e-4)
    assert result.success


def test_nor_does_it_among_oblique_kinks(minimize):
    random = np.random.default_rng(0)
    fun, least = absolute_fit(random.normal(size=(30, 6)), random.normal(size=30))
    result = minimize(in_units(fun, np.logspace(-6, 6, 6)), np.zeros(6))
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_nor_with_differences(minimize, unit, start):
    units = np.array([unit, 1])
    result = minimize(lambda x: smooth_bowl(x / units)[0], start * units, jac=None)
    assert_allclose(result.x / units, 0.3, atol=1e-3)


def test_a_plateau_at_infinity_is_not_unbounded(minimize):
    result = minimize(lambda x: (1 / (1 + x[0]), -1 / (1 + x) ** 2), [0.0], bounds=[(0, None)])
    assert result.reason is not Reason.UNBOUNDED
    assert result.fun < 1e-6


@pytest.mark.parametrize("height", [1e3, 1e10, 1e300])
def test_a_wall_gives_no_certificate(minimize, height):
    def fun(x):
        return (height, np.zeros(2)) if x[0] < 1 else quadratic([0, 0])(x)

    result = minimize(fun, [3.0, 4], options={"maxfun": 3000})
    assert not result.certified
    assert not result.success or result.fun == pytest.approx(0.5, abs=1e-6)
    print("WALL", result.fun, result.reason)


def test_a_staircase_is_walked_down(minimize):
    result = minimize(lambda x: abs(np.floor(x) - [5, -2]).sum(), [0.5, 0.5], jac=None)
    assert (result.fun, result.success) == (0, True)


@pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns", "L-BFGS-B"])
def test_a_tolerance_does_not_certify_a_ridge(method):
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2, np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])

    assert nsbfgs.minimize(fun, [0.0, 0], (), method, True, tol=1e-9).fun < 1e-8


@pytest.mark.parametrize("n", [10, 24, 40])
def test_a_constant_start_where_every_kink_meets_a_bound(minimize, n):
    signal = np.repeat([2.0, 4], n // 2)

    def fun(x):
        jumps = n * np.where(np.diff(x) > 0, 1, -1)
        g = x - signal - np.diff(jumps, prepend=0, append=0)
        return (x - signal) @ (x - signal) / 2 + jumps @ np.diff(x), g

    result = minimize(fun, np.zeros(n), bounds=[(0, None)])
    assert result.fun == pytest.approx(n / 2, rel=1e-3)  # the constant 3


def test_a_gradient_of_zero_over_zero_at_the_minimum(minimize):
    def fun(x):
        with np.errstate(invalid="ignore"):
            return 2 + np.hypot(*(x - 1)), (x - 1) / np.hypot(*(x - 1))

    result = minimize(fun, [4.0, 2], bounds=[(1, 9)])
    assert (result.success, result.fun) == (True, pytest.approx(2))


def test_a_curved_kink_without_a_gradient(minimize):
    def fun(x):
        return 3 * x[0] - 4 * x[1] + 50 * abs(x @ x - 1)

    result = minimize(fun, [1.0, 0], jac=None, options={"maxfun": 10_000})
    assert result.fun == pytest.approx(-5, rel=1e-3)


def test_lmbm_claims_no_stall_that_a_restart_cannot_repeat():
    problem = nsbfgs.problems.get("chained-crescent-2", 300)
    result = nsbfgs.LMBM().minimize(problem.fun, problem.x0, jac=True)
    assert result.fun < 1e-3 or not result.success


def test_a_warm_start_costs_a_few_calls(minimize):
    result = minimize(smooth_bowl, np.full(5, 0.3 + 1e-15))
    assert result.success
    assert result.nfev <= 17


def test_a_smooth_valley_is_not_taken_for_a_kink(minimize):
    x0 = np.resize([-1.2, 1], 60)
    result = minimize(valley, x0)
    assert (result.success, result.method) == (True, "l-bfgs-b-ns")
    assert result.nfev <= 1.3 * scipys_calls(valley, x0)


def test_steps_stay_in_the_span_of_the_gradients(minimize):
    matrix = np.random.default_rng(0).normal(size=(4, 9))
    result = minimize(
        lambda x: (np.sum((matrix @ x - 1) ** 2), 2 * (matrix @ x - 1) @ matrix), np.zeros(9)
    )
    assert_allclose(result.x, np.linalg.pinv(matrix).sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("bounds", [None, [(-2, 0.8)] * 4, [(None, 0.8)] * 4])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-2, "ftol": 0}, {"ftol": 1e-4}])
def test_under_scipys_name_the_iterates_and_the_stop_are_scipys(bounds, options):
    ours, theirs = [], []
    for library, iterates in (nsbfgs, ours), (scipy.optimize, theirs):
        library.minimize(
            smooth_bowl, [2.0, -1.5, 0, 0.7], (), "L-BFGS-B", True,
            bounds=bounds, callback=iterates.append, options=options,
        )  # fmt: skip
    assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.15.0", reason="SciPy reworded its messages in 1.15"
)
@pytest.mark.parametrize(
    "options", [{"ftol": 0}, {"gtol": 0}, {"maxiter": 2}, {"maxfun": 3}], ids=str
)
def test_under_scipys_name_the_message_is_scipys(options):
    ours, theirs = (
        library.minimize(smooth_bowl, [2.0, -1.5, 0], (), "L-BFGS-B", True, options=options)
        for library in (nsbfgs, scipy.optimize)
    )
    assert ours.message == theirs.message


def test_an_end_for_which_scipy_has_no_message_begins_with_its_word():
    kinked = nsbfgs.fmin_l_bfgs_b(taxicab([1.1, 2.3], np.array([1, 9])), [0, 0])[2]["task"]
    wrong = nsbfgs.fmin_l_bfgs_b(lambda x: (x @ x, -x), [1, 2])[2]["task"]
    assert (kinked.split(": ")[0], wrong.split(": ")[0]) == ("CONVERGENCE", "ABNORMAL")
    assert "check_gradient" in wrong


def test_under_scipys_name_a_kink_does_not_end_the_run_and_iprint_is_silent(capsys):
    _, f, details = nsbfgs.fmin_l_bfgs_b(
        taxicab([1, 2, 3], np.array([1, 9, 90])), [0, 0, 0], iprint=1
    )
    assert (f < 1e-6, details["warnflag"], capsys.readouterr().out) == (True, 0, "")


def test_a_budget_that_ends_the_last_probe_stays_a_limit():
    def run(**options):
        return nsbfgs.minimize(lambda x: smooth_bowl(x)[0], np.zeros(3), options=options)

    calls = run().nfev
    assert (run(maxfun=calls).success, run(maxfun=calls - 1).reason) == (True, Reason.MAXFUN)


def test_a_callback_gets_the_iterate_and_the_best_so_far():
    problem, seen = nsbfgs.problems.get("chained-lq", 30), []
    spy = Spy(problem.fun)

    def callback(intermediate_result):
        assert isinstance(intermediate_result, scipy.optimize.OptimizeResult)
        assert intermediate_result.best_fun == min(spy.fs)
        seen.append(intermediate_result)

    nsbfgs.minimize(spy, problem.x0, jac=True, callback=callback, options={"ngrad": 2})
    assert any(each.fun > each.best_fun for each in seen)
    assert all(problem.value(each.best_x) == each.best_fun for each in seen)


def test_a_result_serves_programs_written_for_scipy(minimize):
    result = minimize(lambda x: (*taxicab([1, 2])(x), "more"), [0.0, 0])
    copy = pickle.loads(pickle.dumps(result))
    assert isinstance(copy, scipy.optimize.OptimizeResult)
    assert isinstance(copy.fun, np.float64)
    assert_array_equal(copy.certificate.weights, result.certificate.weights)
    del copy.hess_inv
    stored = json.loads(json.dumps(copy, default=np.ndarray.tolist))
    assert stored["certificate"]["norm"] == result.certificate.norm


def test_scipy_is_not_imported_for_that():
    code = "import sys, nsbfgs; nsbfgs.minimize(lambda x: x @ x, [1]); "
    code += "sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_hess_inv_of_shors_method_is_an_inverse_hessian():
    curvature = np.array([1.0, 50])
    result = nsbfgs.ShorR().minimize(quadratic([1, 2], curvature), [0.0, 0], jac=True)
    assert_allclose(result.hess_inv.diagonal() * curvature, 1, rtol=0.5)


def test_options_compare_by_value_and_c1_needs_no_c2():
    assert nsbfgs.BFGS(hess_inv0=np.eye(2)) == nsbfgs.BFGS(hess_inv0=np.eye(2))
    assert nsbfgs.BFGS(eps=[1e-6, 1e-7]) != nsbfgs.BFGS(eps=[1e-6, 1e-8])
    assert nsbfgs.Auto(c1=0.95).minimize(quadratic([1.0]), [0.0], jac=True).fun < 1e-8
