"""Auto, HANSO, gradient sampling and LMBM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

import nsbfgs
from nsbfgs import HANSO, LMBM, Auto, GradientSampling
from nsbfgs.problems import _haarala, get

from support import Spy, absolute_fit, quadratic, taxicab

#: Where rounding decides how far a run gets, the gap that holds.
WEAKER_BOUNDS = {
    ("auto", "chained-mifflin-2"): 1e-5,  # one start in twenty levels off at 8e-6
    ("bfgs", "chained-crescent-2"): 2 + 1e-6,  # it may end in the local minimum at f = 2
    ("lmbm", "chained-crescent-2"): 1e-2,  # it stalls on the curved kink in two variables
}


def solve(solver, problem):
    return solver.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)


@pytest.mark.parametrize("name", list(_haarala._FREE))
def test_auto_solves_the_haarala_set(name):
    problem = get(name, 100)
    assert problem.gap(solve(Auto(), problem).x) < WEAKER_BOUNDS.get(("auto", name), 1e-6)


@pytest.mark.parametrize("name", list(_haarala._FREE))
@pytest.mark.parametrize(
    ("solver", "tolerance"), [(nsbfgs.BFGS(), 1e-6), (LMBM(), 1e-4)], ids=["bfgs", "lmbm"]
)
def test_single_methods_solve_it(name, solver, tolerance):
    problem = get(name, 100)
    result = solve(solver, problem)
    assert problem.gap(result.x) < WEAKER_BOUNDS.get((solver.name, name), tolerance)
    assert not result.success or problem.gap(result.x) < 1e-4 or result.fun == pytest.approx(2)


@pytest.mark.parametrize("name", ["chained-lq", "chained-cb3-2", "brown-2", "chained-crescent-1"])
def test_different_methods_agree_on_the_bounded_set(name):
    problem = get(f"{name}-bounded", 20)
    reference = solve(nsbfgs.BFGS(), problem)
    assert reference.success  # rounding decides whether it has a certificate too
    for solver in Auto(), LMBM(), HANSO(nstart=2):
        assert solve(solver, problem).fun == pytest.approx(reference.fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_auto_solves_badly_scaled_fits(seed):
    random = np.random.default_rng(seed)
    matrix, bounds = random.normal(size=(150, 40)) * np.logspace(-1, 2, 40), [(-1, 1)] * 40
    fun, optimum = absolute_fit(
        matrix, matrix @ random.normal(size=40) + random.normal(size=150), bounds
    )
    result = nsbfgs.minimize(fun, np.zeros(40), jac=True, bounds=bounds)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-6)


def test_auto_solves_a_minimax_fit_and_says_how():
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(200, 30)), random.normal(size=200)

    def fun(x):
        residuals = matrix @ x - target
        worst = abs(residuals).argmax()
        return abs(residuals[worst]), np.sign(residuals[worst]) * matrix[worst]

    rows = np.c_[np.r_[matrix, -matrix], -np.ones(400)]
    optimum = linprog(np.eye(31)[-1], rows, np.r_[target, -target], bounds=(None, None)).fun
    result = nsbfgs.minimize(fun, np.ones(30), jac=True)
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.method == "l-bfgs-b-ns+bundle"
    assert sum(stage.nfev for stage in result.stages) <= result.nfev


def test_auto_stays_cheap_on_a_smooth_problem():
    problem = get("mgh-osborne-2")
    ours = solve(Auto(), problem)
    theirs = minimize(problem.fun, problem.x0, jac=True, method="L-BFGS-B", tol=1e-12)
    assert ours.method == "l-bfgs-b-ns"
    assert ours.nfev < 1.5 * theirs.nfev


def test_auto_keeps_to_limited_memory_on_a_large_problem():
    result = solve(Auto(maxfun=20_000), get("chained-crescent-1", 2500))
    assert result.method == "l-bfgs-b-ns+momentum"


@pytest.mark.parametrize("name", ["shor", "wong-1", "chained-cb3-1"])
def test_auto_without_a_gradient(name):
    problem = get(name, 6 if name.startswith("chained") else None)
    assert problem.gap(nsbfgs.minimize(problem.value, problem.x0).x) < 1e-6


def two_wells(x):
    wells = abs(x[0] - 1), abs(x[0] + 3) - 1
    return min(wells), np.sign(x - (1 if wells[0] < wells[1] else -3))


@pytest.mark.parametrize("options", [{"starts": [[-9.0]]}, {"nstart": 10}])
def test_hanso_finds_the_lower_well_and_says_which_stage_did(options):
    spy = Spy(two_wells)
    result = HANSO(**options).minimize(spy, [1.3], jac=True, bounds=[(-5, 5)])
    assert spy.xs[0] == 1.3
    assert result.fun == pytest.approx(-1, abs=1e-7)
    assert result.certified
    assert len(result.stages) == options.get("nstart", 2)
    assert sum(stage.nfev for stage in result.stages) == result.nfev
    assert_allclose(
        [result.stages[0].gain, sum(each.gain for each in result.stages)], [0.3, 1.3], atol=1e-6
    )


def test_hanso_samples_gradients_when_bfgs_ends_uncertified():
    result = solve(HANSO(nstart=1, ngrad=2), get("chained-lq", 8))
    assert [stage.method for stage in result.stages[:2]] == ["bfgs", "gradient-sampling"]
    assert result.success


def test_one_budget_covers_all_of_hansos_stages():
    problem = get("chained-lq", 5)
    result = solve(HANSO(maxfun=700, nstart=100), problem)
    assert result.nfev <= 700
    assert problem.gap(result.x) < 1e-8


def test_gradient_sampling_follows_a_kink_and_its_seed():
    problem = get("square-plus-abs")
    results = [solve(GradientSampling(seed=seed), problem) for seed in (0, 1)]
    assert all(result.certified and result.fun < 1e-8 for result in results)
    assert results[0].fun != results[1].fun


@pytest.mark.parametrize("p", [2, 1.5])
def test_lmbm_asks_only_for_the_decrease_that_the_box_allows(p):
    problem = get("rosenbrock-p", 100, p)
    assert problem.gap(solve(LMBM(), problem).x) < 1e-8


def test_lmbm_takes_null_steps():
    iterates = []
    LMBM(maxiter=40).minimize(
        taxicab([0, 0], np.array([1, 7])), [2, 1], jac=True, callback=iterates.append
    )
    moved = np.diff(iterates, axis=0).any(axis=1)
    assert 0 < moved.sum() < moved.size


def test_lmbm_stops_a_descent_on_w_and_q():
    fun = quadratic(np.ones(30), np.logspace(0, 2, 30))
    loose, tight = (LMBM(wtol=wtol).minimize(fun, np.zeros(30), jac=True) for wtol in (1e-2, 0))
    assert tight.fun < 1e-12 < loose.fun < 1e-2
