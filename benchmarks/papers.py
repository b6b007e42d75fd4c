"""The comparisons of the five papers, with the printed figures beside ours."""

from collections.abc import Iterator
from dataclasses import replace

from common import run_sections, table

import nsqn_tables
import numpy as np

import nsbfgs
from nsbfgs import BFGS, LBFGSBNS, LMBM, SR1, ShorR
from nsbfgs.problems import Problem, _haarala, get
from nsbfgs.problems._classic import covariance
from nsbfgs.separation import ellipsoid, separate


def solve(solver: nsbfgs.Solver, problem: Problem) -> nsbfgs.Result:
    return solver.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)


def henao() -> None:
    def row(p: float, printed: str) -> list[object]:
        problem = get("rosenbrock-p", 100, p)
        results = [solve(LBFGSBNS.thesis(maxcor=5), problem), solve(LBFGSBNS(), problem)]
        ends = [f"{each.fun:.6f} ({each.reason})" for each in results]
        return [p, printed, *ends, f"{problem.optimum_near(results[1].x):.6f}"]

    table(
        "Henao: the final f on Rosenbrock-p, n = 100",
        ("p", "the author's program", "`thesis()`", "our default", "minimum of our basin"),
        map(row, (2, 1.5, 1), ("452116.014386", "46695.655671", "4927 and 160251")),
    )


def rate_on_the_norm(solver: nsbfgs.Solver, n: int) -> float:
    """By how much f shrinks with each call, as the mean of ten runs."""
    solver, rates = replace(solver, ftarget=1e-12, ftol=0, gtol=0, history=True), []
    for seed in range(10):
        history = solve(solver, get("norm", n, seed=seed)).history
        rates.append(np.exp(np.polyfit(history.nfev, np.log(history.fun), 1)[0]))
    return float(np.mean(rates))


def norm_rates() -> None:
    def row(n: int) -> list[object]:
        bfgs, sr1 = (rate_on_the_norm(kind(c1=0, hess_inv0=1.0), n) for kind in (BFGS, SR1))
        rates = 1 - 1 / (2 * n), bfgs, 1 - 1 / (2 * n ** (2 / 3)), sr1
        return [n, *(f"{rate:.3f}" for rate in rates)]

    header = "n", "BFGS: 1 − 1/(2n)", "ours", "SR1: 1 − 1/(2n^⅔)", "ours"
    table("The rate of convergence on the norm", header, map(row, (2, 4, 8, 16, 32)))


def eigenvalues() -> None:
    def row(order: int) -> list[object]:
        result = solve(BFGS(hess_inv0=1.0), get("eigenvalue-product", order**2))
        rows = result.x.reshape(order, order)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        values = np.linalg.eigvalsh(covariance(order) * (rows @ rows.T))
        m = int(np.isclose(values, values[-(order // 2)], rtol=1e-7).sum())
        return [order**2, m, m * (m + 1) // 2 - 1, result.hess_inv.uv_spaces()[1].shape[1]]

    header = "n", "multiplicity m", "m(m+1)/2 − 1", "V-space of `hess_inv`"
    table("Lewis and Overton: the product of eigenvalues", header, map(row, (8, 12, 20)))


def haarala() -> None:
    # Table 5, with 7 pairs and the small bundle. The paper stars an inaccurate result.
    printed = "2098714*", "135*", "422", "820", "424", "539", "1672", "2462", "103", "4509"

    def rows() -> Iterator[list[object]]:
        for index, (name, calls) in enumerate(zip(_haarala._FREE, printed, strict=True)):
            problem = get(name)
            solver = LMBM(maxcor=7, gamma=0 if index < 5 else 0.5, maxfun=25_000, history=True)
            result = solve(solver, problem)
            gaps = (result.history.fun - problem.optimum) / (1 + abs(problem.optimum))
            reached = result.history.nfev[gaps <= 1e-4]
            yield [name, calls, reached[0] if reached.size else "-", result.nfev, f"{gaps[-1]:.0e}"]

    header = "problem", "printed calls", "our calls to 1e-4", "to the end", "final gap"
    table("Haarala, Miettinen and Mäkelä: LMBM at n = 1000", header, rows())


def nsqn() -> None:
    nsqn_tables.tables()


def shor_and_sr1() -> None:
    def cell(kind: type, name: str, n: int, p: int | None) -> str:
        solver, calls = kind(c1=1e-8, hess_inv0=1.0, maxfun=3000, ftarget=1e-8, ftol=0, gtol=0), []
        for seed in range(30):
            x0 = np.random.default_rng(seed).normal(scale=10, size=n)
            result = solve(solver, replace(get(name, n, p, seed), x0=x0))
            calls += [result.nfev] * (result.fun <= 1e-8)
        return f"{np.median(calls):.0f} ({len(calls)})" if calls else "- (0)"

    cases = [
        ("smooth-rosenbrock", 4, None, "SR1 about 70, Shor about 500"),
        ("max-of-quadratics", 5, 2, "BFGS 100 to 300, SR1 200 to 800, Shor mostly over 3000"),
        ("max-of-quadratics", 5, 4, "BFGS nearly always succeeds, SR1 in 30% of runs"),
        ("max-of-quadratics", 5, 6, "BFGS nearly always succeeds, SR1 in half"),
    ]
    table(
        "BFGS, SR1 and Shor: median calls to f = 1e-8 (runs of 30 that got there in 3000)",
        ("problem", "pieces", "BFGS", "SR1", "Shor", "printed"),
        (
            [name, p or "-", *(cell(kind, name, n, p) for kind in (BFGS, SR1, ShorR)), printed]
            for name, n, p, printed in cases
        ),
    )


def separation() -> None:
    methods = "shor", "randomized-shor", "bfgs", "cholesky-bfgs", "ellipsoid"
    powers, axes = 4.0 ** np.arange(1, 6), np.diag(10.0 ** np.arange(5))
    middle = np.ones(5) / np.sum(1 / powers)

    def attempt(shape: str, margin: float, method: str, seed: int) -> int:
        if shape == "simplex":
            convex_set, point = np.vstack([np.diag(powers) - (1 + margin) * middle, -middle]), None
        else:
            u = np.random.default_rng(seed + 100).normal(size=5)
            convex_set, point = ellipsoid(axes), (1 + margin) * axes @ u / np.linalg.norm(u)
        return separate(convex_set, point, method=method, seed=seed).nit

    def row(shape: str, margin: float) -> list[object]:
        counts = [
            [attempt(shape, margin, method, seed) for seed in range(21)] for method in methods
        ]
        return [shape, margin, *np.median(counts, axis=1).astype(int)]

    rows = (
        row(shape, margin) for shape in ("simplex", "ellipsoid") for margin in (0.1, 0.01, 0.001)
    )
    table(
        "Separation: median calls of the support oracle, at most 10000",
        ("set", "margin", *methods),
        rows,
    )


if __name__ == "__main__":
    run_sections(henao, norm_rates, eigenvalues, haarala, nsqn, shor_and_sr1, separation)
