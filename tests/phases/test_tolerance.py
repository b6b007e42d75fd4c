"""`tol` is the accuracy wanted in f, and the message says what a run has and has not shown."""

import re

import numpy as np
import pytest
import scipy.optimize

from nsbfgs import Reason, minimize
from nsbfgs.problems import get

from support import Spy, absolute_fit, planted_fit, quadratic


def regression(n):
    random = np.random.default_rng(n)
    matrix = random.normal(size=(4 * n, n))
    return absolute_fit(matrix, matrix @ np.ones(n) + random.laplace(size=4 * n))


@pytest.mark.parametrize("method", ["auto", "bundle", "momentum", "bfgs"])
def test_a_looser_tol_ends_sooner_and_within_ten_times_itself(method):
    (fun, least), calls = regression(60), []
    for tol in 1e-3, 1e-5, None:
        result = minimize(fun, np.zeros(60), jac=True, method=method, tol=tol)
        assert result.success
        assert result.fun - least <= 10 * (tol or 1e-7) * least
        calls.append(result.nfev)
    assert calls[0] < calls[1] <= 1.05 * calls[2]  # an earlier end may take longer to check


def test_a_looser_ftol_costs_no_more():
    fun, _ = regression(60)
    loose, usual = (
        minimize(fun, np.zeros(60), jac=True, options=options) for options in ({"ftol": 1e-6}, {})
    )
    assert loose.nfev <= usual.nfev


def test_at_a_limit_the_message_says_how_far_f_fell():
    spy = Spy(planted_fit(200)[0])
    result = minimize(spy, np.zeros(200), jac=True, method="bfgs", options={"maxfun": 600})
    calls, fall = re.search(r"last (\d+) calls, f fell by (\S+)\.$", result.message).groups()
    assert result.reason is Reason.MAXFUN
    assert float(fall) == pytest.approx(min(spy.fs[: -int(calls)]) - result.fun, rel=0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ftarget": -1}, "above ftarget"),
        ({"workers": 2}, "workers had no effect"),
        ({"gaptol": 1e-6}, "gaptol is not proved"),
    ],
)
def test_an_option_that_had_no_effect_is_named(options, words):
    result = minimize(regression(20)[0], np.zeros(20), jac=True, options=options)
    assert result.success
    assert words in result.message


@pytest.mark.parametrize("p", [1, 1.01, 1.1])
def test_no_message_calls_a_kinked_f_smooth(p):
    problem = get("rosenbrock-p", 200, p)
    result = minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
    assert result.success
    assert "smooth" not in result.message


@pytest.mark.parametrize("n", [5, 50, 500])
def test_the_checks_of_a_smooth_end_cost_a_few_calls(n):
    fun = quadratic(np.linspace(1, 2, n), np.geomspace(1, 30, n))
    arguments = {"jac": True, "method": "L-BFGS-B", "options": {"gtol": 1e-4}}
    ours, theirs = (
        solve(fun, np.zeros(n), **arguments) for solve in (minimize, scipy.optimize.minimize)
    )
    assert ours.success
    assert ours.nfev <= theirs.nfev + 6
