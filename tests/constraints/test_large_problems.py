"""The augmented Lagrangian and the exact penalty, which need no dense matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, isotonic_regression

from nsbfgs import minimize

from support import quadratic, taxicab


def rises(n):
    return LinearConstraint(sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)), 0)


def test_thousands_of_active_inequalities():
    n = 3000
    y = np.linspace(0, 3, n) ** 2 + np.random.default_rng(0).normal(size=n)
    result = minimize(quadratic(y), y, jac=True, constraints=rises(n))
    fitted = isotonic_regression(y).x
    assert (result.success, result.method) == (True, "augmented Lagrangian")
    assert result.fun == pytest.approx(quadratic(y)(fitted)[0], rel=1e-7)
    multipliers = np.cumsum(fitted - y)[:-1]
    assert_allclose(result.multipliers[0], multipliers, atol=0.1 * abs(multipliers).max())


def test_a_large_kinked_problem_gives_its_multipliers():
    """In each pair the lighter variable takes up the sum, so its weight is the multiplier."""
    n = 1200
    weights = np.tile([1.0, 3], n // 2) * np.random.default_rng(0).uniform(1, 2, n // 2).repeat(2)
    pairs = LinearConstraint(sparse.kron(sparse.eye(n // 2 - 1, n // 2), np.ones((1, 2))), 1, 1)
    result = minimize(taxicab(0, weights), np.zeros(n), jac=True, constraints=pairs)
    assert result.success
    assert result.fun == pytest.approx(weights[:-2:2].sum(), rel=1e-6)
    assert_allclose(result.multipliers[0], -weights[:-2:2], rtol=0.2)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix])
def test_the_sparsity_of_a_jacobian_spares_calls(form):
    n, calls = 1100, []
    pattern = form(np.eye(n // 2).repeat(2, axis=1))

    def radii(x):
        calls.append(1)
        return x[::2] ** 2 + x[1::2] ** 2

    discs = NonlinearConstraint(radii, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    result = minimize(quadratic(np.tile([3, 4], n // 2)), np.zeros(n), jac=True, constraints=discs)
    assert result.success
    assert_allclose(result.x, np.tile([0.6, 0.8], n // 2), atol=1e-5)
    assert len(calls) < 20 * result.nfev


@pytest.mark.parametrize("start", [1e-12, 1e-3])
def test_a_start_that_is_far_smaller_than_the_answer(start):
    n = 600
    gains = np.linspace(1, 2, n)
    result = minimize(
        lambda x: (-gains @ np.sqrt(x), -gains / np.sqrt(x) / 2), np.full(n, start), jac=True,
        bounds=[(1e-12, None)], constraints=LinearConstraint(np.ones(n), ub=1e8),
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(-1e4 * np.linalg.norm(gains), rel=1e-6)


@pytest.mark.parametrize("roundings", [1, 2])
def test_the_edge_of_the_penalty_is_not_taken_for_a_kink(roundings):
    n = 3000
    y = np.linspace(0, 3, n) ** 2 + np.random.default_rng(0).normal(size=n)
    x0 = y * (1 + roundings * np.finfo(float).eps)
    result = minimize(quadratic(y), x0, jac=True, constraints=rises(n), options={"maxfun": 6000})
    assert (result.success, result.method) == (True, "augmented Lagrangian")
