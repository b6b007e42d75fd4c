"""An L1 penalty, given as an option or written inside f."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nsbfgs
from nsbfgs import Reason, minimize

from support import ROBUST, UNBOUNDED_ONLY, Spy, absolute_fit, quadratic

CENTRE = np.array([3, -2, 0.5, -0.2, 0, 1.5])
#: The minimizer of |x - CENTRE|^2 / 2 + |x|_1, and its value.
SHRUNK, LEAST = np.array([2, -1, 0, 0, 0, 0.5]), 5.145


def inside(loss, weights, at_zero=0.0):
    def fun(x):
        f, g = loss(x)
        return f + np.sum(weights * abs(x)), g + weights * np.where(x == 0, at_zero, np.sign(x))

    return fun


def lasso(n, weights, seed=0):
    """A loss whose slope at a sparse point meets the conditions of optimality, and that point."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2 * n, n))
    answer = random.normal(size=n) * (np.arange(n) % 5 == 0)
    signs = np.where(answer == 0, random.uniform(-0.9, 0.9, n), np.sign(answer))
    target = matrix @ answer + np.linalg.pinv(matrix.T) @ (weights * signs)

    def loss(x):
        residuals = matrix @ x - target
        return residuals @ residuals / 2, residuals @ matrix

    return loss, answer


def check_answer(result, answer):
    assert result.success
    assert_allclose(result.x, answer, atol=1e-4)
    assert_array_equal(result.x == 0, answer == 0)


@pytest.mark.parametrize("method", [*ROBUST, "l-bfgs-b", "nsqn"])
def test_every_method_that_takes_bounds_takes_l1(method):
    result = minimize(quadratic(CENTRE), np.ones(6), jac=True, method=method, options={"l1": 1})
    assert result.success
    assert result.fun == pytest.approx(LEAST, rel=1e-6)
    assert_allclose(result.x, SHRUNK, atol=2e-3)


@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
@pytest.mark.parametrize("x0", [0.0, -1.0])
def test_differences_are_taken_of_f_alone(jac, x0):
    def loss(x):
        return ((x - CENTRE) ** 2).sum() / 2

    result = minimize(loss, np.full(6, x0), jac=jac, options={"l1": 1})
    check_answer(result, SHRUNK)
    assert result.nfev < 200


def test_all_that_is_reported_refers_to_the_sum():
    whole, seen = inside(quadratic(CENTRE), 1.0), []

    def callback(intermediate_result):
        seen.append(intermediate_result.fun - whole(intermediate_result.x)[0])

    arguments = {"jac": True, "callback": callback}
    result = minimize(quadratic(CENTRE), np.ones(6), options={"l1": 1}, **arguments)
    assert result.fun == pytest.approx(whole(result.x)[0], rel=1e-15)
    assert_allclose(result.jac, whole(result.x)[1])
    assert_allclose(seen, np.zeros(result.nit), atol=1e-14)
    assert_allclose(result.hess_inv @ np.eye(6)[0], np.eye(6)[0], atol=0.6)
    early = minimize(quadratic(CENTRE), np.ones(6), options={"l1": 1, "ftarget": 6}, **arguments)
    assert early.reason is Reason.FTARGET
    assert LEAST - 1e-12 <= early.fun <= 6


@pytest.mark.parametrize("is_given", [True, False])
def test_bounds_on_either_side_of_zero(is_given):
    lower, upper = np.array([[-1, 1], [-0.5, 0], [0, 9], [-3, -1], [2, 2], [0, 9]]).T
    loss, bounds = quadratic(CENTRE), np.c_[lower, upper]
    spy = Spy(loss if is_given else inside(loss, 1.0))
    options = {"l1": 1} if is_given else {}
    result = minimize(spy, np.zeros(6), jac=True, bounds=bounds, options=options)
    check_answer(result, SHRUNK.clip(lower, upper))
    assert ((lower <= spy.xs) & (spy.xs <= upper)).all()


@pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns", "L-BFGS-B"])
@pytest.mark.parametrize("at_zero", [0, 1, -1, 0.3])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_penalty_inside_f_is_found(method, at_zero, start):
    weights = np.r_[0, np.linspace(5, 20, 99)]
    loss, answer = lasso(100, weights)
    spy = Spy(inside(loss, weights, at_zero))
    result = minimize(spy, np.full(100, start), jac=True, method=method)
    check_answer(result, answer)
    assert result.fun == min(spy.fs)
    assert result.nfev < 300


@pytest.mark.parametrize("is_given", [True, False])
def test_the_rest_of_f_may_have_kinks(is_given):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(90, 30))
    target = matrix[:, :3].sum(axis=1) + random.laplace(size=90) / 3
    loss = absolute_fit(matrix, target)[0]
    whole, least = absolute_fit(np.r_[matrix, 15 * np.eye(30)], np.r_[target, np.zeros(30)])
    options = {"l1": 15} if is_given else {}
    result = minimize(loss if is_given else whole, np.zeros(30), jac=True, options=options)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-8)
    assert np.count_nonzero(result.x) == (abs(result.x) > 1e-6).sum() < 15


@pytest.mark.parametrize("is_given", [True, False])
def test_a_start_at_the_answer_for_a_nearby_penalty_pays(is_given):
    loss, answer = lasso(200, 10.0)
    fun, options = (loss, {"l1": 9.9}) if is_given else (inside(loss, 9.9), {})
    warm, cold = (minimize(fun, x0, jac=True, options=options) for x0 in (answer, np.zeros(200)))
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-9)
    assert warm.nfev < cold.nfev


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(8))
def test_a_kink_that_joins_two_zeros_is_not_taken_for_a_penalty(sign, seed):
    """Neither of the two gains by leaving zero alone, but together they do."""
    n = 40
    pair = np.random.default_rng(seed).permutation(n)[:2]
    centre, joint = np.zeros(n), np.zeros(n)
    centre[pair], joint[pair] = [1.5, -1.5 * sign], [1, sign]

    def loss(x):
        f, g = quadratic(centre)(x)
        return f + 2 * abs(joint @ x), g + 2 * np.sign(joint @ x) * joint

    x0 = np.random.default_rng(seed).normal(size=n)
    result = minimize(inside(loss, 1.0), x0, jac=True)
    assert result.success
    assert_allclose(result.x, centre / 3, atol=1e-3)


def test_a_variable_that_has_no_penalty_is_not_held_at_zero():
    """It has yet to meet zero when the weight of the others is measured."""
    weights = np.r_[0, np.ones(5)]
    loss = quadratic(np.r_[-0.5, CENTRE[1:]], np.r_[1e-3, np.ones(5)])
    result = minimize(inside(loss, weights), np.r_[9, np.zeros(5)], jac=True)
    assert result.success
    assert_allclose(result.x, np.r_[-0.5, SHRUNK[1:]], atol=1e-2)


def test_a_problem_without_a_penalty_loses_two_calls():
    random = np.random.default_rng(0)
    fun, _ = absolute_fit(random.normal(size=(60, 10)), random.normal(size=60))
    spy = Spy(fun)
    minimize(spy, np.zeros(10), jac=True)
    assert sum(0 < abs(x).max() < 1e-9 for x in spy.xs) == 2


@pytest.mark.parametrize("method", ["auto", "bundle", "momentum"])
def test_gaptol_proves_a_bound_on_the_sum(method):
    loss, answer = lasso(20, 5.0)
    whole, options = inside(loss, 5.0), {"l1": 5, "gaptol": 1e-4}
    result = minimize(loss, np.zeros(20), (), method, True, bounds=[(-4, 4)], options=options)
    least, cut = whole(answer)[0], result.cut
    assert result.reason is Reason.PROVED
    assert least - 1e-4 * (1 + result.fun) <= cut.lower_bound <= least + 1e-9
    for y in answer + np.random.default_rng(0).normal(size=(20, 20)) / 100:
        assert whole(y)[0] >= cut.fun - cut.error + cut.slope @ (y - cut.x)


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("limit", [3, 20, 45])
def test_a_checkpoint_resumes_step_for_step(tmp_path, is_given, limit):
    loss, answer = lasso(50, 5.0)
    fun, options = (loss, {"l1": 5}) if is_given else (inside(loss, 5.0), {})
    whole = minimize(fun, np.zeros(50), jac=True, options=options)
    options["checkpoint"] = tmp_path / "run.npz"
    minimize(fun, np.zeros(50), jac=True, options=options | {"maxfun": limit})
    for _ in range(2):
        result = minimize(fun, np.zeros(50), jac=True, options=options)
        check_answer(result, answer)
        assert (result.nfev, result.fun) == (whole.nfev, whole.fun)
    with pytest.raises(ValueError, match="l1 differ"):
        minimize(fun, np.zeros(50), jac=True, options=options | {"l1": 4})


def test_ask_and_tell():
    run = nsbfgs.Auto(l1=np.ones(6)).start(np.zeros(6))
    while not run.done:
        run.tell(*quadratic(CENTRE)(run.ask()))
    check_answer(run.result, SHRUNK)


@pytest.mark.parametrize("l1", [-1, np.nan, np.inf, [1, -1, 1], [1, 1], [1], np.ones((3, 1)), "a"])
def test_a_bad_weight_is_named_before_any_call(l1):
    spy = Spy(quadratic(0))
    with pytest.raises(ValueError, match="l1"):
        minimize(spy, np.ones(3), jac=True, options={"l1": l1})
    assert not spy.xs


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {}) for name in UNBOUNDED_ONLY),
        ("auto", {"precondition": np.eye(3)}),
        ("bfgs", {"hess_inv0": np.ones(3)}),
        ("hanso", {"starts": np.ones((1, 3))}),
    ],
)
def test_what_cannot_take_l1_says_so(method, options):
    with pytest.raises(ValueError, match=r"takes no l1|l1 cannot be given with"):
        minimize(quadratic(0), np.ones(3), jac=True, method=method, options={"l1": 1} | options)


@pytest.mark.parametrize(("bounds", "l1"), [([(0, None)], 1.0), (None, 0.0)])
def test_no_variable_needs_splitting(bounds, l1):
    result = minimize(
        lambda x: ((x - 1) @ (x - 1), 2 * (x - 1)), np.zeros(2), jac=True, bounds=bounds,
        options={"l1": l1},
    )  # fmt: skip
    assert_allclose(result.x, 1 - l1 / 2, atol=1e-6)


def test_a_probe_that_is_lower_by_noise_does_not_end_the_run():
    for seed in range(60):

        def fun(x, seed=seed):
            noise = 1e-6 * zlib.crc32(x.tobytes(), seed) / 2**31
            return x[0] ** 2 + abs(x[1]) + noise, [2 * x[0], np.sign(x[1])]

        result = minimize(fun, [1.06, 0.4], jac=True)
        assert (result.success, result.fun < 1e-4) == (True, True)
