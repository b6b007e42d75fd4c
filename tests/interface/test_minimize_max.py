"""`minimize_max`, against closed forms and linear programs."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from nsbfgs import Reason, minimize, minimize_max

from support import Spy

#: The smallest circle around these has the centre (1, 0) and the radius 2. The first three bind.
PLACES = np.array([[3, 0], [0, math.sqrt(3)], [0, -math.sqrt(3)], [1, 1], [0.5, -0.5]])


def squares(x):
    return ((x - PLACES) ** 2).sum(axis=1), 2 * (x - PLACES)


def values(x):
    return squares(x)[0]


def chebyshev(m, n, seed=0):
    """The errors of a linear fit with both signs, and the least that the largest can be."""
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(m, n)), random.normal(size=m)
    rows, limits = np.r_[matrix, -matrix], np.r_[target, -target]
    epigraph = np.c_[rows, -np.ones(2 * m)]
    least = linprog(np.eye(n + 1)[n], epigraph, limits, bounds=(None, None)).fun
    return lambda x: (rows @ x - limits, rows), least


@pytest.mark.parametrize("jac", [True, lambda x: squares(x)[1], None, "3-point", "cs"])
def test_the_smallest_circle_and_its_weights(jac):
    spy = Spy(squares if jac is True else values)
    result = minimize_max(spy, [5.0, 7], jac=jac)
    assert result.success
    assert (result.fun, result.nfev) == (values(result.x).max(), len(spy.xs))
    assert_allclose(result.x, [1, 0], atol=1e-6)
    assert_allclose(result.weights, [1 / 3, 1 / 3, 1 / 3, 0, 0], atol=1e-5)
    assert result.njev < 15
    assert result.multipliers is None


@pytest.mark.parametrize("method", ["bundle", "bfgs", "L-BFGS-B"])
def test_other_methods(method):
    result = minimize_max(squares, [5.0, 7], jac=True, method=method)
    assert result.success
    assert_allclose(result.weights, [1 / 3, 1 / 3, 1 / 3, 0, 0], atol=1e-2)


def test_it_takes_far_fewer_calls_than_the_maximum_alone():
    fun, least = chebyshev(100, 20)

    def largest(x):
        errors, rows = fun(x)
        return errors.max(), rows[errors.argmax()]

    ours, black_box = (
        minimize_max(fun, np.zeros(20), jac=True),
        minimize(largest, np.zeros(20), jac=True),
    )
    assert ours.fun == pytest.approx(least, rel=1e-10)
    assert 4 * ours.nfev < black_box.nfev


def test_tens_of_thousands_of_pieces():
    fun, least = chebyshev(15_000, 8)
    result = minimize_max(fun, np.zeros(8), jac=True)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-10)
    assert np.count_nonzero(result.weights) == 9


def test_thousands_of_variables():
    """The pieces are (x - c)^2 for the unit vectors c of three axes."""
    centres = sparse.eye(3, 3000).toarray()
    result = minimize_max(
        lambda x: (((x - centres) ** 2).sum(axis=1), sparse.csr_array(2 * (x - centres))),
        np.linspace(0, 1, 3000), jac=True,
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(2 / 3, rel=1e-6)
    assert_allclose(result.weights, 1 / 3, atol=1e-2)


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": [(None, 0), (None, None)]},
        {"constraints": LinearConstraint([1, 0], ub=0, keep_feasible=True)},
        {"constraints": NonlinearConstraint(lambda x: (x[0] + 1) ** 2 + x[1] ** 2, 0, 1)},
    ],
)
def test_bounds_and_constraints(jac, limit):
    result = minimize_max(squares if jac else values, [-0.5, 0.3], jac=jac, **limit)
    assert result.success
    assert result.fun == pytest.approx(9, rel=1e-7)
    assert_allclose(result.weights, np.eye(5)[0], atol=1e-6)


@pytest.mark.parametrize("jac", [True, None])
def test_a_piece_may_have_kinks_of_its_own(jac):
    """The taxicab distances from (3, 1, 1) and from its opposite, and a bowl."""
    places = np.array([[3.0, 1, 1], [-3, -1, -1]])

    def fun(x):
        pieces = abs(x - places).sum(axis=1) + (x - 2) @ (x - 2) / 10 + 3 * abs(x[0] - x[1] - 1)
        slopes = np.sign(x - places) + (x - 2) / 5 + 3 * np.sign(x[0] - x[1] - 1) * np.r_[1, -1, 0]
        return (pieces, slopes) if jac else pieces

    result = minimize_max(fun, [4.0, -3, 2], jac=jac)
    assert result.success
    assert result.fun == pytest.approx(6.25, rel=1e-6)  # at (1/2, -1/2, 0)
    assert_allclose(result.weights, [0.3, 0.7], atol=0.02)


def test_l1():
    result = minimize_max(squares, [5.0, 7], jac=True, options={"l1": 7})
    assert (result.success, result.fun, result.x.tolist()) == (True, 9, [0, 0])


@pytest.mark.parametrize("failure", [math.nan, [1, 2, math.nan, 4, 5], math.inf])
@pytest.mark.parametrize("jac", [True, None])
def test_a_value_that_is_not_finite_is_avoided(failure, jac):
    def fun(x):
        returned = (failure, None) if x[1] < -0.1 else squares(x)
        return returned if jac else returned[0]

    result = minimize_max(fun, [5.0, 0.5], jac=jac)
    assert result.success
    assert result.fun == pytest.approx(4, rel=1e-7)


@pytest.mark.parametrize(
    ("fun", "jac", "words"),
    [
        (lambda x, calls=itertools.count(1): np.full(next(calls), x @ x), None, "but at first 1"),  # noqa: B008
        (lambda x: np.ones((2, 2)), None, "a vector of values"),
        (lambda x: [], None, "a vector of values"),
        (squares, None, "pass jac=True"),
        (lambda x: (values(x), squares(x)[1].T), True, r"shape \(2, 5\), not \(5, 2\)"),
    ],
)
def test_a_bad_return_value_is_named(fun, jac, words):
    with pytest.raises(ValueError, match=words):
        minimize_max(fun, [5.0, 7], jac=jac)


def test_minimize_points_here():
    with pytest.raises(ValueError, match="minimize_max"):
        minimize(values, [5.0, 7])


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("limit", [2, 3])
def test_a_checkpoint_resumes_without_repeating_a_call(tmp_path, jac, limit):
    fun, options = squares if jac else values, {"checkpoint": tmp_path / "run.npz"}
    whole = minimize_max(fun, [5.0, 7], jac=jac)
    first = minimize_max(fun, [5.0, 7], jac=jac, options=options | {"maxfun": limit})
    assert (first.reason, first.nfev) == (Reason.MAXFUN, limit)
    for done in limit, whole.nfev:
        spy = Spy(fun)
        result = minimize_max(spy, [5.0, 7], jac=jac, options=options)
        assert (result.success, result.fun, result.nfev) == (True, whole.fun, whole.nfev)
        assert_array_equal(result.weights, whole.weights)
        assert len(spy.xs) == whole.nfev - done + 2


def test_a_checkpoint_goes_on_after_maxiter(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz"}
    first = minimize_max(squares, [5.0, 7], jac=True, options=options | {"maxiter": 1})
    assert first.reason == Reason.MAXITER
    assert minimize_max(squares, [5.0, 7], jac=True, options=options).fun == pytest.approx(4)


def test_every_variable_may_be_fixed():
    result = minimize_max(lambda x: np.r_[x, -x], [1.0], bounds=[(1, 1)])
    assert (result.success, result.fun) == (True, 1)


@pytest.mark.parametrize("options", [{"ftarget": 100}, {"maxiter": 0}])
def test_a_run_that_ends_at_once_weights_the_largest_piece(options):
    result = minimize_max(values, [5.0, 7], options=options)
    assert_array_equal(result.weights, [0, 0, 1, 0, 0])


def test_no_false_success_at_the_edge_of_the_domain():
    def fun(x):
        pieces = np.array([x @ x, (x - 1) @ (x - 1)])
        return pieces + (math.nan if x[0] < 0.7 else 0), 2 * np.array([x, x - 1])

    result = minimize_max(fun, np.ones(4), jac=True)
    assert not result.success or result.fun == pytest.approx(0.7**2 + 3 * (2.6 / 6) ** 2, rel=1e-4)
