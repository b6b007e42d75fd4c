"""The peak resident memory of whole default runs on Rosenbrock-p. It needs Linux and 5 GB."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

from common import run_sections, table

import nsbfgs


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _run(n: int, p: float, seed: int | None) -> list[object]:
    before = _peak_bytes()
    problem = nsbfgs.problems.get("rosenbrock-p", n, p, seed=seed)
    result = nsbfgs.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
    vectors = (_peak_bytes() - before) / (8 * n)
    ending = result.nfev, result.reason, f"{problem.gap(result.x):.0e}", f"{vectors:.0f}"
    return [f"{n:,}", p, "usual" if seed is None else "random", *ending]


def _report(*cases: tuple[int, float, int | None]) -> None:
    def row(case: tuple[int, float, int | None]) -> list[object]:
        """In a new process, since a peak cannot be reset."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_run, *case).result()

    header = "n", "p", "start", "calls", "reason", "gap", "vectors of length n"
    table("Peak resident memory, the problem's included", header, map(row, cases))


def million() -> None:
    _report((10**6, 2, None), (10**6, 1, None), (10**6, 1, 0))


def ten_million() -> None:
    _report((10**7, 1, None))


if __name__ == "__main__":
    run_sections(million, ten_million)
