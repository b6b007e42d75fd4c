import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsbfgs import NSQN, Reason
from nsbfgs.methods.nsqn import _updated
from nsbfgs.problems import get

from support import Spy


def check_medians(five_results, optimum, error, calls):
    """The medians of five are within their limits as soon as three runs are."""
    accurate = quick = 0
    for result in five_results:
        accurate += result.fun - optimum < max(100 * error, 1e-9)
        quick += result.nfev < 2 * calls
        if min(accurate, quick) >= 3:
            break
    assert accurate >= 3
    assert quick >= 3


@pytest.mark.parametrize(
    ("name", "n", "error", "calls"),
    [
        ("mgh-rosenbrock", 2, 0, 255),
        ("mgh-bard", 3, 0, 200),
        ("mgh-wood", 4, 0, 862),
        ("mgh-osborne-2", 11, 0, 875),
        ("mgh-beale-abs", 2, 2.8e-11, 3227),
        ("mgh-powell-singular-abs", 4, 1.2e-7, 4703),
        ("mgh-gulf-abs", 3, 4.5e-9, 4140),
    ],
)
def test_rows_of_the_papers_tables(name, n, error, calls):
    problem = get(name, n)
    results = (
        NSQN(seed=seed, recovery=False).minimize(problem.value, problem.x0) for seed in range(5)
    )
    check_medians(results, problem.optimum, error, calls)


def cb3(x):
    a, b = x[:-1], x[1:]
    with np.errstate(over="ignore"):
        pieces = a**4 + b * b, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)
    return np.maximum(np.maximum(pieces[0], pieces[1]), pieces[2]).sum()


def crescent(x):
    a, b = x[:-1], x[1:] - 1
    return x[1:].sum() + abs(a @ a + b @ b - a.size)


@pytest.mark.parametrize(
    ("name", "value", "at_random", "error", "calls"),
    [
        ("chained-cb3-1", cb3, False, 3.3e-10, 7772),
        ("chained-crescent-1", crescent, True, 1.8e-7, 7731),
    ],
)
def test_rows_of_table_3(name, value, at_random, error, calls):
    """Each f is in a form that is quicker than the problem's own, which also forms a gradient."""
    problem, points = get(name, 10), np.random.default_rng(0).uniform(0, 10, (5, 10))
    assert_allclose([value(x) for x in points], [problem.value(x) for x in points])
    starts = points if at_random else [problem.x0] * 5
    results = (
        NSQN(seed=seed, recovery=False).minimize(value, x0) for seed, x0 in enumerate(starts)
    )
    check_medians(results, problem.optimum, error, calls)


@pytest.mark.parametrize(
    ("name", "calls"), [("rosenbrock", 199), ("bard", 168), ("wood", 790), ("osborne-2", 811)]
)
def test_table_1_without_the_random_search(name, calls):
    problem = get(f"mgh-{name}")
    result = NSQN(random_search=False).minimize(problem.value, problem.x0)
    assert result.success
    assert result.fun - problem.optimum < 1e-9
    assert result.nfev < 2 * calls


def test_begins_with_a_maximal_frame_and_a_newton_step():
    spy = Spy(lambda x: (x[0] - 3) ** 2 + 10 * (x[1] + 1) ** 2)
    NSQN(frame=1e-3, maxfun=6).minimize(spy, [0, 0])
    assert_allclose(spy.xs[1:], [[1e-3, 0], [-1e-3, 0], [0, 1e-3], [0, -1e-3], [3, -1]], atol=1e-6)


def test_only_the_random_search_leaves_a_kink_that_the_frame_cannot():
    def fun(x):  # lower only inside a narrow cone that misses the axes and the central difference
        return 9 * abs(x[0] - 2 * x[1]) + max(-x[0], -1) + abs(x[1]) / 10

    with_search, without = (
        NSQN(random_search=on, recovery=False).minimize(fun, [0, 0]) for on in (True, False)
    )
    assert with_search.fun == pytest.approx(-0.95, abs=1e-6)
    assert (without.fun, without.reason) == (0, Reason.BREAKDOWN)


def test_an_end_on_a_kink_is_confirmed_by_a_restart():
    result = NSQN().minimize(lambda x: abs(x - [1, 2]).sum() + abs(x[0] - x[1] + 1), [0, 0])
    assert (result.success, "came back" in result.message) == (True, True)
    assert result.fun < 1e-8


def test_in_a_box():
    result = NSQN().minimize(lambda x: abs(x - [3, 0.2, -3]).sum(), [0, 0, 0], bounds=[(-1, 1)])
    assert_allclose(result.x, [1, 0.2, -1], atol=1e-8)


@pytest.mark.parametrize("y", [[-1.0, 0], [1e-14, 0]])
def test_an_update_that_is_not_safely_positive_is_abandoned(y):
    assert_allclose(_updated(np.eye(2), np.array([1.0, 0]), np.array(y), 1e-12), np.eye(2))
