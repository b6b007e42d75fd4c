"""Judge `auto` on many kinked problems at once.

Among kinks one run's calls vary severalfold with rounding. So each problem counts by the median of
three starts that differ by 1e-6, and the corpus by the geometric mean of those medians.
"""

import multiprocessing
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

from common import run_sections, table

import large
import maxima
import numpy as np

import nsbfgs
from nsbfgs.base.box import Box
from nsbfgs.problems import Problem, _haarala, get

CALLS, GAP, STARTS = 10_000, 1e-6, 3
#: A run that never reaches the gap counts as this many calls.
MISS = 3 * CALLS


class Run(NamedTuple):
    to_gap: float
    to_end: float
    gap: float
    success: bool


@cache
def problems() -> list[Problem]:
    chains = [get(name, n) for name in _haarala._FREE for n in (30, 200)]
    small = [get(name) for name in ("shor", "wong-2", "el-attar", "goffin", "total-variation")]
    rosenbrock = [get("rosenbrock-p", n, p) for n in (200, 2000) for p in (1, 1.05)]
    known = [each for each in chains + small if each.optimum is not None]
    return [*known, *rosenbrock, *maxima.problems(), *large.problems(shrink=6)]


def solve(index: int, start: int, gap: float = GAP, **arguments: Any) -> Run:
    problem = problems()[index]
    noise = 1e-6 * np.random.default_rng(start).normal(size=problem.n) * (start > 0)
    x0 = Box(problem.bounds, problem.n).project(problem.x0 + noise * np.maximum(abs(problem.x0), 1))
    trace = large.trace(
        replace(problem, x0=x0), nsbfgs.minimize, options={"maxfun": CALLS}, **arguments
    )
    end = problem.gap(trace.result.x)  # on Rosenbrock-p, to the local minimum that was reached
    reached = np.flatnonzero(trace.gaps - trace.gaps[-1] + end <= gap)
    return Run(
        reached[0] + 1 if reached.size else MISS, trace.result.nfev, end, trace.result.success
    )


def _job(job: tuple[int, int, dict[str, Any], dict[str, Any]]) -> Run:
    index, start, constants, arguments = job
    with mock.patch.multiple(**constants) if constants else nullcontext():
        return solve(index, start, **arguments)


def runs(constants: dict[str, Any] | None = None, **arguments: Any) -> np.ndarray:
    """By field of `Run`, problem and start."""
    count = len(problems())
    jobs = [(k, start, constants, arguments) for k in range(count) for start in range(STARTS)]
    with multiprocessing.Pool() as pool:
        found = np.array(pool.map(_job, jobs, chunksize=1), float)
    return found.T.reshape(len(Run._fields), count, STARTS)


def _mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(np.median(values, axis=1)).mean()))


def _summary(found: np.ndarray) -> Sequence[object]:
    to_gap, to_end, gap, success = found
    solved = (np.median(to_gap, axis=1) < MISS).sum()
    return solved, round(_mean(to_gap)), round(_mean(to_end)), int((success * (gap > 1e-4)).sum())


_COLUMNS = "solved", "calls to 1e-6", "to the end", "false successes"


def methods() -> None:
    names = "auto", "l-bfgs-b-ns", "momentum"
    rows = ([name, *_summary(runs(method=name))] for name in names)
    table(f"{len(problems())} problems, {STARTS} starts each", ("method", *_COLUMNS), rows)


def tolerance() -> None:
    def row(tol: float) -> list[object]:
        _, to_end, gap, success = runs(tol=tol)
        needed, usual, *_ = runs(gap=tol)
        within = (success * (gap <= 10 * tol)).mean()
        ratios = (
            _mean(to_end / np.minimum(needed, usual)),
            _mean(to_end / usual),
            (to_end / usual).max(),
        )
        return [f"{tol:g}", f"{within:.0%}", *(f"{each:.2f}" for each in ratios)]

    header = "tol", "succeed within 10 tol", "calls / needed", "calls / default's", "at worst"
    table("What `tol` gives and costs", header, map(row, (1e-3, 1e-4, 1e-6)))


def constants() -> None:
    """Each row changes one constant of the race or of `auto`."""
    changes = {
        "phases.race": {"_PATIENCE": (3, 5), "_LONGEST_TURN": (0,), "_TRIAL": (0, 0.25)},
        "phases.runner": {"_CONVERGING": (0.1, 0.6)},
        "methods.auto": {"_SMALL_SUM": (0,), "_LARGEST_NONCONVEX": (0,), "_LARGEST_DENSE": (0,)},
    }
    rows = (
        [f"`{name}` = {value:g}", *_summary(runs({"target": f"nsbfgs.{module}", name: value}))]
        for module, names in changes.items()
        for name, values in names.items()
        for value in values
    )
    table("One constant changed", ("change", *_COLUMNS), rows)


if __name__ == "__main__":
    run_sections(methods, tolerance, constants)
