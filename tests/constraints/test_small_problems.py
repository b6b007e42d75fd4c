"""SQP and the bundle, which take the steps where the quadratic program is affordable."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from nsbfgs import minimize

from planted import planted, values_only
from support import Spy, quadratic, taxicab, transformed, valley


def solve(problem, **keywords):
    arguments = {"fun": problem.fun, "x0": problem.x0, "jac": True} | keywords
    return minimize(constraints=problem.constraints, **arguments)


@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_problem_takes_about_as_few_calls_as_slsqp(seed):
    problem = planted(seed)
    result = solve(problem)
    theirs = scipy.optimize.minimize(
        problem.fun, problem.x0, jac=True, constraints=problem.constraints, tol=1e-10
    )
    assert (result.success, result.method) == (True, "sqp")
    assert result.fun == pytest.approx(1, abs=1e-8)
    assert_allclose(np.ravel(result.multipliers), problem.multipliers, atol=1e-3)
    assert result.nfev <= 2 * theirs.nfev


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("seed", range(4))
def test_a_kinked_problem_gives_its_multipliers_too(seed, method):
    problem = planted(seed, kinks=2)
    result = solve(problem, method=method)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-6)
    assert_allclose(np.ravel(result.multipliers), problem.multipliers, atol=0.02)
    assert result.nfev < 500


@pytest.mark.parametrize("kinks", [0, 2])
@pytest.mark.parametrize("has_derivatives", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_the_variables_and_of_the_rows_do_not_matter(seed, has_derivatives, kinks):
    units, row_units = np.logspace(-6, 9, 6), [1e8, 1e-8, 1e-6, 1e6]
    problem = planted(seed, 6, kinks, units, row_units, has_derivatives)
    fun = problem.fun if has_derivatives else values_only(problem.fun)
    result = solve(problem, fun=fun, jac=has_derivatives or None)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-4 if kinks else 1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_nor_do_the_unit_and_the_zero_of_f(scale, shift):
    problem = planted(0)
    result = solve(problem, fun=transformed(problem.fun, scale, shift))
    assert result.success
    assert problem.fun(result.x)[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("start", [0, 1e-12, 1e-6, 1e3])
@pytest.mark.parametrize("jac", [True, None])
def test_from_starts_of_any_size(start, jac):
    problem = planted(1)
    fun = problem.fun if jac else values_only(problem.fun)
    result = solve(problem, fun=fun, jac=jac, x0=np.full(6, start))
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_a_start_at_the_answer_ends_at_once():
    problem = planted(2)
    result = solve(problem, x0=problem.x)
    assert result.success
    assert result.nfev <= 3


def test_a_large_variable_that_starts_at_zero_is_not_left_there():
    fun = quadratic([3, 1e9], np.array([1, 1e-18]))
    result = minimize(fun, [0.0, 0], jac=True, constraints=LinearConstraint([1, 0], ub=1))
    assert_allclose(result.x, [1, 1e9], rtol=1e-4)


def test_a_saddle_point_is_left():
    """x0 is the eigenvector of the largest eigenvalue, where the KKT conditions hold."""
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = minimize(
        quadratic(0, np.arange(3.0, 0, -1)), [1.0, 0, 0], jac=True, constraints=sphere
    )
    assert result.fun == pytest.approx(0.5)


def test_a_start_where_the_jacobian_vanishes():
    sphere = NonlinearConstraint(lambda x: x @ x, 4, 4, lambda x: 2 * x)
    result = minimize(quadratic(0, np.arange(1.0, 4)), np.zeros(3), jac=True, constraints=sphere)
    assert result.success
    assert result.fun == pytest.approx(2)


def test_a_constant_f_asks_only_for_a_feasible_point():
    rules = NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [25, 12], [25, 12])
    result = minimize(lambda x: (7.0, 0 * x), [2.0, 1], jac=True, constraints=rules)
    assert result.success
    assert_allclose(np.sort(result.x), [3, 4])


def test_fixed_variables_and_repeated_rows():
    rules = LinearConstraint([[1, 1, 1], [2, 2, 2], [1, 1, 1]], [1, 2, 1], [1, 2, 5])
    bounds = [(0, 0), (None, None), (None, None)]
    result = minimize(quadratic([5, 2, 1]), np.ones(3), jac=True, bounds=bounds, constraints=rules)
    assert result.success
    assert_allclose(result.x, [0, 1, 0], atol=1e-7)


def test_thousands_of_rows_on_a_few_variables():
    angles = np.linspace(0, 2 * np.pi, 8000, endpoint=False)
    polygon = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], ub=1)
    result = minimize(quadratic([3, 4]), [0.0, 0], jac=True, constraints=polygon)
    assert (result.success, result.method) == (True, "sqp")
    assert_allclose(result.x, [0.6, 0.8], atol=1e-3)


def test_a_linear_program_and_its_dual():
    random = np.random.default_rng(0)
    rows, costs = random.uniform(0, 1, (8, 12)), -random.uniform(0, 1, 12)
    program = linprog(costs, rows, np.ones(8))
    result = minimize(
        lambda x: (costs @ x, costs), np.full(12, 50.0), jac=True,
        bounds=[(0, None)], constraints=LinearConstraint(rows, ub=1),
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, program.x, atol=1e-8)
    assert_allclose(result.multipliers[0], -program.ineqlin.marginals, atol=1e-7)


def test_a_convex_fit_in_few_calls_all_of_which_are_convex():
    n = 60
    y = np.linspace(0, 3, n) ** 2 + np.random.default_rng(0).standard_t(3, n)
    bends = np.diff(np.eye(n), 2, axis=0)
    least = linprog(np.ones(2 * n), np.c_[-bends, bends], bends @ y).fun
    spy = Spy(taxicab(y))
    result = minimize(spy, y, jac=True, constraints=LinearConstraint(bends, 0))
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-8)
    assert result.nfev < 150
    assert (np.array(spy.xs) @ bends.T).min() > -1e-9


def test_kinks_that_are_not_convex():
    """From Curtis and Overton (2012). The minimum lies on a kink of f and of the limit."""

    def fun(x):
        r = x[0] ** 2 - x[1]
        return 8 * abs(r) + (1 - x[0]) ** 2, 8 * np.sign(r) * np.r_[2 * x[0], -1] + [
            2 * x[0] - 2,
            0,
        ]

    rows = np.diag([2**0.5, 2])
    limit = NonlinearConstraint(
        lambda x: max(rows @ x), -np.inf, 1, lambda x: rows[np.argmax(rows @ x)]
    )
    result = minimize(fun, [-1.2, 1], jac=True, constraints=limit)
    assert result.success
    assert_allclose(result.x, [0.5**0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("factor", "method"),
    [(-1, "auto"), ([1, 0.5], "auto"), ([0, 1], "auto"), ([0, 1], "bundle"), (-1, "l-bfgs-b-ns")],
)
def test_a_wrong_jacobian_is_blamed_on_its_constraint(factor, method):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x * factor)
    rules = [LinearConstraint([1, 0], -5), disc]
    result = minimize(quadratic([3, 4]), [0.3, 0.1], (), method, True, constraints=rules)
    assert result.reason == "wrong-gradient"
    assert "Jacobian of constraints[1]" in result.message


def test_a_wrong_gradient_is_not_blamed_on_a_constraint():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x)
    result = minimize(
        lambda x: (valley(x)[0], valley(x)[1] + [1, 0]), [0.0, 0], jac=True, constraints=disc
    )
    assert result.reason == "wrong-gradient"
    assert "Jacobian" not in result.message


@pytest.mark.parametrize("seed", range(4))
def test_equations_that_depend_on_each_other_and_have_no_jacobian(seed):
    """A transport problem. The errors of differences must not make its rows seem independent."""
    random = np.random.default_rng(seed)
    costs, supplies = random.uniform(1, 9, 12), random.uniform(10, 99, 3)
    totals = np.r_[supplies, random.dirichlet(np.ones(4)) * supplies.sum()]
    sums = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
    balance = {"type": "eq", "fun": lambda x: sums @ x - totals}
    result = minimize(lambda x: costs @ x, np.zeros(12), bounds=[(0, None)], constraints=balance)
    assert (result.success, result.method) == (True, "sqp")
    assert result.fun == pytest.approx(linprog(costs, A_eq=sums, b_eq=totals).fun, rel=1e-7)


@pytest.mark.parametrize(("scale", "jac"), [(1, None), (1e8, True), (1e-8, True)])
def test_a_start_at_the_free_minimum_of_f(scale, jac):
    y = np.array([3.0, 2, 1, 7, 8])
    fun = transformed(quadratic(y), scale)
    rule = {"type": "ineq", "fun": np.diff}
    result = minimize(fun if jac else values_only(fun), y, jac=jac, constraints=rule)
    assert (result.success, result.method) == (True, "sqp")
    assert_allclose(result.x, [2, 2, 2, 7, 8], atol=1e-5)
    assert result.njev < 20


@pytest.mark.parametrize("seed", [*range(4), 5, 35, 132, 137])
def test_si_units_from_zero_with_no_derivatives(seed):
    """A difference only just feels a variable in units of 1e5, and gives a rough slope."""
    units = 10.0 ** np.random.default_rng(seed).integers(-11, 9, 5)
    ball = {"type": "ineq", "fun": lambda x: 1 - ((x / units) ** 2).sum()}
    result = minimize(lambda x: ((x / units - 2) ** 2).sum(), np.zeros(5), constraints=ball)
    assert result.success
    assert_allclose(result.x / units, 5**-0.5, atol=1e-3)
