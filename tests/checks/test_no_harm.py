"""A check only looks; and what an objective that fails, or is inexact, costs."""

import itertools
import math
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog, rosen

from nsbfgs import Reason, minimize

from support import Spy, absolute_fit, taxicab

METHODS = pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns", "bundle", "bfgs", "lmbm"])


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_a_variable_on_which_f_does_not_depend_stays_at_its_start(method, seed):
    """The last is unused, and the one before it cancels but for rounding."""
    random = np.random.default_rng(seed)
    matrix, target = (
        np.c_[random.normal(size=(40, 3)), np.ones(40), np.zeros(40)],
        random.normal(size=40),
    )
    least = absolute_fit(matrix[:, :3] - matrix[:, :3].mean(axis=0), target - target.mean())[1]

    def fun(x):
        residuals = matrix @ x - target
        residuals -= residuals.mean()
        return abs(residuals).sum(), (np.sign(residuals) - np.sign(residuals).mean()) @ matrix

    result = minimize(fun, np.full(5, 0.3), jac=True, method=method)
    assert result.fun == pytest.approx(least, rel=1e-4)
    assert result.x[3] == pytest.approx(0.3, abs=1e-6)
    assert result.x[4] == 0.3


def test_leaving_a_ridge_moves_no_unused_variable():
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2, [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1] - 2, 0]

    result = minimize(fun, [0, 0, 0.3], jac=True)
    assert_allclose(abs(result.x), [1, 1, 0.3], atol=1e-5)


@pytest.mark.parametrize("rate", [2.875, 3.0, 3.5, 4.5])
def test_a_rate_that_the_data_cannot_see_is_not_tried_far_out(rate):
    times = np.linspace(1, 8, 20)

    def fun(x):
        slow, fast = np.exp(-math.exp(x[0]) * times), np.exp(-math.exp(x[1]) * times)
        residuals = slow - fast - np.exp(-times / 2) - np.cos(9 * times) / 100 - 0.01
        slopes = np.array([-math.exp(x[0]) * times * slow, math.exp(x[1]) * times * fast])
        return residuals @ residuals / 2, slopes @ residuals

    spy = Spy(fun)
    assert minimize(spy, [-1, rate], jac=True).success
    assert abs(np.array(spy.xs)).max() < 300


@METHODS
def test_a_kink_on_a_bound_is_seen_from_inside(method):
    def fun(x):
        return ((x.clip(0) - 1) ** 2).sum() + x.sum() / 10, 2 * (x - 1) * (x > 0) + 0.1

    result = minimize(fun, np.zeros(3), jac=True, method=method, bounds=[(0, None)])
    assert result.success
    assert_allclose(result.x, 0.95, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize(("n", "unit"), [(20, 1e-7), (45, 1e-9)])
def test_one_variable_in_small_units_among_many(method, n, unit):
    weights = np.r_[unit, np.ones(n - 1)]
    fun = taxicab(np.linspace(0.4, 1.3, n) / weights, weights)
    result = minimize(fun, np.zeros(n), jac=True, method=method)
    assert result.success
    assert result.fun < 1e-5


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_variables_in_mixed_units_do_not_hold_up_the_rest(method, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(60, 24))
    target = random.normal(size=60)
    units = 10.0 ** random.integers(-4, 5, 24)
    fit = absolute_fit(matrix, target)[0]
    least = absolute_fit(matrix[:, 6:], target - matrix[:, :6].sum(axis=1))[1]

    def fun(x):
        f, g = fit(x / units)
        return f, g / units

    bounds = [(unit, unit) for unit in units[:6]] + [(None, None)] * 18
    result = minimize(fun, units, jac=True, method=method, bounds=bounds, options={"maxfun": 600})
    assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-6))


def test_a_short_first_step_under_constraints_shows_no_minimum():
    """x is in millions, so a step of length 1 hardly changes f."""
    total = LinearConstraint([1, 1], 6e6, 6e6)
    fun = taxicab([-9e6, 15e6], 1e-6)
    result = minimize(fun, [3e6, 3e6], jac=True, method="bundle", constraints=total)
    assert (result.success, result.fun) == (True, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("failure", [math.nan, 1e10, 999_999, np.finfo(float).max])
@pytest.mark.parametrize("seed", range(3))
def test_calls_that_fail_now_and_then(failure, seed):
    """Which fail depends on x alone, so that repeating one would not help."""

    def fun(x):
        return failure if x.any() and zlib.crc32(x.tobytes(), seed) % 20 == 0 else 1 + rosen(x)

    result = minimize(fun, np.zeros(4))
    assert result.success
    assert "noise" not in result.message
    assert result.fun == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("failing", [2, 3, 4])
def test_a_failed_call_among_the_first_differences(failing):
    calls = itertools.count(1)
    result = minimize(lambda x: math.nan if next(calls) == failing else 1 + rosen(x), np.zeros(3))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("l1", [None, 0.1])
def test_a_gradient_that_is_nan_where_f_is_finite(l1):
    """The norm of the first two is zero at the start and at the minimum, in a corner of the box."""

    def fun(x):
        length = np.hypot(*x[:2])
        slope = x[:2] / length if length else [math.nan] * 2
        return length + x[0] + x[1] + (x[2] - 1) ** 2, np.r_[np.add(slope, 1), 2 * x[2] - 2]

    result = minimize(fun, np.zeros(3), jac=True, bounds=[(0, 2)], options={"l1": l1})
    assert (result.success, result.nfev < 40) == (True, True)
    assert_allclose(result.x, [0, 0, 1 - (l1 or 0) / 2], atol=1e-6)


def test_restarts_do_not_creep_along_the_edge_of_the_domain_for_ever():
    normal = np.arange(1.0, 6)
    fun = taxicab(np.ones(5))
    result = minimize(lambda x: fun(x) if normal @ x < 3 else (math.inf, x), np.zeros(5), jac=True)
    assert (result.reason, result.nfev < 3000) == (Reason.NOT_FINITE, True)


def covering(seed, error=0.0):
    """The negated dual of a covering problem, the choices that it makes, and the least cost.

    With an error, it passes over the columns whose profit is less than that.
    """
    random = np.random.default_rng(seed)
    covers = np.maximum(random.random((12, 40)) < 0.2, np.eye(12, 40))
    costs, choices = 1 + covers.sum(axis=0) * random.uniform(0.5, 1.5, 40), []

    def fun(prices):
        profits = prices @ covers - costs
        choices.append(profits > error)
        return profits @ choices[-1] - prices.sum(), covers @ choices[-1] - 1

    return fun, covers, choices, linprog(costs, -covers, -np.ones(12), bounds=(0, 1)).fun


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("error", [1e-5, 1e-3, 0.03])
def test_an_inexact_dual_keeps_its_bound_and_takes_few_more_calls(method, seed, error):
    """The exact ones take 34 to 88. Rounding decides if `auto` sees noise first, and restarts."""
    fun, *_, least = covering(seed, error)
    exact = covering(seed)[0]
    result = minimize(fun, np.zeros(12), jac=True, method=method, bounds=[(0, 20)])
    assert (result.success, result.nfev < (600 if method == "auto" else 250)) == (True, True)
    assert exact(result.x)[0] <= -least + 20 * error
    assert -least - 100 * error <= result.cut.lower_bound <= -least + 1e-9


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("seed", range(6))
def test_the_cut_of_a_solved_dual_gives_a_feasible_primal(method, seed):
    fun, covers, choices, least = covering(seed)
    result = minimize(fun, np.zeros(12), jac=True, method=method, bounds=[(0, None)])
    fractions = result.cut.weights @ np.array(choices)[result.cut.calls]
    assert -result.fun == pytest.approx(least, rel=1e-8)
    assert (covers @ fractions).min() >= 1 - 1e-5


def test_momentum_may_reach_an_f_of_exactly_zero_at_once():
    result = minimize(
        lambda x: ((x - 1).clip(0).sum(), 1.0 * (x > 1)), np.full(3, 1.1), (), "momentum", True
    )
    assert (result.success, result.fun) == (True, 0)


def test_a_linear_function_in_a_wide_box_is_convex():
    cost, options = np.array([0.7, 0.3]), {"gaptol": 1e-6}
    result = minimize(
        lambda x: (cost @ x, cost), [-0.9, -0.8], (), "bundle", True, bounds=[(-1e6, 1e6)],
        options=options,
    )  # fmt: skip
    assert result.cut.lower_bound == pytest.approx(-1e6)
