"""Objectives that misbehave. Every run must end, and say what is true."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsbfgs
from nsbfgs import Reason, minimize

from support import BOUNDED, EVERY, ROBUST, Spy, quadratic, taxicab, transformed, valley

CENTRE = np.array([1.0, -2.0, 0.5])
START = np.array([4.0, 3.0, -1.0])
WITH_GRADIENT = [name for name in EVERY if name != "nsqn"]


def solve(method, fun, x0=START, bounds=None, **options):
    return minimize(fun, x0, (), method, True, bounds=bounds, options={"maxfun": 5000} | options)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e308])
@pytest.mark.parametrize("place", ["f", "g"])
def test_bad_values_now_and_then(method, bad, place):
    random, sound = np.random.default_rng(1), transformed(quadratic(CENTRE, np.array([1, 5, 20])))

    def fun(x):
        assert np.isfinite(x).all()
        f, g = sound(x)
        if random.random() < 0.1:
            return (bad, g) if place == "f" else (f, np.r_[g[:2], bad])
        return f, g

    result = solve(method, fun)
    assert result.fun == sound(result.x)[0] <= sound(START)[0]
    assert not result.success or result.fun < 1e-6
    if method in ROBUST and not np.isfinite(bad):
        assert result.fun < 1e-6


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("shape", [quadratic, taxicab])
@pytest.mark.parametrize("scale", [1e-150, 1e-30, 1e-8, 1e8, 1e30, 1e150])
def test_the_scale_of_f_does_not_end_a_run_early(method, shape, scale):
    result = solve(method, transformed(shape(CENTRE, np.array([1, 3, 9])), scale))
    error = abs(result.x - CENTRE).max()
    # The thesis's tolerance is absolute, so its certificate is true of any small f.
    assert not result.success or error < 1e-3 or (method.endswith("thesis") and result.certified)
    assert result.reason not in (Reason.UNBOUNDED, Reason.WRONG_GRADIENT)
    if method in ROBUST:
        assert error < 1e-3


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1e9, 1e150])
def test_the_scale_of_x_does_not_end_a_run_early(method, unit):
    fun = transformed(taxicab(CENTRE * unit, np.array([1, 3, 9]) / unit))
    assert_allclose(solve(method, fun, START * unit).x / unit, CENTRE, atol=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_a_constant_added_to_f_does_not_end_a_run_early(method):
    assert_allclose(solve(method, transformed(taxicab(CENTRE), shift=1e9)).x, CENTRE, atol=1e-4)


@pytest.mark.parametrize("method", [*ROBUST, "nsqn"])  # the thesis's radius is wider than this box
def test_a_narrow_box_does_not_end_a_run_early(method):
    result = solve(method, quadratic([7e-8], 1e16), [0.0], [(0, 1e-7)])
    assert result.x[0] == pytest.approx(7e-8, rel=1e-3)


@pytest.mark.parametrize("method", ROBUST)
def test_distant_bounds_do_not_change_the_first_step(method):
    free, boxed = Spy(valley), Spy(valley)
    solve(method, free, maxfun=3)
    solve(method, boxed, bounds=[(-1e10, 1e10)] * 3, maxfun=3)
    assert_allclose(free.xs, boxed.xs)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("level", [1e-10, 1e-4])
def test_noise_is_not_taken_for_a_wrong_gradient(method, level):
    random, sound = np.random.default_rng(0), transformed(quadratic(CENTRE))

    def fun(x):
        f, g = sound(x)
        return f + level * random.normal(), g + level * random.normal(size=3)

    result = solve(method, fun)
    assert result.reason is not Reason.WRONG_GRADIENT
    assert method == "nsqn" or sound(result.x)[0] < 1e3 * level


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize(
    "fault", [lambda g: -g, lambda g: g + np.array([0, 3, 0]), lambda g: g[::-1]]
)
def test_a_wrong_gradient_is_named(method, fault):
    sound = quadratic(CENTRE, np.array([1, 5, 20]))
    result = solve(method, lambda x: (sound(x)[0], fault(sound(x)[1])))
    assert (result.reason, result.success) == (Reason.WRONG_GRADIENT, False)
    assert "check_gradient" in result.message


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x.sum(), np.ones(3)),
        transformed(lambda x: (-x @ x, -2 * x)),
        transformed(lambda x: (-np.exp(x).sum(), -np.exp(x))),
    ],
)
def test_an_unbounded_f_is_named(method, fun):
    result = solve(method, fun)
    assert not result.success
    assert np.isfinite(result.fun)
    assert result.reason is Reason.UNBOUNDED or method not in [*ROBUST, "nsqn"]


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_an_f_that_is_never_finite(method, value):
    result = solve(method, lambda x: (value, np.ones(3)))
    assert (result.reason, result.success) == (Reason.NOT_FINITE, False)
    assert_allclose(result.fun, value)
    assert_allclose(result.x, START)


@pytest.mark.parametrize("method", EVERY)
def test_no_success_against_a_wall_of_nan(method):
    result = solve(method, lambda x: (x[0], [1]) if x[0] > 1 else (np.nan, [np.nan]), [3.0])
    assert not result.success
    assert result.fun < 1.001


@pytest.mark.parametrize("method", BOUNDED)
def test_a_start_where_f_is_undefined(method):
    fun = transformed(lambda x: (np.sum(x - np.log(x)), 1 - 1 / x))
    assert_allclose(solve(method, fun, [0.0, 3.0], [(0, None)] * 2).x, 1, atol=1e-3)


@pytest.mark.parametrize("method", ROBUST)
def test_a_start_where_many_kinks_meet(method):
    """The subgradient at 0 is no direction of descent, since sign(0) = 0 hides the jumps."""
    signal = np.array([1.0, 3, -1, 2, 0, 4])

    def fun(x):
        jumps = 5 * np.sign(np.diff(x))
        g = x - signal + np.r_[0, jumps] - np.r_[jumps, 0]
        return np.sum((x - signal) ** 2) / 2 + jumps @ np.diff(x), g

    assert_allclose(solve(method, fun, np.zeros(6), maxfun=20_000).x, signal.mean(), atol=2e-3)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("other", [0.0, 1.0])
def test_a_start_on_a_ridge(method, other):
    def fun(x):
        return abs(abs(x[0]) - 1) + x[1] ** 2, [np.sign(abs(x[0]) - 1) * np.sign(x[0]), 2 * x[1]]

    assert solve(method, fun, [0.0, other]).fun < 1e-6


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
def test_an_exception_carries_the_best_result_so_far(method, error):
    spy = Spy(valley)

    def fun(x):
        if len(spy.xs) == 9:
            raise error
        return spy(x)

    with pytest.raises(error) as caught:
        solve(method, fun)
    result = caught.value.result
    assert (result.fun, result.nfev, result.reason) == (min(spy.fs), 9, Reason.UNFINISHED)


@pytest.mark.parametrize("method", EVERY)
def test_one_variable_and_a_flat_f(method):
    assert solve(method, quadratic([2.0]), 5).x == pytest.approx([2], abs=1e-4)
    assert solve(method, lambda x: (7.0, np.zeros(3))).success


@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("jac", [True, None])
def test_all_variables_fixed(method, jac):
    fun = valley if jac else lambda x: valley(x)[0]
    result = minimize(fun, START, (), method, jac, bounds=[(2, 2)] * 3)
    assert (result.fun, result.nit, result.nfev, result.success) == (802, 0, 1, True)


@pytest.mark.parametrize("method", ["l-bfgs-b-ns", "l-bfgs-b-ns-thesis", "lmbm"])
def test_maxcor_above_n(method):
    assert_allclose(solve(method, valley, [-1.2, 1], [(-2, 2)] * 2, maxcor=60).x, 1, atol=1e-4)


@pytest.mark.parametrize("method", WITH_GRADIENT)
def test_the_objective_may_scribble_on_x_and_reuse_g(method):
    shared, sound = np.zeros(3), quadratic(CENTRE)

    def fun(x):
        f, shared[:] = sound(x)
        x.fill(np.nan)
        return f, shared

    assert_allclose(solve(method, fun).x, CENTRE, atol=1e-4)


def test_solves_may_be_nested():
    def outer(x):
        inner = nsbfgs.minimize(quadratic(x), [0.0], jac=True).x
        return (inner[0] - 3) ** 2, 2 * (inner - 3)

    assert nsbfgs.minimize(outer, [0.0], jac=True).x == pytest.approx([3], abs=1e-5)
