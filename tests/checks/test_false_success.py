"""Places where a method could believe that it is done, and is not."""

import numpy as np
import pytest

from nsbfgs import HANSO, NSQN, Reason, minimize
from nsbfgs.problems import get

from support import ROBUST


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "least"),
    [
        (lambda x: abs(x[0] - x[1]) - x.sum() / 2, [0, 0], [(0, 1)], -1),
        (lambda x: abs(x[:2]).max() + x[2], [-1, -1, 0], [(None, None)] * 2 + [(0, 1)], 0),
    ],
)
def test_differences_across_a_kink_are_no_subgradient(method, jac, fun, x0, bounds, least):
    assert minimize(fun, x0, (), method, jac, bounds=bounds).fun == pytest.approx(least, abs=1e-5)


def test_differences_still_certify_a_smooth_minimum():
    assert minimize(lambda x: np.sum((x - 3) ** 2), [0, 0], jac="3-point").certified


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("fun", "jac"), [(lambda x: abs(x - 3).sum(), "cs"), (lambda x: (x.sum(), 0 * x), True)]
)
def test_a_gradient_that_is_always_zero_is_wrong(fun, jac, seed):
    result = minimize(fun, [0, 0], jac=jac, options={"seed": seed})
    assert (result.reason, result.certified) == (Reason.WRONG_GRADIENT, False)


@pytest.mark.parametrize("method", ROBUST)
def test_a_steep_short_descent_does_not_hide_a_long_gentle_one(method):
    def fun(x):
        return 1e8 * abs(x[0]) + abs(x[1] - 1000), np.sign(x - np.array([0, 1000])) * [1e8, 1]

    result = minimize(fun, [1e-6, 0], (), method, True)
    assert result.success
    assert result.fun < 1e-3


@pytest.mark.parametrize("method", ROBUST)
def test_an_unbounded_valley(method):
    result = minimize(
        lambda x: (abs(x[0]) - x[1], [np.sign(x[0]), -1]), [0.3, 0.1], (), method, True
    )
    assert not result.success


def test_hanso_does_not_stop_while_sampling_gains():
    problem = get("chebyshev-rosenbrock", 5)
    result = HANSO(nstart=1, maxfun=10_000).minimize(problem.fun, problem.x0, jac=True)
    assert not result.success or result.fun < 1e-4


@pytest.mark.parametrize(
    ("fun", "minimizer"),
    [
        (lambda x: np.float32(np.sum((x - 3) ** 2) + 1000), 3),
        (lambda x: np.sum((x - 3) ** 2) + 1e12, 3),
        (lambda x: np.sum((x / 1e11 - 3) ** 2), 3e11),
        (lambda x: abs(abs(x) - 1).sum(), 1),
        (lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2, 1),
    ],
)
def test_nsqn_on_a_level_frame_or_a_ridge(fun, minimizer):
    assert abs(NSQN().minimize(fun, [0, 0]).x) == pytest.approx(minimizer, rel=1e-2)


@pytest.mark.parametrize("method", ["shor-r", "bfgs", "l-bfgs-b-ns"])
def test_extrapolations_along_a_ravine_end_when_they_gain_nothing(method):
    bounds = [(None, None)] * 2 + [(0, 1)]
    result = minimize(
        lambda x: abs(x[:2]).max() + x[2], [-1, -1, 0], (), method, "3-point", bounds=bounds
    )
    assert result.success
    assert result.nfev < 10_000


@pytest.mark.parametrize("method", ["L-BFGS-B", "auto", "lmbm", "hanso"])
@pytest.mark.parametrize("problem", [get("rosenbrock-p", 30, 1), get("chained-lq", 12)])
def test_a_spent_budget_is_no_success(method, problem):
    for maxfun in range(1, 200, 3):
        arguments = {"bounds": problem.bounds, "options": {"maxfun": maxfun}}
        result = minimize(problem.fun, problem.x0, (), method, True, **arguments)
        assert problem.gap(result.x) < 1e-4 if result.success else result.reason == "maxfun"


@pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns", "lmbm", "momentum"])
def test_a_start_on_all_the_kinks_of_a_stiff_penalty(method):
    t = np.linspace(0, 1, 400)
    data = abs(t - 0.4)

    def fun(x):
        bends = 3 * np.sign(np.diff(x, 2))
        g = x - data + np.convolve(bends, [1, -2, 1])
        return (x - data) @ (x - data) / 2 + bends @ np.diff(x, 2), g

    line = np.polyval(np.polyfit(t, data, 1), t)
    result = minimize(fun, line, (), method, True, options={"maxfun": 3000})
    assert not result.success or result.fun <= fun(data)[0]  # which is far below the start


def test_a_budget_written_as_a_stiff_penalty_with_no_gradient():
    prices = np.array([1.0, 2, 2])
    result = minimize(
        lambda x: max(x.sum() - 1e4, 0) ** 2 - prices @ np.sqrt(x), np.ones(3), bounds=[(0, 1e4)]
    )
    assert result.fun == pytest.approx(-300, rel=1e-5)


@pytest.mark.parametrize("start", [10.5, 33.5, 80.5])
def test_a_variable_on_a_plateau_is_moved_to_either_side(start):
    times = np.arange(100.0)
    data = np.where(times < 31, 2, -1)
    result = minimize(lambda p: np.sum((np.where(times < p[0], *p[1:]) - data) ** 2), [start, 0, 0])
    assert (result.success, np.ceil(result.x[0])) == (True, 31)
