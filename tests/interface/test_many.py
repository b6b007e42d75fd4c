import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nsbfgs import minimize, minimize_many

from support import EVERY, UNBOUNDED_ONLY, Spy

STARTS = np.random.default_rng(0).normal(size=(4, 3))


def values(points, centre=1.0):
    return abs(points - centre).sum(axis=-1)


def gradients(points, centre=1.0):
    return np.sign(points - centre)


def both(points, centre=1.0):
    return values(points, centre), gradients(points, centre)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(("fun", "jac"), [(both, True), (values, gradients), (values, None)])
def test_each_result_is_that_of_its_run_alone(method, fun, jac):
    bounds = None if method in UNBOUNDED_ONLY else [(-1, 0.4), (-3, 3), (0, None)]
    shared = {
        "args": 0.5,
        "method": method,
        "jac": jac,
        "bounds": bounds,
        "options": {"maxfun": 150},
    }
    for x0, together in zip(STARTS, minimize_many(fun, STARTS, **shared), strict=True):
        alone = minimize(fun, x0, **shared)
        assert_array_equal(together.x, alone.x)
        assert (together.nfev, together.reason) == (alone.nfev, alone.reason)


@pytest.mark.parametrize("pad", [False, True])
def test_one_call_a_round(pad):
    spy = Spy(both)
    calls = [result.nfev for result in minimize_many(spy, STARTS, jac=True, pad=pad)]
    assert len(spy.xs) == max(calls) > min(calls)
    assert sum(map(len, spy.xs)) == (4 * max(calls) if pad else sum(calls))


def test_bounds_may_be_an_iterator():
    results = minimize_many(both, STARTS, jac=True, bounds=zip([2] * 3, [3] * 3, strict=True))
    assert_array_equal([result.x for result in results], 2)


def test_an_exception_carries_all_the_results():
    spy = Spy(both)
    with pytest.raises(ZeroDivisionError) as caught:
        minimize_many(lambda points: spy(points) if len(spy.xs) < 5 else 1 / 0, STARTS, jac=True)
    assert [result.fun for result in caught.value.results] == list(np.min(spy.fs, axis=0))


@pytest.mark.parametrize(
    ("fun", "starts", "jac", "words"),
    [
        (values, [1, 2], None, "starts"),
        (np.sum, STARTS, None, "one value for each"),
        (both, STARTS, None, "jac=True"),
        (lambda points: (values(points), points.T), STARTS, True, "gradients"),
    ],
)
def test_bad_input(fun, starts, jac, words):
    with pytest.raises(ValueError, match=words):
        minimize_many(fun, starts, jac=jac)
