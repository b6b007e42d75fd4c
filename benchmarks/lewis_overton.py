"""The experiments of Lewis and Overton, beside ours. papers.py runs this."""

from collections import deque
from dataclasses import replace
from pathlib import Path

from common import table

import numpy as np

from nsbfgs import BFGS, SR1, Solver
from nsbfgs.base.box import Box
from nsbfgs.checks.certificate import shortest_in_hull
from nsbfgs.matrices.dense import DenseMatrix
from nsbfgs.problems import get
from nsbfgs.problems._classic import covariance

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "papers-exact-searches.png"
#: With `hess_inv0`, these give Algorithm 2.1 as the paper runs it: until it breaks down.
PRINTED = {"c1": 0, "recovery": False, "ftol": 0, "gtol": 0}


def wishart(n: int, seed: int) -> np.ndarray:
    root = np.random.default_rng([seed, 1]).normal(size=(n, n))
    return root.T @ root


def exact_searches(n: int, seed: int, phi: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The values and the steps t on the norm. As in the paper, phi mixes the updates of B."""
    x, matrix = get("norm", n, seed=seed).x0, DenseMatrix(Box(None, n), wishart(n, seed))
    values, steps = [np.linalg.norm(x)], []
    while values[-1] > 1e-30:
        g = x / values[-1]
        direction = -matrix.products(g, g)[0]
        t = -(x @ direction) / (direction @ direction)
        s = t * direction
        x = x + s
        y = x / np.linalg.norm(x) - g
        mu = (y @ matrix.products(y, y)[0]) * (-t * g @ s) / (s @ y) ** 2
        matrix.update(s, y, y, phi * mu / (1 - phi + phi * mu))
        values.append(np.linalg.norm(x))
        steps.append(t)
    return np.array(values), np.array(steps)


def rate(counts: np.ndarray, values: np.ndarray) -> float:
    return float(np.exp(np.polyfit(counts, np.log(values), 1)[0]))


def exact_rate(n: int) -> float:
    runs = (exact_searches(n, seed)[0] for seed in range(10))
    return float(np.mean([rate(np.arange(values.size), values) for values in runs]))


def exact_search_figures() -> None:
    """Draw Figures 1 and 2."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), layout="constrained")
    runs, rates, steps = figure.subplots(1, 3)
    for n in 2, 4, 8, 16:
        runs.semilogy(exact_searches(n, 0)[0], label=f"n = {n}")
    runs.set(title="Figure 1, left", xlabel="line searches", ylabel="f")

    sizes = 2 ** np.arange(1, 7)
    rates.plot(np.log2(sizes), [-np.log2(1 - exact_rate(n)) for n in sizes], "o", label="ours")
    rates.plot(np.log2(sizes), np.log2(2 * sizes) / 2, "C0", label="r = 1 − 1/√(2n)")
    rates.set(title="Figure 1, right", xlabel="log₂ n", ylabel="−log₂(1 − r)")

    phis, fine = np.linspace(0, 1, 6), np.linspace(0, 1, 50)
    for colour, n in ("C0", 2), ("C3", 16):
        limits = [
            np.mean([exact_searches(n, seed, phi)[1][-1] for seed in range(10)]) for phi in phis
        ]
        steps.plot(phis, limits, colour + "o", label=f"ours, n = {n}")
        steps.plot(fine, 1 / (2 - n * (fine - 1)), colour, label="1/(2 − n(φ − 1))")
    steps.set(title="Figure 2", xlabel="φ", ylabel="limiting step")
    for axes in figure.axes:
        axes.legend(fontsize=8)
    figure.savefig(FIGURE, dpi=80)


def rate_per_call(solver: Solver, n: int) -> float:
    """By how much f shrinks with each call on the norm, as the mean of ten runs."""
    solver, rates = replace(solver, ftarget=1e-12, ftol=0, gtol=0, history=True), []
    for seed in range(10):
        problem = get("norm", n, seed=seed)
        history = solver.minimize(problem.fun, problem.x0, jac=True).history
        rates.append(rate(history.nfev, history.fun))
    return float(np.mean(rates))


def norm_rates() -> None:
    def row(n: int) -> list[object]:
        solvers = BFGS(hess_inv0=1.0, **PRINTED), BFGS(), SR1(hess_inv0=1.0, **PRINTED), SR1()
        rates = [rate_per_call(solver, n) for solver in solvers]
        rates = [1 - 1 / (2 * n), *rates[:2], 1 - 1 / (2 * n ** (2 / 3)), *rates[2:]]
        return [n, *(f"{each:.3f}" for each in rates)]

    ours = "as printed", "default"
    header = "n", "BFGS: 1 − 1/(2n)", *ours, "SR1: 1 − 1/(2n^⅔)", *ours
    table("The rate of convergence on the norm", header, map(row, (2, 8, 32)))


def eigenvalues() -> None:
    def row(order: int) -> list[object]:
        n = order**2
        problem, printed = get("eigenvalue-product", n), BFGS(hess_inv0=wishart(n, 0), **PRINTED)
        results = [each.minimize(problem.fun, problem.x0, jac=True) for each in (printed, BFGS())]
        rows = results[0].x.reshape(order, order)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        values = np.linalg.eigvalsh(covariance(order) * (rows @ rows.T))
        m = int(np.isclose(values, values[-(order // 2)], rtol=1e-7).sum())
        found = [result.hess_inv.uv_spaces()[1].shape[1] for result in results]
        return [n, m, m * (m + 1) // 2 - 1, *found]

    header = "n", "multiplicity m", "m(m+1)/2 − 1", "V-space: as printed", "default"
    table("Lewis and Overton: the product of eigenvalues", header, map(row, (8, 12, 20)))


def stopping_test() -> None:
    """Section 6.3 with J = 50. The paper's own form of the test is applied to the same iterates."""

    def row(n: int) -> list[object]:
        problem, tolerance, passed = get("eigenvalue-product", n), 1e-4, []
        xs, gradients = [problem.x0], deque([problem.fun(problem.x0)[1]], maxlen=50)

        def watch(x: np.ndarray) -> None:
            if np.linalg.norm(x - xs[-1]) > tolerance:
                gradients.clear()
            xs.append(x)
            if not passed:
                gradients.append(problem.fun(x)[1])
                if np.linalg.norm(shortest_in_hull(gradients, x, Box(None, n))[1]) <= tolerance:
                    passed.append(len(xs) - 1)

        options = PRINTED | {"ngrad": 50, "radius": tolerance, "gtol": tolerance}
        solver = BFGS(hess_inv0=wishart(n, 0), **options)
        result = solver.minimize(problem.fun, problem.x0, jac=True, callback=watch)
        return [n, passed[0] if passed else "never", f"{result.nit} ({result.reason})"]

    header = "n", "the paper's test passes at iteration", "our run ends at"
    table("Lewis and Overton: the stopping test", header, map(row, (64, 144, 400)))
