"""The bundle method, alone and in `auto`. Each minimum is a closed form or a linear program's."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

from nsbfgs import Bundle, minimize
from nsbfgs.base.box import Box
from nsbfgs.methods.bundle import planes
from nsbfgs.problems import get

from support import Spy, absolute_fit, check_certificate, planted_fit, transformed

BOTH = ["bundle", "auto"]


def largest_line(n, seed=0, limit=np.inf):
    """The largest of 5n linear functions, its minimum, and a minimizer."""
    random = np.random.default_rng(seed)
    slopes, levels = random.normal(size=(5 * n, n)), random.normal(size=5 * n)
    bounds = [(-limit, limit)] * n + [(None, None)]
    exact = linprog(np.eye(n + 1)[n], np.c_[slopes, -np.ones(5 * n)], -levels, bounds=bounds)

    def fun(x):
        values = slopes @ x + levels
        return values.max(), slopes[values.argmax()]

    return fun, exact.fun, exact.x[:n]


def furthest_corner(n, corners):
    """The squared distance to the furthest of the first unit vectors. Their mean is the nearest."""

    def fun(x):
        k = x[:corners].argmin()
        return x @ x - 2 * x[k] + 1, 2 * (x - (np.arange(n) == k))

    return fun, 1 - 1 / corners


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("limit", [np.inf, 0.1])
def test_a_vertex_is_certified_in_a_few_calls_for_each_variable(method, limit):
    fun, least, _ = largest_line(60, limit=limit)
    result = minimize(fun, np.zeros(60), (), method, True, bounds=[(-limit, limit)])
    assert result.fun == pytest.approx(least, abs=1e-11)
    assert result.nfev < 6 * 60
    assert result.certified
    check_certificate(result, fun, -limit, limit)


@pytest.mark.parametrize("method", BOTH)
def test_a_few_curved_pieces_of_many_variables(method):
    fun, least = furthest_corner(4000, 25)
    result = minimize(fun, np.linspace(0, 0.1, 4000), (), method, True)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-7)
    assert result.nfev < 400


@pytest.mark.parametrize(
    ("of_f", "shift", "of_x"),
    [
        (1e-90, 0, 1),
        (1e90, 0, 1),
        (1, 1e5, 1),
        (1, 0, 1e-7),
        (1, 0, 1e7),
        (1, 0, np.logspace(-4, 4, 20)),
    ],
)
def test_no_choice_of_units_needs_an_option(of_f, shift, of_x):
    fun, least, _ = largest_line(20)

    def in_units(x):
        f, g = transformed(fun, of_f, shift)(x / of_x)
        return f, g / of_x

    result = minimize(in_units, np.zeros(20), (), "bundle", True)
    assert result.success
    assert fun(result.x / of_x)[0] == pytest.approx(least, abs=1e-7)
    assert result.nfev < 600


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("distance", [0, 1e-4])
def test_a_start_at_or_near_the_minimum(method, distance):
    fun, least, minimizer = largest_line(40)
    result = minimize(fun, minimizer + distance, (), method, True)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-10)
    assert result.nfev < 600


@pytest.mark.parametrize("method", BOTH)
def test_a_plane_from_far_away_makes_no_success(method):
    """The plane of the slope beyond a ridge meets f at x = 0, and makes that look like a vertex."""

    def fun(x):
        pieces = (-x[0], -1.0), (x[0] - 0.2, 1.0), (3 * x[0] - 0.6, 3.0), (x[0], 1.0)
        f, slope = pieces[np.searchsorted([0.1, 0.2, 0.3], x[0])]
        return f, np.array([slope])

    for x0 in np.linspace(-3, 3, 12):
        result = minimize(fun, [x0], (), method, True)
        assert result.success
        assert result.x == pytest.approx(0.1, abs=1e-7)


@pytest.mark.parametrize("name", ["chained-crescent-1", "active-faces", "brown-2"])
def test_alone_it_copes_with_an_f_that_is_not_convex(name):
    problem = get(name, 10)
    result = Bundle().minimize(problem.fun, problem.x0, jac=True)
    assert result.success
    assert problem.gap(result.x) < 1e-7


@pytest.mark.parametrize("name", ["rosenbrock-p", "brown-2", "chained-crescent-2"])
def test_auto_spends_no_call_on_it_once_f_is_not_convex(name):
    """Each is moved off the origin, where its kinks would be split as those of an L1 penalty."""
    problem = get(name, 100)
    box = Box(problem.bounds, 100)
    result = minimize(
        lambda x: problem.fun(x - 8), problem.x0 + 8, jac=True,
        bounds=np.c_[box.lower, box.upper] + 8, options={"maxfun": 500},
    )  # fmt: skip
    assert "bundle" not in result.method


def test_auto_reaches_the_minimum_of_an_f_that_proves_not_to_be_convex():
    convex, least, minimizer = largest_line(30)

    def fun(x):  # concave only close to the minimum
        f, g = convex(x)
        depth = max(least + 0.01 - f, 0)
        return f - 100 * depth**2, (1 + 200 * depth) * g

    result = minimize(fun, np.zeros(30), jac=True)
    assert result.cut is None
    assert result.success
    assert_allclose(result.x, minimizer, atol=1e-4)


def test_auto_hands_it_the_planes_of_earlier_calls(monkeypatch):
    counts, begin = [], planes.Planes.__init__

    def spied(self, search, centre, points):
        counts.append(len(points))
        begin(self, search, centre, points)

    monkeypatch.setattr(planes.Planes, "__init__", spied)
    result = minimize(largest_line(30)[0], np.zeros(30), jac=True)
    assert counts[0] == next(each for each in result.stages if each.method == "bundle").first_call


def test_auto_leaves_a_long_sum_to_momentum():
    result = minimize(planted_fit(3000)[0], np.zeros(3000), jac=True, options={"maxfun": 600})
    assert "bundle" not in result.method


def test_with_too_few_planes_it_goes_on_and_its_cut_is_still_a_mean_of_calls(monkeypatch):
    monkeypatch.setattr(planes, "_MOST_NUMBERS", 0)
    random = np.random.default_rng(0)
    fun, least = absolute_fit(random.normal(size=(90, 30)), random.normal(size=90), [(-1, 1)] * 30)
    spy = Spy(fun)
    result = Bundle(maxfun=800).minimize(spy, np.zeros(30), jac=True, bounds=[(-1, 1)])
    cut, points = result.cut, np.array(spy.xs)[result.cut.calls]
    values, slopes = map(np.array, zip(*map(fun, points), strict=True))
    assert len(cut.calls) > planes.capacity(30)
    assert_allclose(cut.weights @ slopes, cut.slope, atol=1e-10)
    heights = values + ((result.x - points) * slopes).sum(axis=1)
    assert cut.weights @ heights == pytest.approx(result.fun - cut.error, rel=1e-10)
    assert cut.lower_bound <= least <= result.fun < least * (1 + 1e-3)


def test_its_memory_keeps_to_the_cap():
    n = 100_000
    fun = planted_fit(n)[0]
    tracemalloc.start()
    Bundle(maxfun=40).minimize(fun, np.zeros(n), jac=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def test_bounds_in_a_metric_that_cannot_fit_are_refused_before_any_call():
    n, spy = 300_000, Spy(abs)
    with pytest.raises(ValueError, match="precondition"):
        Bundle(precondition=sparse.eye(n)).minimize(spy, np.ones(n), jac=True, bounds=[(0, 2)])
    assert not spy.xs


@pytest.mark.parametrize("method", BOTH)
def test_single_precision_is_not_taken_for_concavity(method):
    fun, least, _ = largest_line(20)

    def rounded(x):
        f, g = fun(x)
        return np.float32(f), g.astype(np.float32)

    result = minimize(rounded, np.zeros(20), (), method, True)
    assert result.success
    assert result.cut is not None
    assert fun(result.x)[0] == pytest.approx(least, abs=1e-5)


def test_noise_ends_it_at_about_that_level():
    (fun, least, _), random = largest_line(10), np.random.default_rng(0)
    result = Bundle().minimize(
        lambda x: (fun(x)[0] + 1e-6 * random.normal(), fun(x)[1]), np.zeros(10), jac=True
    )
    assert result.success
    assert fun(result.x)[0] - least < 1e-4


@pytest.mark.parametrize("method", BOTH)
def test_a_run_resumes_call_for_call(method, tmp_path):
    fun, arguments = largest_line(40)[0], (np.zeros(40), (), method, True)
    whole, spy = minimize(fun, *arguments), Spy(fun)

    def failing(x):
        if len(spy.xs) % 23 == 22:
            spy.xs.append(x)
            raise KeyboardInterrupt
        return spy(x)

    options = {"checkpoint": tmp_path / "run.npz"}
    for _ in range(whole.nfev // 23):
        with pytest.raises(KeyboardInterrupt):
            minimize(failing, *arguments, options=options)
    result = minimize(fun, *arguments, options=options)
    assert_array_equal(result.x, whole.x)
    assert (result.nfev, result.cut.error) == (whole.nfev, whole.cut.error)
