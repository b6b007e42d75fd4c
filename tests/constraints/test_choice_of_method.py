"""Large problems with few rows, an L1 penalty, and starts and limits that once misled a run."""

import itertools
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

from nsbfgs import Reason, minimize

from support import Spy, absolute_fit, quadratic, taxicab


@pytest.mark.parametrize("n", [400, 700, 3000])
def test_the_worst_loss_of_a_portfolio_at_any_size(n):
    losses = np.random.default_rng(0).normal(size=(30, n))
    spy = Spy(lambda x: ((losses @ x).max(), losses[(losses @ x).argmax()]))
    budget = LinearConstraint(np.ones(n), 1, 1)
    result = minimize(spy, np.full(n, 1 / n), jac=True, bounds=[(0, None)], constraints=budget)
    exact = linprog(
        np.eye(1, n + 1, n)[0], np.c_[losses, -np.ones(30)], np.zeros(30), [[1] * n + [0]], [1],
        [(0, None)] * n + [(None, None)],
    )  # fmt: skip
    assert (result.success, result.nfev < 300) == (True, True)
    assert result.fun == pytest.approx(exact.fun, abs=1e-9)
    assert_array_equal(result.x == 0, exact.x[:n] == 0)
    assert_allclose(result.multipliers[0], -exact.eqlin.marginals, rtol=1e-5)
    assert_allclose(np.sum(spy.xs, axis=1), 1)


def test_a_large_smooth_problem_leaves_the_bundle_soon():
    n = 2000
    curvatures = np.geomspace(1, 1000, n)
    total = LinearConstraint(np.ones(n), 1, 1)
    result = minimize(quadratic(0, curvatures), np.ones(n), jac=True, constraints=total)
    assert result.success
    assert result.fun == pytest.approx(0.5 / (1 / curvatures).sum(), rel=1e-4)
    assert result.stages[0].nfev < 60


@pytest.mark.parametrize(("method", "n"), [("auto", 6), ("bundle", 6), ("bfgs", 6), ("auto", 1500)])
@pytest.mark.parametrize("is_linear", [True, False])
def test_l1_gives_exact_zeros(method, n, is_linear):
    """Without the constraint, the answer is (3, -4, 0, ...). With it, a fifth of that."""
    centre = np.r_[4, -5, np.linspace(-0.3, 0.3, n - 2)]
    plane = LinearConstraint(np.r_[3, -4, np.zeros(n - 2)], ub=5)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x)
    result = minimize(
        quadratic(centre), np.ones(n), (), method, True,
        constraints=plane if is_linear else ball, options={"l1": 1},
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x[:2], [0.6, -0.8], atol=1e-3)
    assert not result.x[2:].any()
    assert_allclose(result.multipliers[0], 0.8 if is_linear else 2, rtol=1e-2)


def test_l1_on_a_fit_with_kinks():
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(40, 15)), random.normal(size=40)
    result = minimize(
        absolute_fit(matrix, target)[0], np.zeros(15), jac=True,
        constraints=LinearConstraint(np.ones(15), 1, 1), options={"l1": 6},
    )  # fmt: skip
    rows = np.r_[
        np.c_[matrix, -matrix, np.eye(40), -np.eye(40)], [np.repeat([1, -1, 0], [15, 15, 80])]
    ]
    exact = linprog(np.repeat([6, 1], [30, 80]), A_eq=rows, b_eq=np.r_[target, 1])
    assert result.success
    assert result.fun == pytest.approx(exact.fun, rel=1e-8)
    assert_array_equal(result.x == 0, exact.x[:15] == exact.x[15:30])


@pytest.mark.parametrize("unit", [1e-7, 1e-9])
def test_a_variable_in_small_units_is_not_left_at_its_start(unit):
    fun = taxicab([0.8 / unit, 1.3], np.array([unit, 1]))
    result = minimize(fun, [0.0, 0], jac=True, constraints=LinearConstraint([0, 1], ub=1))
    assert result.success
    assert result.fun == pytest.approx(0.3, rel=1e-6)


def test_a_jacobian_by_differences_proves_nothing():
    cost = np.arange(1.0, 9) * (-1) ** np.arange(8)
    result = minimize(
        lambda x: (cost @ x, cost), np.full(8, 0.5), jac=True, bounds=[(-5, 5)],
        constraints={"type": "ineq", "fun": lambda x: 1 - abs(x).sum()}, options={"gaptol": 1e-7},
    )  # fmt: skip
    assert result.reason is Reason.STALLED
    assert "comes from differences" in result.message
    assert result.cut is None or result.cut.lower_bound <= -8


@pytest.mark.parametrize("seed", range(6))
def test_a_cube_far_from_the_origin_is_not_unbounded(seed):
    random = np.random.default_rng(seed)
    cost, centre = random.normal(size=5), random.normal(size=5) * 1e5
    units = 10.0 ** random.integers(-3, 4, 5)

    def slope(x):
        u = x / units - centre
        return np.sign(u) * (np.arange(5) == abs(u).argmax()) / units

    cube = NonlinearConstraint(lambda x: abs(x / units - centre).max(), -np.inf, 1, jac=slope)
    result = minimize(
        lambda x: (cost @ (x / units - centre), cost / units), centre * units, jac=True,
        constraints=cube, options={"maxfun": 1000},
    )  # fmt: skip
    assert result.reason is not Reason.UNBOUNDED
    assert not result.success or result.fun == pytest.approx(-abs(cost).sum(), rel=1e-4)


def test_rows_that_conflict_far_from_the_origin_are_infeasible():
    random = np.random.default_rng(3)
    rows, centre = random.integers(-3, 4, (10, 12)), random.integers(-3, 4, 12) * 1000.0
    sums = rows @ (centre + random.uniform(-0.5, 0.5, 12))
    conflict = LinearConstraint(rows, sums, sums), LinearConstraint(rows[0], sums[0] + 0.5)
    result = minimize(
        taxicab(centre), centre, jac=True, bounds=Bounds(centre - 1, centre + 1),
        constraints=conflict, options={"maxfun": 100},
    )  # fmt: skip
    assert result.reason is Reason.INFEASIBLE


def test_a_gap_that_cannot_be_closed_leaves_the_success():
    result = minimize(
        taxicab([1002, 1001, 1000]), np.full(3, 1000.0), (), "bundle", True, bounds=[(995, 1005)],
        constraints=LinearConstraint([1, 2, 3], 6001, 6001), options={"gaptol": 1e-9},
    )  # fmt: skip
    assert result.reason is Reason.STALLED
    assert result.fun == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_f_need_not_be_defined_at_the_projection_of_x0():
    total = LinearConstraint([1, 1, 1], 1, 1)
    result = minimize(lambda x: (-np.log(x).sum(), -1 / x), [1, 1, 10], jac=True, constraints=total)
    assert result.success
    assert_allclose(result.x, 1 / 3, atol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_constraint_need_not_be_defined_at_the_projection_of_x0():
    floor = NonlinearConstraint(lambda x: np.log(x[0]), -1, np.inf)
    constraints = LinearConstraint([1, 1, 1], -1, -1), floor
    result = minimize(quadratic(2), np.ones(3), jac=True, constraints=constraints)
    assert result.success
    assert result.x[0] == pytest.approx(np.exp(-1), abs=1e-5)


def test_maxtime_is_heeded_inside_a_projection(monkeypatch):
    """The clock doubles at each reading, and so passes every limit."""
    random, n = np.random.default_rng(0), 400
    rows = LinearConstraint(random.normal(size=(4 * n, n)), ub=random.random(4 * n))
    times = (2.0**k for k in itertools.count(1))
    monkeypatch.setattr(time, "perf_counter", lambda: next(times))
    monkeypatch.setattr("nsbfgs.matrices.program._READ_BY_PAUSE", 0)
    x0 = random.normal(size=n)
    result = minimize(taxicab(1), x0, jac=True, constraints=rows, options={"maxtime": 1})
    assert result.reason is Reason.MAXTIME
    assert result.maxcv > 1e-3  # a whole projection would have left none


def test_sqp_notices_a_kink_that_its_steps_stop_short_of():
    """Each step ends on the piece that it began on, so no step is rough."""
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(60, 20)), random.normal(size=60)

    def fun(x):
        return abs(matrix @ x - target).sum(), np.sign(matrix @ x - target) @ matrix

    rises = LinearConstraint(np.diff(np.eye(20), axis=0), 0)
    result = minimize(fun, np.zeros(20), jac=True, constraints=rises)
    assert (result.success, result.nfev < 70) == (True, True)
