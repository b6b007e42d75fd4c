import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import Spy, absolute_fit

from nsbfgs import LBFGSBNS, Reason
from nsbfgs.problems import get


def solve(solver, problem):
    return solver.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)


@pytest.mark.parametrize("p", [2, 1.5, 1.1, 1.01, 1])
@pytest.mark.parametrize(("n", "seed"), [(100, None), (101, None), (2000, 1)])
def test_reaches_the_minimum_of_rosenbrock_p(p, n, seed):
    problem = get("rosenbrock-p", n, p, seed)
    result = solve(LBFGSBNS(), problem)
    assert result.success
    assert abs(problem.gap(result.x)) < 1e-8


def test_reaches_the_minimum_of_a_linear_program():
    random = np.random.default_rng(0)
    bounds = [(-0.1, 0.1)] * 20
    fun, optimum = absolute_fit(random.normal(size=(80, 20)), random.normal(size=80), bounds)
    result = LBFGSBNS().minimize(fun, np.zeros(20), jac=True, bounds=bounds)
    assert result.fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("p", "printed"), [(2, 452116.014386), (1.5, 46695.655671)])
def test_thesis_ends_where_the_authors_program_does(p, printed):
    assert solve(LBFGSBNS.thesis(), get("rosenbrock-p", 100, p)).fun == pytest.approx(printed, abs=1e-6)


def test_thesis_admits_failure_at_p_equal_to_one():
    problem = get("rosenbrock-p", 100, 1)
    result = solve(LBFGSBNS.thesis(), problem)
    assert result.reason in (Reason.BREAKDOWN, Reason.MAXITER)
    assert problem.gap(result.x) > 1e-4


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("upper", [0.4, np.inf])
def test_thesis_iterates_are_scipys_while_both_take_the_first_trial(seed, upper):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(60, 30)) / 8, random.normal(size=60)

    def fun(x):
        r = matrix @ x - target
        return r @ r / 2 + np.sum(x**4) / 4, r @ matrix + x**3

    ours, theirs, bounds, x0 = Spy(fun), Spy(fun), [(-0.3, upper)] * 30, random.uniform(-0.3, 0.4, 30)
    result = LBFGSBNS.thesis(maxcor=5, maxiter=12, history=True).minimize(ours, x0, jac=True, bounds=bounds)
    options = {"maxcor": 5, "maxiter": 12, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(theirs, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    # The searches differ from the first trial that either rejects.
    shared = 1 + int(np.sum(result.history.nfev == result.history.nit + 1))
    assert shared >= 8
    assert_allclose(ours.xs[:shared], theirs.xs[:shared], atol=1e-9)
