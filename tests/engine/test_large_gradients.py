"""A long gradient is not copied, unless the objective could still change it."""

import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsbfgs

N = 5000
CURVATURES, X0, SOLVER = np.linspace(1, 50, N), np.ones(N), nsbfgs.LBFGSBNS(maxfun=25)


def fresh(x):
    return x @ (CURVATURES * x) / 2, CURVATURES * x


def reusing(wrap):
    buffer = np.empty(N)
    return lambda x: (fresh(x)[0], wrap(np.multiply(CURVATURES, x, out=buffer)))


def spoiling(keep):
    """It overwrites each gradient that it can still reach."""
    kept = []

    def fun(x):
        for old in (each() for each in kept):
            if old is not None:
                old[:] = np.nan
        f, g = fresh(x)
        kept.append(keep(g))
        return f, g

    return fun


def by_hand():
    run = SOLVER.start(X0)
    while not run.done:
        run.tell(*fresh(run.ask()))
    return run.result


@pytest.mark.parametrize(
    "fun",
    [
        fresh,
        reusing(lambda g: g),
        reusing(lambda g: g[:]),
        spoiling(weakref.ref),
        spoiling(lambda g: lambda view=g[:]: view),
        lambda x: (fresh(x)[0], np.multiply(CURVATURES, x, out=x)),
    ],
)
@pytest.mark.parametrize("is_separate", [False, True])
def test_whoever_else_holds_the_gradient_the_run_is_the_same(fun, is_separate):
    if is_separate:
        result = SOLVER.minimize(lambda x: fresh(x)[0], X0, jac=lambda x: fun(x)[1])
    else:
        result = SOLVER.minimize(fun, X0, jac=True)
    assert_array_equal(result.x, by_hand().x)
