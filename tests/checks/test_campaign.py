"""Random convex problems in random units, with HiGHS as the judge of every verdict."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, linprog

from nsbfgs import Reason, minimize


class Problem:
    """A sum of maxima of affine functions of z = x / units, perhaps with bounds and rows."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        n, terms, pieces = random.choice([2, 5, 12, 25]), *random.choice([(1, 60), (40, 2), (9, 6)])
        self.slopes = random.normal(size=(terms, pieces, n))
        self.slopes -= self.slopes.mean(axis=1, keepdims=True)  # so that f is bounded below
        self.heights = random.normal(size=(terms, pieces))
        self.units = 10.0 ** (random.choice([0, 1, 3]) * random.uniform(-1, 1, n))
        self.factor = 10.0 ** random.integers(-4, 5)
        self.z0 = random.normal(size=n)
        self.bounds = np.where(random.random((n, 2)) < random.choice([0, 0.5, 1]), 1, np.inf)
        self.bounds *= random.uniform(0.1, 3, (n, 2)) * [-1, 1]
        self.rows = random.normal(size=(random.choice([0, 0, 1, n]), n))
        self.limits = random.normal(size=len(self.rows))

    def fun(self, x):
        values = self.slopes @ (x / self.units) + self.heights
        slope = self.slopes[np.arange(len(values)), values.argmax(axis=1)].sum(axis=0)
        return self.factor * values.max(axis=1).sum(), self.factor * slope / self.units

    def minimum(self):
        """None if no point is feasible."""
        terms, pieces, n = self.slopes.shape
        below = np.c_[self.slopes.reshape(-1, n), -block_diag(*np.ones((terms, pieces, 1)))]
        program = linprog(
            np.r_[np.zeros(n), np.ones(terms)],
            np.r_[below, np.c_[self.rows, np.zeros((len(self.rows), terms))]],
            np.r_[-self.heights.ravel(), self.limits],
            bounds=[*self.bounds, *[(None, None)] * terms],
        )
        assert program.status in (0, 2)
        return program.fun

    def solve(self, method):
        rows = LinearConstraint(self.rows / self.units, ub=self.limits) if self.rows.size else ()
        return minimize(
            self.fun, self.z0 * self.units, jac=True, method=method,
            bounds=self.bounds * self.units[:, None], constraints=rows,
        )  # fmt: skip


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("seed", range(60))
def test_the_verdict_and_the_bound_agree_with_a_linear_program(seed, method):
    problem = Problem(seed)
    least, result = problem.minimum(), problem.solve(method)
    if least is None:
        assert result.reason == Reason.INFEASIBLE
        return
    assert result.success
    assert result.fun / problem.factor == pytest.approx(least, rel=1e-5, abs=1e-5)
    if result.cut is not None:
        assert result.cut.lower_bound / problem.factor <= least + 1e-7 * (1 + abs(least))
