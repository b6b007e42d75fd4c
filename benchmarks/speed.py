"""The time of whole runs, and of an iteration outside the objective, beside a peer.

libLBFGS and NLopt come from `pip install pylbfgs nlopt`.
"""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from common import run_sections, table

import large
import lbfgs
import nlopt
import numpy as np
import scipy.optimize

import nsbfgs
from nsbfgs.methods import METHODS
from nsbfgs.problems import Problem


def springs(n: int, bounded: bool) -> Problem:
    """A chain with weak anchors, of condition 4e4. Its planted minimum has 5% on the bounds."""
    rest = np.random.default_rng(1).normal(size=n)
    best = rest.clip(-2, 2) if bounded else rest
    pull = best - rest

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        z = x - best
        stretch, g = z[1:] - z[:-1], 1e-4 * z
        g[1:] += stretch
        g[:-1] -= stretch
        return z @ g / 2 + pull @ z, g + pull

    name = "springs in a box" if bounded else "springs"
    return Problem(fun, np.zeros(n), [(-2, 2)] if bounded else None, 0.0, name=name)


class Stopwatch:
    """The objective, which notes the seconds and the calls to its first f within the gap."""

    def __init__(self, problem: Problem, gap: float) -> None:
        self.problem = problem
        self.goal = problem.optimum + gap * (1 + abs(problem.optimum))
        self.bounds = problem.bounds and scipy.optimize.Bounds(*np.array(problem.bounds[0], float))
        self.calls = 0
        self.reached = np.inf, np.inf
        self.started = time.perf_counter()

    def pair(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = self.problem.fun(x)
        self.calls += 1
        if f <= self.goal:
            self.reached = min(self.reached, (time.perf_counter() - self.started, self.calls))
        return f, g

    def in_place(self, x: np.ndarray, gradient: np.ndarray) -> float:
        f, gradient[:] = self.pair(x)
        return f


def by_nsbfgs(watch: Stopwatch) -> None:
    options = {"ftarget": watch.goal}
    nsbfgs.minimize(watch.pair, watch.problem.x0, jac=True, bounds=watch.bounds, options=options)


def by_scipy(watch: Stopwatch) -> None:
    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= watch.goal:
            raise StopIteration

    scipy.optimize.minimize(
        watch.pair, watch.problem.x0, method="L-BFGS-B", jac=True, bounds=watch.bounds,
        callback=stop, options={"ftol": 0, "gtol": 0},
    )  # fmt: skip


def by_liblbfgs(watch: Stopwatch) -> None:
    def stop(x: np.ndarray, g: np.ndarray, f: float, *more: float) -> int:
        return int(f <= watch.goal)

    with contextlib.suppress(lbfgs.LBFGSError):  # how it says that it was stopped, or is stuck
        lbfgs.fmin_lbfgs(watch.in_place, watch.problem.x0.copy(), stop, m=10, epsilon=0)


def by_nlopt(watch: Stopwatch) -> None:
    solver = nlopt.opt(nlopt.LD_LBFGS, watch.problem.n)
    solver.set_vector_storage(10)
    solver.set_min_objective(watch.in_place)
    solver.set_stopval(watch.goal)
    solver.set_maxeval(15_000)  # SciPy's limit
    if watch.bounds:
        solver.set_lower_bounds(watch.bounds.lb.item())
        solver.set_upper_bounds(watch.bounds.ub.item())
    with contextlib.suppress(nlopt.runtime_error, nlopt.RoundoffLimited):  # it is stuck
        solver.optimize(watch.problem.x0)


def whole_runs() -> None:
    def timed(solver: Callable[[Stopwatch], None], problem: Problem, gap: float) -> object:
        if solver is by_liblbfgs and problem.bounds:
            return np.nan, np.nan
        watch = Stopwatch(problem, gap)
        solver(watch)
        return watch.reached

    def cell(seconds: float, calls: float) -> str:
        if np.isfinite(seconds):
            return f"{seconds:.2g} s / {calls:.0f}"
        return "never" if seconds == np.inf else "-"

    def row(problem: Problem, gap: float, repeats: int) -> list[object]:
        solvers = by_nsbfgs, by_scipy, by_liblbfgs, by_nlopt
        figures = medians(repeats, *(partial(timed, each, problem, gap) for each in solvers))
        lead = np.nanmin(figures[1:, 0]) / figures[0, 0]
        cells = (cell(*each) for each in figures)
        return [problem.name, f"{problem.n:,}", f"{gap:.0e}", *cells, f"{lead:.2g}"]

    sizes = (10, 101), (1000, 15), (10_000, 5), (100_000, 3)
    cases = [(springs(n, box), 1e-8, repeats) for box in (False, True) for n, repeats in sizes]
    kinked = {problem.name: problem for problem in large.problems()}
    cases += [(kinked["quantile regression"], 1e-3, 3), (kinked["total variation"], 2e-3, 3)]
    header = "problem", "n", "gap", "nsbfgs", "SciPy", "libLBFGS", "NLopt", "lead"
    table("Seconds and calls to a gap, the objective included", header, (row(*c) for c in cases))


def iteration_time(
    n: int, bounded: bool, method: str, kinked: bool = False, **options: float
) -> float:
    """Over iterations 13 to 32, when ten pairs are stored, on a stiff chain of springs."""
    rest, stiffness = np.random.default_rng(0).normal(size=n), np.geomspace(1, 1e4, n - 1)
    clock, in_objective = [], 0.0

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal in_objective
        started, stretch = time.perf_counter(), np.diff(x - rest)
        force = stiffness * (np.sign(stretch) if kinked else stretch)
        f, g = force @ stretch / (1 if kinked else 2), -np.diff(force, prepend=0, append=0)
        in_objective += time.perf_counter() - started
        return f, g

    theirs = method.startswith("scipy ")
    (scipy.optimize.minimize if theirs else nsbfgs.minimize)(
        fun,
        np.zeros(n),
        method=method.removeprefix("scipy "),
        jac=True,
        bounds=scipy.optimize.Bounds(-2, 2) if bounded else None,
        callback=lambda x: clock.append(time.perf_counter() - in_objective),
        options={"maxiter": 32} | options,
    )
    skipped = min(11, len(clock) // 2)
    return (clock[-1] - clock[skipped]) / (len(clock) - 1 - skipped)


def medians(repeats: int, *timers: Callable[[], object]) -> np.ndarray:
    """The timers take turns, so that all meet the same load."""
    return np.median([[timer() for timer in timers] for _ in range(repeats)], axis=0)


def default(n: int, bounded: bool, kinked: bool = False, **options: float) -> Callable[[], float]:
    return partial(iteration_time, n, bounded, "auto", kinked, **options)


def original(n: int, bounded: bool, kinked: bool = False) -> Callable[[], float]:
    return partial(iteration_time, n, bounded, "scipy L-BFGS-B", kinked, ftol=0)


def against_scipy() -> None:
    cases = [(bounded, kinked) for kinked in (False, True) for bounded in (False, True)]

    def row(n: int, repeats: int) -> list[object]:
        times = [medians(repeats, default(n, *case), original(n, *case)) for case in cases]
        return [f"{n:,}", *(f"{theirs / ours:.1f}" for ours, theirs in times)]

    table(
        "Times faster an iteration than SciPy's L-BFGS-B, at default options",
        ("n", "smooth", "smooth, bounds", "kinked", "kinked, bounds"),
        map(row, (10, 1000, 10**5, 10**6), (51, 21, 3, 1)),
    )


def floor() -> None:
    n = 10**6
    pairs = np.random.default_rng(0).random((20, n), np.float32)  # as they are stored
    vector, weights = np.ones(n, np.float32), np.ones(20, np.float32)

    def two_passes() -> float:
        started = time.perf_counter()
        for _ in range(10):
            np.dot(pairs, vector, out=weights)
            np.dot(weights / n, pairs, out=vector)
        return (time.perf_counter() - started) / 10

    with_diagonal = partial(iteration_time, n, False, "l-bfgs-b-ns", True)
    least, *times = medians(3, two_passes, default(n, False), default(n, True), with_diagonal)
    smooth, bounded, kinked = times / least
    print(
        f"\nAt n = 1e6 two passes of the BLAS over 20 single vectors take {least * 1e3:.1f} ms. An "
        f"iteration takes {smooth:.2f} times that on the smooth problem, {bounded:.2f} with "
        f"bounds, and {kinked:.2f} on the kinked one, with the diagonal."
    )


def momentum() -> None:
    n = 10**6
    vectors = np.random.default_rng(0).random((8, n))

    def one_pass() -> float:
        """A step reads seven vectors, and writes five."""
        started = time.perf_counter()
        for _ in range(10):
            vectors[:4] *= 1.0
            np.add(vectors[4], vectors[5], out=vectors[6])
            vectors[7].max()
        return (time.perf_counter() - started) / 10

    def steps() -> float:
        """On kinks along the axes, which need no metric."""
        in_objective = 0.0

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal in_objective
            started, z = time.perf_counter(), x - target
            g = np.sign(z)
            f, z = z @ g, None
            in_objective += time.perf_counter() - started
            return f, g

        started = time.perf_counter()
        result = nsbfgs.Momentum(maxiter=400).minimize(fun, np.zeros(n), jac=True)
        return (time.perf_counter() - started - in_objective) / result.nit

    target = np.random.default_rng(1).normal(size=n)
    least, step = medians(1, one_pass, steps)
    print(f"\nOver 400 steps at n = 1e6, a step of momentum takes {step / least:.1f} passes.")


def threads() -> None:
    def row(n: int) -> list[object]:
        one, two, theirs = medians(
            3, default(n, True), default(n, True, threads=2), original(n, True)
        )
        return [f"{n:,}", f"{one / two:.2f}", f"{theirs / two:.1f}"]

    header = "n", "times faster than one thread", "than SciPy"
    table("Two threads, with bounds", header, map(row, (600_000, 10**6)))


def instructions() -> None:
    def in_build(portable: str, arguments: str) -> float:
        code = (
            f"import speed; print(speed.medians(5, lambda: speed.iteration_time({arguments}))[0])"
        )
        environment = os.environ | {"NSBFGS_PORTABLE": portable}
        folder = Path(__file__).parent
        return float(
            subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=folder)
        )

    def row(method: str, n: int) -> list[object]:
        portable, chosen = (in_build(flag, f"{n}, True, {method!r}") for flag in ("1", ""))
        return [method, f"{n:,}", f"{portable / chosen:.2f}"]

    cases = ("l-bfgs-b-ns", 10_000), ("l-bfgs-b-ns", 10**6), ("bfgs", 1000)
    table(
        "AVX2 beside the portable build",
        ("method", "n", "times faster"),
        (row(*case) for case in cases),
    )


def other_methods() -> None:
    ours, theirs = medians(
        3, *(partial(iteration_time, 1000, False, name) for name in ("bfgs", "scipy BFGS"))
    )
    print(f"\nAt n = 1000 an iteration of BFGS is {theirs / ours:.0f} times faster than SciPy's.")
    for kinked in False, True:
        for bounded in False, True:
            timers = (
                partial(iteration_time, 10**5, bounded, name, kinked)
                for name in ("lmbm", "l-bfgs-b-ns")
            )
            bundle, plain = medians(5, *timers)
            print(f"n = 1e5, {kinked=}, {bounded=}: LMBM / L-BFGS-B-NS = {bundle / plain:.2f}")


def every_method() -> None:
    sizes = 10, 1000, 10**5
    largest = dict.fromkeys(
        ("auto", "l-bfgs-b-ns", "l-bfgs-b-ns-thesis", "lmbm", "momentum"), 10**5
    )

    def rows() -> Iterator[list[str]]:
        peer = {n: original(n, False)() for n in sizes}
        for name in METHODS.keys() - {"l-bfgs-b"}:
            fitting = [n for n in sizes if n <= largest.get(name, 1000)]
            ratios = [
                f"{iteration_time(n, False, name, maxfun=10**6) / peer[n]:.2g}" for n in fitting
            ]
            yield [name, *ratios, *["-"] * (len(sizes) - len(fitting))]

    header = "method", *(f"n = {n:,}" for n in sizes)
    table("An iteration of each method, in iterations of SciPy's L-BFGS-B", header, sorted(rows()))


if __name__ == "__main__":
    run_sections(
        whole_runs, against_scipy, floor, momentum, threads, instructions, other_methods,
        every_method,
    )  # fmt: skip
