"""The exact results of the thesis on BFGS, Shor and SR1 updates."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsbfgs import SR1, LinesearchFreeBFGS, Reason, ShorR, SR1TrustRegion
from nsbfgs.base.box import Box
from nsbfgs.matrices.dense import DenseMatrix
from nsbfgs.methods.dense.sr1 import update_inverse
from nsbfgs.problems import get

from support import Spy, bfgs_update, quadratic, taxicab, valley

FORMS = "absolute", "bidirectional", "negative-curvature"


def exact_searches(fun, x, inverse, update, count):
    """Yield each iterate and its matrix, with our updates and a bisection on the slope."""
    memory = DenseMatrix(Box(None, 2), inverse)
    for _ in range(count):
        g = fun(x)[1]
        direction, low, high = -memory.products(g, g)[0], 0.0, 8.0
        for _ in range(70):
            t = (low + high) / 2
            low, high = (t, high) if fun(x + t * direction)[1] @ direction < 0 else (low, t)
        x = x + t * direction
        update(memory, t * direction, fun(x)[1] - g)
        yield x, memory.inverse().todense()


def bfgs(memory, s, y):
    memory.update(s, y, y)


def closed_form(index):
    """The iterate on u^2 + |v|, and the matrices of BFGS and SR1 there."""
    power = 0.25 ** (index // 2)
    u, v = (power / 2, -0.4 * power**2 / 4) if index % 2 else (power, 0.4 * power**2)
    cross = -power if index % 2 else 2 * power
    matrix = np.array([[5, cross], [cross, 8 * 0.25**index]]) / 6
    return np.array([u, v]), {bfgs: matrix, update_inverse: np.diag([0.5, 0.25**index])}


@pytest.mark.parametrize("update", [bfgs, update_inverse])
def test_exact_line_searches_on_square_plus_abs(update):
    x0, matrices = closed_form(2)
    steps = exact_searches(get("square-plus-abs").fun, x0, matrices[update], update, 6)
    for index, (x, inverse) in enumerate(steps, 3):
        assert_allclose(x, closed_form(index)[0], rtol=1e-6)
        assert_allclose(inverse, closed_form(index)[1][update], rtol=1e-6, atol=1e-10)


def test_the_spiral_on_the_norm():
    inverse = np.array([[3, -(3**0.5)], [-(3**0.5), 3]])
    steps = exact_searches(get("norm", 2).fun, np.array([1.0, 0]), inverse, bfgs, 9)
    # The paper calls this clockwise; its H gives the first step (-3, sqrt 3), which turns left.
    for index, (x, _) in enumerate(steps, 1):
        assert_allclose(complex(*x), (np.exp(1j * np.pi / 3) / 2) ** index, rtol=1e-8)


def test_the_trust_region_counterexample():
    def fun(x):
        return 24 * abs(x[0]) + x[1] ** 2, np.array([24 * np.sign(x[0]), 2 * x[1]])

    iterates, solver = [], SR1TrustRegion(hess0=np.diag([0, 2]), rho=1)
    result = solver.minimize(fun, [1, 1], jac=True, callback=iterates.append)
    assert_allclose(np.array(iterates)[:15, 0], 0.25 ** np.arange(1, 16))
    assert iterates[0][1] == pytest.approx(0.8)
    assert iterates[-1][1] == pytest.approx(0.73751, abs=1e-5)
    assert (result.reason, result.success, result.certified) == (Reason.BREAKDOWN, False, False)


def test_the_trust_region_solves_a_smooth_problem():
    result = SR1TrustRegion().minimize(valley, [-1.2, 1], jac=True)
    assert result.certified
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_sr1_learns_a_quadratic_in_n_steps(form):
    curvature = np.array([2.0, 3, 5, 7, 11])
    solver = SR1(form=form, hess_inv0=1.0, maxiter=6)
    result = solver.minimize(quadratic(np.ones(5), curvature), np.zeros(5), jac=True)
    assert result.fun < 1e-20
    assert_allclose(result.hess_inv.todense(), np.diag(1 / curvature), atol=1e-9)


@pytest.mark.parametrize("name", ["norm", "smooth-rosenbrock", "square-plus-abs"])
@pytest.mark.parametrize(
    "solver",
    [*(SR1(form=form) for form in FORMS), ShorR(), ShorR(step="adaptive"), LinesearchFreeBFGS()],
)
def test_the_thesis_examples(name, solver):
    problem = get(name)
    assert solver.minimize(problem.fun, problem.x0, jac=True).fun < 1e-7


@pytest.mark.parametrize("dilation", [1 / 3, 2 / 3])
def test_shor_follows_algorithm_4_6_2(dilation):
    iterates, v = [np.array([-1.2, 1])], np.eye(2)
    solver = ShorR(dilation=dilation, hess_inv0=1.0, maxiter=10)
    solver.minimize(valley, iterates[0], jac=True, callback=iterates.append)
    for x, following in itertools.pairwise(iterates):
        direction, step = -v.T @ v @ valley(x)[1], following - x
        assert_allclose(
            step / np.linalg.norm(step), direction / np.linalg.norm(direction), atol=1e-8
        )
        e = v @ (valley(following)[1] - valley(x)[1])
        v = v - dilation * np.outer(e, e @ v) / (e @ e)


def test_linesearch_free_bfgs_follows_algorithm_3_3_2():
    fun = quadratic([1, 2, 3], np.array([1, 8, 30]))
    spy, x, inverse = Spy(fun), np.zeros(3), np.eye(3)
    LinesearchFreeBFGS(hess_inv0=1.0, maxfun=8).minimize(spy, x, jac=True)
    for trial in spy.xs[1:]:
        assert_allclose(trial, x - inverse @ fun(x)[1])
        inverse = bfgs_update(inverse, trial - x, fun(trial)[1] - fun(x)[1])
        x = trial if fun(trial)[0] < fun(x)[0] else x


@pytest.mark.parametrize("fun", [taxicab([1e4]), lambda x: (np.cos(x[0] + 0.1), -np.sin(x + 0.1))])
def test_linesearch_free_bfgs_where_curvature_is_not_positive(fun):
    result = LinesearchFreeBFGS(hess_inv0=1.0, maxfun=500).minimize(fun, [0.0], jac=True)
    assert result.certified
    assert result.fun < 1e-5
