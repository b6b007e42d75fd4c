"""With `recovery=False` a method takes the steps of its paper, and no others."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsbfgs import (
    BFGS,
    HANSO,
    LBFGSBNS,
    LMBM,
    SR1,
    Auto,
    GradientSampling,
    LinesearchFreeBFGS,
    Momentum,
    Reason,
    ShorR,
)
from nsbfgs.problems import get

from support import Spy, quadratic, valley


def calls(solver, problem):
    spy = Spy(problem.fun)
    return solver.minimize(spy, problem.x0, jac=True), np.array(spy.xs)


@pytest.mark.parametrize("kind", [BFGS, LMBM, SR1, ShorR, LinesearchFreeBFGS, GradientSampling])
def test_the_run_is_the_first_descent_alone(kind):
    problem = get("chained-lq", 4, seed=0)
    options = {"gtol": 0, "radius": 1e-7, "ftol": 1e-6}  # so that there is something to recover
    result, alone = calls(kind(recovery=False, **options), problem)
    recovered = calls(kind(maxfun=len(alone) + 1, tol=0, **options), problem)[1]
    assert_array_equal(alone, recovered[:-1])
    assert result.reason in (Reason.BREAKDOWN, Reason.STALLED)


def test_hanso_is_its_starts_and_one_round_of_sampling():
    problem, options = get("chained-lq", 4, seed=0), {"recovery": False, "gtol": 0, "ftol": 1e-6}
    starts = problem.x0, problem.x0 + 1
    result = calls(HANSO(starts=starts[1:], **options), problem)[0]
    assert [stage.method for stage in result.stages] == ["bfgs", "bfgs", "gradient-sampling"]
    assert result.stages[0].nfev == calls(BFGS(**options), problem)[0].nfev


def test_gradient_sampling_stops_by_ftol():
    solvers = (GradientSampling(ftol=ftol, gtol=0, recovery=False) for ftol in (0.1, 1e-11))
    loose, tight = (calls(each, get("smooth-rosenbrock", 6))[0] for each in solvers)
    assert loose.nfev < tight.nfev
    assert tight.fun < loose.fun


def test_shor_begins_each_search_at_the_unit_step():
    spy, ends, v = Spy(valley), [1], np.eye(2)
    solver = ShorR(hess_inv0=1.0, recovery=False, maxiter=8)
    solver.minimize(spy, [-1.2, 1], jac=True, callback=lambda x: ends.append(len(spy.xs)))
    for first, last in itertools.pairwise(ends):
        x, following = spy.xs[first - 1], spy.xs[last - 1]
        assert_allclose(spy.xs[first], x - v.T @ v @ valley(x)[1])
        e = v @ (valley(following)[1] - valley(x)[1])
        v = v - 2 / 3 * np.outer(e, e @ v) / (e @ e)


def test_lmbm_succeeds_on_the_papers_stopping_test():
    solver = LMBM(wtol=1e-5, recovery=False)
    result = solver.minimize(quadratic(np.ones(9), np.arange(1, 10)), np.zeros(9), jac=True)
    assert result.reason is Reason.STALLED
    assert result.fun < 1e-4


@pytest.mark.parametrize("bundle", [2, 100])
@pytest.mark.parametrize("name", ["chained-cb3-2", "active-faces", "brown-2", "chained-crescent-1"])
def test_lmbm_on_rows_of_table_5(name, bundle):
    problem, gamma = get(name), 0 if "cb3" in name else 0.5
    solver = LMBM(maxcor=7, bundle_size=bundle, gamma=gamma, wtol=1e-5, recovery=False, maxfun=3000)
    assert problem.gap(solver.minimize(problem.fun, problem.x0, jac=True).x) < 1e-3


def test_the_size_of_the_bundle():
    problem = get("chained-cb3-1", 20, seed=0)
    small, large = (calls(LMBM(bundle_size=size, maxfun=300), problem)[1] for size in (2, 100))
    assert_array_equal(small[:3], large[:3])
    assert not np.array_equal(small, large)
    with pytest.raises(ValueError, match="bundle_size"):
        LMBM(bundle_size=0)


@pytest.mark.parametrize("kind", [Auto, LBFGSBNS, Momentum])
def test_no_probe_draws_a_random_number_even_under_noise(kind):
    def run(seed):
        random, spy = np.random.default_rng(0), Spy(valley)
        solver = kind(recovery=False, seed=seed, maxfun=1500)
        solver.minimize(
            lambda x: (spy(x)[0] + 1e-3 * random.normal(), valley(x)[1]), [-1.2, 1], jac=True
        )
        return spy.xs

    assert_array_equal(run(0), run(1))


def test_no_step_is_bisected():
    spy, iterates = Spy(get("chained-lq", 6).fun), []
    result = LBFGSBNS(recovery=False).minimize(
        spy, np.full(6, -0.5), jac=True, callback=iterates.append
    )
    middles = {(a / 2 + b / 2).tobytes() for a, b in itertools.pairwise(iterates)}
    assert result.fun == pytest.approx(-5 * 2**0.5, rel=1e-5)
    assert not middles & {x.tobytes() for x in spy.xs[: result.nfev // 4]}
