"""The results of "Nonsmooth optimization via quasi-Newton methods"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsbfgs import BFGS
from nsbfgs.problems import get
from nsbfgs.problems._classic import covariance

from support import taxicab, valley


def test_iterates_on_the_absolute_value():
    iterates = []
    solver = BFGS(c1=0, c2=0.5, hess_inv0=1.0, maxiter=7)
    result = solver.minimize(taxicab([0]), [4 / 7], jac=True, callback=iterates.append)
    expected = [-3 / 7, 1 / 14, -3 / 56, 1 / 112, -3 / 448, 1 / 896, -3 / 3584]
    assert_allclose(np.ravel(iterates), expected)
    assert result.nfev == 1 + 1 + (1 + 2) * 3


@pytest.mark.parametrize("n", [2, 4, 8, 16])
def test_rate_on_the_norm(n):
    rates = []
    for seed in range(6):
        problem, root = get("norm", n, seed=seed), np.random.default_rng(seed).normal(size=(n, n))
        solver = BFGS(c1=0, hess_inv0=root.T @ root, ftarget=1e-12, ftol=0, gtol=0, history=True)
        history = solver.minimize(problem.fun, problem.x0, jac=True).history
        rates.append(np.exp(np.polyfit(history.nfev, np.log(history.fun), 1)[0]))
    assert 1 - np.mean(rates) == pytest.approx(1 / (2 * n), rel=0.35)


def test_v_space_of_a_multiple_eigenvalue():
    order, problem = 8, get("eigenvalue-product", 64)
    result = BFGS(hess_inv0=1.0, ftol=0).minimize(problem.fun, problem.x0, jac=True)
    rows = result.x.reshape(order, order)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    values = np.linalg.eigvalsh(covariance(order) * (rows @ rows.T))
    multiplicity = np.isclose(values, values[-order // 2], rtol=1e-7).sum()
    u_space, v_space = result.hess_inv.uv_spaces()
    assert multiplicity >= 2
    assert v_space.shape[1] == multiplicity * (multiplicity + 1) // 2 - 1

    def rise(direction):
        return sum(problem.value(result.x + t * direction) - result.fun for t in (1e-6, -1e-6))

    assert min(map(rise, v_space.T)) > 1e3 * max(map(rise, u_space.T))


@pytest.mark.parametrize("phi", [0.0, 0.5, 1.0])
def test_the_broyden_family_in_a_box(phi):
    result = BFGS(phi=phi).minimize(valley, [-1.2, 1], jac=True, bounds=[(None, 0.5), (None, None)])
    assert_allclose(result.x, [0.5, 0.25], atol=1e-6)
