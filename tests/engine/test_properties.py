"""What holds for every method, on random problems, boxes and options."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsbfgs

from support import EVERY, UNBOUNDED_ONLY, Spy, check_certificate


def random_problem(random, n):
    matrix, target = random.normal(size=(n + 3, n)), 3 * random.normal(size=n + 3)
    kind = random.integers(4)

    def fun(x):
        r = matrix @ x - target
        slopes = [
            r,
            np.sign(r),
            np.sign(r) * (np.arange(n + 3) == abs(r).argmax()),
            np.sign(r) / (1 + abs(r)),
        ][kind]
        return [r @ r / 2, slopes @ r, slopes @ r, np.log1p(abs(r)).sum()][kind], slopes @ matrix

    return fun


def random_box(random, n):
    lower = random.normal(size=n)
    upper = lower + random.choice([0, 1e-6, 1, 10], n, p=[0.1, 0.1, 0.4, 0.4])
    return np.where(random.random(n) < 0.3, -np.inf, lower), np.where(
        random.random(n) < 0.3, np.inf, upper
    )


def random_options(random, method):
    offered = {
        "maxfun": int(random.choice([1, 2, 7, 60, 1500])),
        "maxiter": int(random.choice([0, 1, 5, 1000, 1000, 1000])),
        "maxcor": int(random.choice([1, 3, 30])),
        "maxls": int(random.choice([1, 5, 60])),
        "gtol": random.choice([0, 1e-8, 1e-3]),
        "ftol": random.choice([0, 1e-12, 1e-4]),
        "radius": random.choice([0, 1e-9, 1e-3]),
        "ngrad": int(random.choice([1, 4, 50])),
        "phi": random.random(),
        "step": "adaptive",
        "hess_inv0": random.choice([1e-6, 1, 1e6]),
        "seed": int(random.integers(100)),
    }
    known = vars(nsbfgs.methods.configured(method, None))
    return {
        name: value
        for name, value in offered.items()
        if name == "maxfun" or (name in known and random.random() < 0.3)
    }


@pytest.mark.parametrize("method", EVERY)
def test_feasible_best_within_budget_and_certified_truly(method):
    for seed in range(60):
        random = np.random.default_rng(seed)
        n = int(random.integers(1, 8))
        fun, options, exact = (
            random_problem(random, n),
            random_options(random, method),
            seed % 4 > 0,
        )
        free = method in UNBOUNDED_ONLY or seed % 5 == 0
        lower, upper = (np.full(n, -np.inf), np.full(n, np.inf)) if free else random_box(random, n)
        spy = Spy(fun if exact else lambda x, fun=fun: fun(x)[0])
        x0, bounds = 3 * random.normal(size=n), np.c_[lower, upper]
        result = nsbfgs.minimize(spy, x0, (), method, exact, bounds=bounds, options=options)

        assert ((lower <= spy.xs) & (spy.xs <= upper)).all(), seed
        assert result.nfev == len(spy.xs) <= options["maxfun"], seed
        assert result.nit <= options.get("maxiter", np.inf), seed
        assert result.fun == min(spy.fs) == fun(result.x)[0], seed
        assert result.success == (result.status == 0), seed
        assert result.certified == (result.reason == "certified"), seed
        assert result.reason not in ("wrong-gradient", "unbounded", "not-finite"), seed
        if exact and result.jac is not None:
            assert_array_equal(result.jac, fun(result.x)[1])
        if exact and result.certified:
            check_certificate(result, fun, lower, upper)
            assert result.certificate.norm <= options.get("gtol", 1e-5), seed


@pytest.mark.parametrize("method", EVERY)
def test_infinite_bounds_change_nothing_and_a_call_repeats(method):
    for seed in range(4):
        random = np.random.default_rng(seed)
        fun, x0 = random_problem(random, 4), random.normal(size=4)
        plain, boxed = (
            nsbfgs.minimize(fun, x0, (), method, True, bounds=bounds, options={"maxfun": 400})
            for bounds in (None, [(None, np.inf)] * 4)
        )
        assert_array_equal(plain.x, boxed.x)
        assert (plain.nfev, plain.reason) == (boxed.nfev, boxed.reason)
