"""How close each method gets at its default options, beside SciPy's L-BFGS-B."""

import time
from collections.abc import Iterator, Sequence
from statistics import geometric_mean

from common import run_sections, table

import fits as data
import numpy as np
import scipy.optimize

import nsbfgs
from nsbfgs.base.box import Box
from nsbfgs.experiments._measure import measure
from nsbfgs.problems import Problem, _haarala, get


def score(title: str, problems: Sequence[Problem], methods: Sequence[str], maxfun: int) -> None:
    def row(method: str) -> list[object]:
        records = [measure(problem, method, {"maxfun": maxfun})[0] for problem in problems]
        gaps = np.array([record["gap"] for record in records])
        claims = np.array([record["success"] for record in records])
        calls = round(np.median([record["nfev"] for record in records]))
        solved = [int((gaps <= tolerance).sum()) for tolerance in (1e-4, 1e-6, 1e-8)]
        return [method, *solved, int((claims & (gaps > 1e-4)).sum()), calls]

    header = "method", "gap ≤ 1e-4", "≤ 1e-6", "≤ 1e-8", "false successes", "median calls"
    table(f"{title}: {len(problems)} problems, {maxfun} calls", header, map(row, methods))


def rosenbrock() -> None:
    exponents = 2, 1.5, 1.1, 1.01, 1.001, 1
    problems = [get("rosenbrock-p", n, p) for n in (100, 1000, 10_000) for p in exponents]
    problems += [get("rosenbrock-p", n, 1, seed=0) for n in (1000, 100_000)]
    score("Rosenbrock-p", problems, ("auto", "l-bfgs-b-ns", "l-bfgs-b-ns-thesis", "scipy"), 2000)


def haarala() -> None:
    methods = "auto", "l-bfgs-b-ns", "lmbm", "scipy"
    score("Haarala's set at n = 1000", list(map(get, _haarala._FREE)), methods, 25_000)


def fits() -> None:
    score("Fits", data.nonsmooth(), ("auto", "l-bfgs-b-ns", "scipy"), 25_000)


def full_matrices() -> None:
    problems = [each for each in data.nonsmooth() if each.n <= 300]
    solvers = nsbfgs.BFGS(), nsbfgs.ShorR(), nsbfgs.ShorR(step="adaptive")
    table(
        "Calls to a gap of 1e-6 with a full matrix, of 25000",
        ("problem", "n", "BFGS", "Shor, Wolfe step", "Shor, adaptive step"),
        (
            [
                problem.name,
                problem.n,
                *(reach(problem, solver, 1e-6, 25_000)[0] or "-" for solver in solvers),
            ]
            for problem in problems
        ),
    )


class _ReachedError(Exception):
    pass


def reach(
    problem: Problem, solver: nsbfgs.Solver | None, tolerance: float, maxfun: int
) -> tuple[int | None, float, float]:
    """The calls until the gap is within the tolerance, the seconds, and the last gap.

    Without a solver, SciPy runs with its tolerances at zero.
    """
    calls, checking, lowest = 0, 0.0, np.inf

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls, checking, lowest
        (f, g), calls, paused = problem.fun(x), calls + 1, time.perf_counter()
        optimum = problem.optimum_near(x)
        lowest = min(lowest, (f - optimum) / (1 + abs(optimum)))
        checking += time.perf_counter() - paused
        if lowest <= tolerance:
            raise _ReachedError
        return f, g

    box = Box(problem.bounds, problem.n)
    shared = {"jac": True, "bounds": scipy.optimize.Bounds(box.lower, box.upper)}
    started = time.perf_counter()
    try:
        if solver is None:
            options = {"ftol": 0, "gtol": 0, "maxfun": maxfun}
            scipy.optimize.minimize(fun, problem.x0, method="L-BFGS-B", options=options, **shared)
        else:
            nsbfgs.minimize(fun, problem.x0, method=solver, options={"maxfun": maxfun}, **shared)
    except _ReachedError:
        return calls, time.perf_counter() - started - checking, lowest
    return None, time.perf_counter() - started - checking, lowest


def smooth() -> None:
    ratios = []

    def rows() -> Iterator[list[object]]:
        for problem in data.smooth():
            ours, theirs = (
                reach(problem, each, 1e-8, 10**4)[0] for each in (nsbfgs.LBFGSBNS(), None)
            )
            ratios.append(ours / theirs)
            yield [problem.name, problem.n, ours, theirs]

    table(
        "Smooth problems: calls to a gap of 1e-8", ("problem", "n", "l-bfgs-b-ns", "SciPy"), rows()
    )
    print(
        f"\nOurs / SciPy's: geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}."
    )


def million() -> None:
    def row(p: float, label: str, solver: nsbfgs.Solver | None) -> list[object]:
        calls, seconds, gap = reach(get("rosenbrock-p", 10**6, p, seed=0), solver, 1e-6, 600)
        return [p, label, calls or f"not reached: {gap:.0e}", f"{seconds:.1f}"]

    solvers = {"auto": nsbfgs.Auto(), "auto, threads=2": nsbfgs.Auto(threads=2)}
    table(
        "Time to a gap of 1e-6 on Rosenbrock-p: n = 1e6, a random start",
        ("p", "method", "calls", "seconds"),
        (row(p, *entry) for p in (2, 1) for entry in (solvers | {"SciPy": None}).items()),
    )


if __name__ == "__main__":
    run_sections(rosenbrock, haarala, fits, full_matrices, smooth, million)
