import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.fft import dct, idct

from nsbfgs import LBFGSBNS, Auto, Reason
from nsbfgs.problems import get

from support import Spy, absolute_fit


def solve(solver, problem):
    return solver.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)


@pytest.mark.parametrize("p", [2, 1.5, 1.1, 1.01, 1])
@pytest.mark.parametrize(("n", "seed"), [(100, None), (101, None), (2000, 1)])
def test_reaches_the_minimum_of_rosenbrock_p(p, n, seed):
    problem = get("rosenbrock-p", n, p, seed)
    result = solve(LBFGSBNS(), problem)
    assert result.success
    # An odd n adds a curved kink, along which rounding decides how far the restarts get.
    assert abs(problem.gap(result.x)) < (1e-5 if n % 2 and p <= 1.1 else 1e-8)


@pytest.mark.parametrize(("n", "p"), [(200, 1), (1000, 1), (1000, 1.1), (20_000, 1.1)])
@pytest.mark.parametrize("solver", [LBFGSBNS, Auto])
def test_rosenbrock_p_ends_promptly(solver, n, p):
    problem = get("rosenbrock-p", n, p)
    result = solve(solver(maxfun=2000), problem)
    assert result.success
    assert problem.gap(result.x) < 1e-8


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_first_search_crosses_a_box_at_once_in_any_unit_of_f(unit):
    """The minimum is 3000 away, and the first trial 1. Fourfold steps would take seven calls."""
    spy = Spy(lambda x: (unit * (x - 20) @ (x - 20), 2 * unit * (x - 20)))
    LBFGSBNS().minimize(spy, np.full(10_000, 50.0), jac=True, bounds=[(0, 100)])
    assert min(spy.fs[:4]) < 1e-6 * spy.fs[0]


@pytest.mark.parametrize("p", [1.1, 1])
def test_auto_follows_the_curved_kink_that_an_odd_n_adds(p):
    problem = get("rosenbrock-p", 101, p)
    assert problem.gap(solve(Auto(), problem).x) < 1e-8


def test_reaches_the_minimum_of_a_linear_program():
    random = np.random.default_rng(0)
    bounds = [(-0.1, 0.1)] * 20
    fun, optimum = absolute_fit(random.normal(size=(80, 20)), random.normal(size=80), bounds)
    result = LBFGSBNS().minimize(fun, np.zeros(20), jac=True, bounds=bounds)
    assert result.fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("p", "printed"), [(2, 452116.014386), (1.5, 46695.655671)])
def test_thesis_ends_where_the_authors_program_does(p, printed):
    assert solve(LBFGSBNS.thesis(), get("rosenbrock-p", 100, p)).fun == pytest.approx(
        printed, abs=1e-6
    )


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

    def iterates(method):
        """Up to the first iteration whose first trial was refused."""
        spy, kept = Spy(fun), []
        scipy.optimize.minimize(
            spy,
            x0,
            jac=True,
            bounds=[(-0.3, upper)] * 30,
            method=method,
            callback=lambda x: kept.append(x) if len(spy.xs) == len(kept) + 2 else None,
            options={"maxcor": 5, "maxiter": 12, "ftol": 0, "gtol": 0},
        )
        return kept

    x0 = random.uniform(-0.3, 0.4, 30)
    ours, theirs = iterates(LBFGSBNS.thesis()), iterates("L-BFGS-B")
    shared = min(len(ours), len(theirs))
    # Without upper bounds, SciPy soon refuses a trial on its strong Wolfe condition.
    assert shared >= (8 if upper < np.inf else 1)
    assert_allclose(ours[:shared], theirs[:shared], atol=1e-9)


def rotated_quadratic(spectrum):
    centre = np.random.default_rng(0).normal(size=spectrum.size)

    def fun(x):
        z = dct(x - centre, norm="ortho")
        return z @ (spectrum * z) / 2, idct(spectrum * z, norm="ortho")

    return fun


def test_more_pairs_are_kept_for_a_few_stiff_directions_and_save_calls():
    fun = rotated_quadratic(1 + 1e5 / np.arange(1, 1001) ** 2)
    grown, fixed = (
        LBFGSBNS(maxcor=maxcor).minimize(fun, np.zeros(1000), jac=True) for maxcor in (None, 10)
    )
    assert grown.hess_inv.n_corrs >= 30
    assert grown.nfev < 0.8 * fixed.nfev


def test_an_evenly_filled_spectrum_gets_few_more_pairs():
    fun = rotated_quadratic(np.linspace(1e-2, 1, 1000) ** 2)
    # Rounding decides the count of any one run.
    results = [LBFGSBNS().minimize(fun, np.full(1000, k * 1e-13), jac=True) for k in range(7)]
    assert min(each.nit for each in results) > 400
    assert np.median([each.hess_inv.n_corrs for each in results]) <= 16
