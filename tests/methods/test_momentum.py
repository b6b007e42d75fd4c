"""Momentum, its place in auto, and the cut."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsbfgs import Auto, Momentum, minimize
from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.engine.stopping import Ending
from nsbfgs.methods.momentum.annealing import Annealing
from nsbfgs.problems import get

from support import Spy, absolute_fit, planted_fit, quadratic, valley


@pytest.mark.parametrize("n", [7, 1100])
def test_the_fused_step_follows_its_formula(n):
    random = np.random.default_rng(n)
    vectors = np.asfortranarray(random.uniform(0.5, 2, (n, 5)))
    u, v, sizes, mean, slope = vectors.T.copy()
    box = Box(np.c_[-random.random(n), random.random(n)], n)
    x, g = box.project(random.normal(size=n)), random.normal(size=n)
    following, *sums = core.momentum_step(
        vectors, x, g, box.packed, 1, 0.5, 0.9, 0.1, 1e-3, 0.3, 0.7
    )
    u, v = 0.9 * u + g / 2, 0.81 * v + g * g / 4
    s = box.project(x - 0.1 * sizes**2 * (u + g / 2) / np.sqrt(sizes**2 * v + 1e-3)) - x
    assert_allclose(following, x + s, atol=1e-15)
    assert_allclose(vectors.T, [u, v, sizes, mean + 0.3 * x, slope + 0.7 * g])
    assert_allclose(sums, [sizes**2 @ v, g @ x, g @ s, s @ s])


@pytest.mark.parametrize(("x_unit", "f_unit"), [(1, 1), (1e-6, 1e9), (1e7, 1e-8)])
def test_a_fit_with_oblique_kinks_in_any_units(x_unit, f_unit):
    fun, minimizer = planted_fit(300)

    def scaled(x):
        f, g = fun(x / x_unit)
        return f_unit * f, f_unit / x_unit * g

    result = Momentum().minimize(scaled, np.zeros(300), jac=True, bounds=[(-x_unit, x_unit)])
    assert result.success
    assert result.fun / f_unit == pytest.approx(fun(minimizer)[0], rel=1e-6)


def test_variables_of_different_sizes():
    fun, minimizer = planted_fit(200)
    units = 10 ** np.random.default_rng(0).uniform(-1, 1, 200)

    def scaled(x):
        f, g = fun(x / units)
        return f, g / units

    result = Momentum().minimize(scaled, np.zeros(200), jac=True, bounds=np.c_[-units, units])
    assert result.fun == pytest.approx(fun(minimizer)[0], rel=1e-6)


def test_auto_ends_a_large_fit_by_its_own_test():
    fun, minimizer = planted_fit(2100)
    result = minimize(fun, np.zeros(2100), jac=True, bounds=[(-1, 1)])
    least = fun(minimizer)[0]
    assert (result.reason, result.method) == ("stalled", "l-bfgs-b-ns+momentum")
    assert result.fun == pytest.approx(least, rel=1e-6)
    assert least * (1 - 1e-3) <= result.cut.lower_bound <= least


@pytest.mark.parametrize("solver", [Auto, Momentum])
def test_a_run_that_is_far_from_converged_claims_nothing(solver):
    problem = get("maxq", 2500)
    assert not solver(maxfun=6000).minimize(problem.fun, problem.x0, jac=True).success


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (valley, np.resize([-1.2, 1], 100)),
        (quadratic(np.ones(3000), np.logspace(0, 5, 3000)), np.zeros(3000)),
    ],
)
def test_smooth_problems_never_enter_momentum(fun, x0):
    assert "momentum" not in minimize(fun, x0, jac=True).method


@pytest.mark.parametrize("n", [1001, 10_001])
def test_auto_follows_the_curved_kink_of_an_odd_n(n):
    problem = get("rosenbrock-p", n, 1)
    result = minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
    assert result.success
    assert problem.gap(result.x) < 1e-8


@pytest.mark.parametrize("solver", [Auto, Momentum])
@pytest.mark.parametrize("maxfun", [1, 30, 400, 1500])
@pytest.mark.parametrize("upper", [1, np.inf])
def test_the_cut_is_the_mean_of_the_calls_that_it_names(solver, maxfun, upper):
    random = np.random.default_rng(0)
    bounds = [(-1, upper)] * 60
    fun, least = absolute_fit(random.normal(size=(150, 60)), random.normal(size=150), bounds)
    spy = Spy(fun)
    result = solver(maxfun=maxfun).minimize(spy, np.zeros(60), jac=True, bounds=bounds)
    cut, points = result.cut, np.array(spy.xs)
    gradients = np.array([fun(x)[1] for x in points[cut.calls]])
    heights = np.array(spy.fs)[cut.calls] + np.sum(gradients * (result.x - points[cut.calls]), 1)
    assert cut.weights.min() > 0
    assert cut.weights.sum() == pytest.approx(1)
    assert_allclose(cut.slope, cut.weights @ gradients, atol=1e-10)
    assert result.fun - cut.error == pytest.approx(cut.weights @ heights, rel=1e-10)
    corner = np.select([cut.slope > 0, cut.slope < 0], [-1, upper], cut.x)
    assert cut.lower_bound == pytest.approx(cut.fun - cut.error + cut.slope @ (corner - cut.x))
    assert cut.lower_bound <= least
    if maxfun == 1500 and upper == 1:
        assert cut.lower_bound > 0.99 * least


@pytest.mark.parametrize("solver", [Auto, Momentum])
def test_no_cut_for_a_function_that_is_seen_not_to_be_convex(solver):
    def fun(x):
        return np.sqrt(1 + abs(x)).sum(), np.sign(x) / np.sqrt(4 + 4 * abs(x))

    assert solver(maxfun=40).minimize(fun, np.arange(60.0), jac=True).cut is None


def test_no_cut_from_differences():
    assert Auto(maxfun=50).minimize(lambda x: abs(x - 1).sum(), np.zeros(4)).cut is None


def test_a_certified_result_has_its_cut_too():
    result = Auto().minimize(quadratic([1.0, 2]), np.zeros(2), jac=True, bounds=[(-5, 5)])
    assert result.certified
    assert -1e-6 < result.cut.lower_bound <= 0


def test_cycles_that_gain_nothing_end_though_their_oscillation_is_erratic():
    annealing = Annealing(step=1.0, cycle_steps=500)
    endings = [annealing.after_cycle(500, 0.0, each, 1e-8, 1e-16) for each in (1e-3, 1e-2, 1e-13)]
    assert endings == [None, None, Ending.STUCK]
