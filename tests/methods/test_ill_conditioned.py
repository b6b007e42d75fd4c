"""Whole runs that need a learnt metric, and warm starts. Each minimum is a linear program's."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import hilbert
from scipy.optimize import linprog

from nsbfgs import minimize
from nsbfgs.methods.momentum import whitening
from nsbfgs.methods.momentum.learner import Learner
from nsbfgs.problems import get

from support import Spy, planted_fit


def least_absolute(matrix, target, limit=np.inf):
    """|matrix x - target|_1, its minimum, and a minimizer."""
    m, n = matrix.shape
    rows = sparse.hstack([sparse.csr_array(matrix), sparse.eye(m), -sparse.eye(m)])
    bounds = [(-limit, limit)] * n + [(0, None)] * (2 * m)
    exact = linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=rows, b_eq=target, bounds=bounds)

    def fun(x):
        residuals = matrix @ x - target
        return abs(residuals).sum(), matrix.T @ np.sign(residuals)

    return fun, exact.fun, exact.x[:n]


def collinear(n=60, limit=np.inf):
    """The lags of a random walk far from zero."""
    walk = 1000 + np.random.default_rng(0).normal(size=5 * n).cumsum()
    windows = np.lib.stride_tricks.sliding_window_view(walk, n + 1)
    return least_absolute(windows[:, :-1].copy(), windows[:, -1], limit)


def trend(n, weight, limit=np.inf):
    random = np.random.default_rng(1)
    series = np.sin(np.arange(n) / 40) + 0.1 * random.normal(size=n)
    bends = sparse.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n))
    matrix = sparse.vstack([sparse.eye(n), weight * bends]).tocsr()
    return *least_absolute(matrix, np.r_[series, np.zeros(n - 2)], limit), series


@pytest.fixture
def adopted(monkeypatch):
    """The metrics that runs take up."""
    metrics, adopts = [], Learner.adopts

    def spied(self, *arguments):
        answer = adopts(self, *arguments)
        metrics.extend([self.metric] * answer)
        return answer

    monkeypatch.setattr(Learner, "adopts", spied)
    return metrics


@pytest.mark.parametrize("method", ["auto", "momentum"])
@pytest.mark.parametrize("limit", [np.inf, 0.1])
def test_collinear_columns_with_and_without_bounds_that_bind(method, limit, adopted):
    fun, least, minimizer = collinear(limit=limit)
    assert limit == np.inf or np.isclose(abs(minimizer), limit).sum() > 5
    spy, bounds = Spy(fun), [(-limit, limit)]
    result = minimize(spy, np.zeros(60), (), method, True, bounds=bounds, options={"maxfun": 3000})
    assert adopted or result.stages[-1].method == "bundle"
    assert result.fun - least < 1e-4 * least
    assert np.abs(spy.xs).max() <= limit


@pytest.mark.parametrize("limit", [np.inf, 0.8])
def test_a_stiff_trend_is_solved_in_the_cosine_basis(limit, adopted):
    fun, least, _, series = trend(2100, 100, limit)
    result = minimize(fun, series, jac=True, bounds=[(-limit, limit)], options={"maxfun": 5000})
    assert [each.uses_cosines for each in adopted] == [True]
    assert result.fun - least < 1e-3 * least


def test_a_few_stiff_directions_at_large_n_take_memory_in_proportion_to_n():
    n, (plain, minimizer) = 5000, planted_fit(5000)
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(n, 3)))[0].T

    def stretched(x):
        return x + 3000 * (directions @ x) @ directions

    def fun(z):
        f, g = plain(stretched(z))
        return f, stretched(g)

    tracemalloc.start()
    result = minimize(fun, np.zeros(n), jac=True, options={"maxfun": 3000})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    least = plain(minimizer)[0]
    assert result.fun - least < 1e-4 * (fun(np.zeros(n))[0] - least)
    assert peak < 8 * n * n / 5


@pytest.mark.parametrize("n", [300, 3000])
def test_a_well_conditioned_fit_takes_up_no_metric(n, adopted):
    minimize(planted_fit(n)[0], np.zeros(n), jac=True, bounds=[(-1, 1)], options={"maxfun": 2000})
    assert adopted == []


def test_nor_does_a_maximum_of_single_variables(adopted):
    problem = get("maxq", 1000)
    minimize(problem.fun, problem.x0, (), "momentum", True, options={"maxfun": 7000})
    assert adopted == []


def test_a_wrong_choice_is_taken_back(monkeypatch):
    monkeypatch.setattr(whitening, "survey", lambda jumps: whitening.Survey(10.0, True))
    fun, minimizer = planted_fit(300)
    result = minimize(fun, np.zeros(300), (), "momentum", True, bounds=[(-1, 1)])
    assert result.success
    assert result.fun - fun(minimizer)[0] < 1e-6 * (fun(np.zeros(300))[0] - result.fun)


def test_x_is_not_carried_off_along_directions_that_hardly_matter():
    matrix = hilbert(60)
    result = minimize(
        lambda x: (abs(matrix @ x).sum(), matrix @ np.sign(matrix @ x)), np.ones(60), jac=True
    )
    assert result.fun < 1e-6


def test_nor_along_those_of_dependent_columns():
    random = np.random.default_rng(0)
    independent = 30 + random.normal(size=(300, 50))
    target = independent @ random.normal(size=50) + random.normal(size=300)
    fun = least_absolute(independent @ random.normal(size=(50, 100)), target)[0]
    result = minimize(fun, np.zeros(100), (), "momentum", True, options={"maxfun": 8000})
    assert result.fun == pytest.approx(least_absolute(independent, target)[1], rel=1e-6)
    assert abs(result.x).max() < 1e4


def test_the_cut_stays_the_mean_of_its_calls_and_under_the_minimum(adopted):
    fun, least, _ = collinear(limit=0.1)
    spy = Spy(fun)
    options = {"maxfun": 2500}
    cut = minimize(
        spy, np.zeros(60), (), "momentum", True, bounds=[(-0.1, 0.1)], options=options
    ).cut
    assert adopted
    assert_allclose(cut.slope, cut.weights @ [fun(spy.xs[k])[1] for k in cut.calls], atol=1e-7)
    assert cut.lower_bound <= least * (1 + 1e-9)


@pytest.mark.parametrize("method", ["auto", "momentum"])
def test_a_warm_start_leaves_its_kinks(method):
    (fun, least, _, series), last = trend(600, 10), trend(600, 100)[2]
    cold, warm = (
        minimize(fun, x0, (), method, True, options={"maxfun": 3500}) for x0 in (series, last)
    )
    assert fun(last)[0] - least > 0.01 * least
    assert warm.fun - least < max(1e-4 * least, 3 * (cold.fun - least))


def test_a_start_at_the_minimum_is_kept_and_confirmed():
    fun, minimizer = planted_fit(400)
    result = minimize(fun, minimizer, jac=True, bounds=[(-1, 1)])
    assert result.success
    assert result.fun <= fun(minimizer)[0]


@pytest.mark.parametrize("case", ["full in a box", "cosines"])
def test_a_run_with_a_metric_resumes_call_for_call(case, tmp_path, adopted):
    fun, x0 = (collinear(limit=0.1)[0], np.zeros(60)) if "full" in case else trend(2100, 100)[::3]
    arguments = {"jac": True} | (
        {"bounds": [(-0.1, 0.1)], "method": "momentum"} if "full" in case else {}
    )
    spy = Spy(fun)
    whole = minimize(spy, x0, **arguments, options={"maxfun": 1200})
    options, calls = {"maxfun": 1200, "checkpoint": tmp_path / "run.npz"}, []

    def failing(x):
        calls.append(x)
        if len(calls) % 230 == 0:
            raise KeyboardInterrupt
        return fun(x)

    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            minimize(failing, x0, **arguments, options=options)
    assert adopted
    assert_array_equal(minimize(fun, x0, **arguments, options=options).x, whole.x)


def test_a_maximum_of_a_few_curved_pieces_is_not_held_up_by_a_metric():
    problem = get("chained-cb3-2", 1000)
    result = minimize(problem.fun, problem.x0, jac=True, options={"maxfun": 3000})
    assert problem.gap(result.x) < 1e-8
