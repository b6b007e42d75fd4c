"""Large problems with oblique kinks: the gap and the seconds, beside SciPy's.

Most optima are planted: the data are made so that a chosen subgradient is zero at a chosen point.
"""

import time
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any, NamedTuple

from common import table

import numpy as np
import scipy.optimize
from scipy import sparse
from skimage.data import coins

import nsbfgs
from nsbfgs.base.box import Box
from nsbfgs.problems import Problem

SCIPY_CALLS = 3000


def _random_rows(random: np.random.Generator, rows: int, n: int, entries: int) -> Any:
    places = np.repeat(np.arange(rows), entries), random.integers(n, size=rows * entries)
    return sparse.csr_array((random.normal(size=rows * entries), places), (rows, n))


def _planted(
    name: str,
    matrix: Any,
    minimizer: np.ndarray,
    residuals: np.ndarray,
    slopes: tuple[float, float],
    curvature: float = 0.0,
    bounds: Any = None,
) -> Problem:
    """The sum of max(slopes[0] r, slopes[1] r) over r = A x - b, plus a quadratic term."""
    inside = np.random.default_rng(1).uniform(0.05, 0.95, residuals.size)
    chosen = np.where(
        residuals == 0,
        slopes[0] + inside * (slopes[1] - slopes[0]),
        np.where(residuals < 0, *slopes),
    )
    transposed, target = matrix.T.tocsr(), matrix @ minimizer - residuals
    tilt = transposed @ chosen

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        r, e = matrix @ x - target, x - minimizer
        weights = np.where(r < 0, *slopes)
        return weights @ r + e @ (
            curvature / 2 * e - tilt
        ), transposed @ weights + curvature * e - tilt

    return Problem(fun, np.zeros(minimizer.size), bounds, fun(minimizer)[0], name=name)


def _some_zero(random: np.random.Generator, size: int, fraction: float) -> np.ndarray:
    return random.standard_t(4, size) * (random.random(size) > fraction)


def _denoising(side: int = 96, weight: float = 0.1) -> Problem:
    """Total variation on a photograph. Its optimum is that of the smooth dual, by SciPy."""
    clean = coins()[: 2 * side : 2, : 2 * side : 2].ravel() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.size)
    along = sparse.csr_array(weight * np.diff(np.eye(side), axis=0))
    jumps = sparse.vstack(
        [sparse.kron(along, sparse.eye(side)), sparse.kron(sparse.eye(side), along)]
    ).tocsr()
    transposed = jumps.T.tocsr()

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        r = jumps @ x
        return np.sum((x - noisy) ** 2) / 2 + abs(r).sum(), x - noisy + transposed @ np.sign(r)

    def negated_dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.clip(noisy - transposed @ u, 0, 1)
        return -np.sum((x - noisy) ** 2) / 2 - u @ (jumps @ x), -(jumps @ x)

    u, box = np.zeros(jumps.shape[0]), scipy.optimize.Bounds(-1, 1)
    dual = scipy.optimize.minimize(negated_dual, u, jac=True, bounds=box, tol=1e-14)
    return Problem(fun, noisy.clip(0, 1), [(0, 1)], -dual.fun, name="total variation")


def _phase_retrieval(random: np.random.Generator, n: int = 3000) -> Problem:
    """Not convex: the L1 misfit of squared measurements."""
    matrix, signal = _random_rows(random, 10 * n, n, 5), random.normal(size=n)
    transposed, measured = matrix.T.tocsr(), (matrix @ signal) ** 2

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        z = matrix @ x
        return abs(z * z - measured).mean(), transposed @ (
            2 * z * np.sign(z * z - measured)
        ) / z.size

    return Problem(fun, signal + 0.3 * random.normal(size=n), None, 0.0, name="phase retrieval")


def problems(shrink: int = 1) -> Iterator[Problem]:
    """`shrink` divides each n."""
    random = np.random.default_rng(0)
    n = 4000 // shrink
    rows, minimizer = _random_rows(random, 3 * n, n, 8), random.uniform(-0.9, 0.9, n)
    yield _planted(
        "quantile regression",
        rows,
        minimizer,
        _some_zero(random, 3 * n, 0.28),
        (-0.2, 0.8),
        bounds=[(-1, 1)],
    )
    n = 8000 // shrink
    rows, minimizer = _random_rows(random, n, n, 15) / 4, random.normal(size=n) / 2
    yield _planted("support vectors", rows, minimizer, _some_zero(random, n, 0.3), (0, 1), 1.0)
    yield _denoising(round(96 / shrink**0.5))
    n = 2500 // shrink
    rows, prices = abs(_random_rows(random, 8 * n, n, 6)).sign(), random.exponential(size=n)
    yield _planted(
        "Lagrangian dual", rows, prices, _some_zero(random, 8 * n, 0.09), (0, 1), bounds=[(0, None)]
    )
    n = 5000 // shrink
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    bends = np.where(np.arange(n - 2) % 50 == 25, np.cos(np.arange(n - 2) // 50 * np.pi) / 8, 0)
    trend = np.cumsum(np.cumsum(np.r_[0, -1 / 16, bends]))
    yield _planted("trend filter", second, trend, bends, (-1, 1), 1.0)
    yield _phase_retrieval(random, 3000 // shrink)


class Trace(NamedTuple):
    result: Any
    #: After each call, the least gap so far and the seconds since the start.
    gaps: np.ndarray
    seconds: np.ndarray


def trace(problem: Problem, minimize: Any, **arguments: Any) -> Trace:
    values, seconds, started = [], [], time.perf_counter()

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = problem.fun(x)
        values.append(f)
        seconds.append(time.perf_counter() - started)
        return f, g

    box = Box(problem.bounds, problem.n)
    bounds = scipy.optimize.Bounds(box.lower, box.upper)
    result = minimize(fun, problem.x0, jac=True, bounds=bounds, **arguments)
    gaps = (np.fmin.accumulate(values) - problem.optimum) / (1 + abs(problem.optimum))
    return Trace(result, np.maximum(gaps, 1e-12), np.array(seconds))


def main() -> None:
    sooner = []
    tight = {"method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 0, "maxfun": SCIPY_CALLS}}

    def row(problem: Problem) -> list[object]:
        ours, theirs = (
            trace(problem, nsbfgs.minimize),
            trace(problem, scipy.optimize.minimize, **tight),
        )
        goal = 1.01 * theirs.gaps[-1]
        sooner.append(
            np.divide(*(each.seconds[np.argmax(each.gaps <= goal)] for each in (theirs, ours)))
        )
        gaps = theirs.gaps[-1], ours.gaps[:SCIPY_CALLS][-1], ours.gaps[-1]
        ending = ours.result.nfev, ours.result.reason, f"{sooner[-1]:.0f}"
        return [problem.name, problem.n, *(f"{gap:.0e}" for gap in gaps), *ending]

    header = "problem", "n", "SciPy", "auto", "auto at its end", "calls", "reason", "times sooner"
    table(f"The gap after {SCIPY_CALLS} calls, and at the end", header, map(row, problems()))
    print(f"\nTimes sooner to SciPy's gap: geometric mean {geometric_mean(sooner):.0f}.")


if __name__ == "__main__":
    main()
