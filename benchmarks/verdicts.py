"""Whether `success` and `certified` tell the truth, on objectives as they come in practice.

Each run takes a small problem whose minimum is known, and disguises it with random units, an
offset, rounding to single precision or noise. The verdict is judged on the undisguised f.
"""

import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from common import table

import numpy as np
import scipy.optimize

import nsbfgs
from nsbfgs.problems import get

#: Problems with one local minimum near their starts, and their n.
SMOOTH = (
    ("mgh-rosenbrock", 2),
    ("mgh-helical-valley", 3),
    ("mgh-powell-singular", 4),
    ("mgh-variably-dimensioned", 6),
)
KINKED = (
    ("maxq", 5),
    ("chained-lq", 4),
    ("chained-cb3-1", 5),
    ("chained-cb3-2", 4),
    ("norm", 3),
    ("square-plus-abs", 2),
)
#: A success is false above the first gap, and a failure is false below the second, beyond noise.
WRONG, RIGHT = 1e-4, 1e-6
#: An error of this many times the noise cannot be held against a solver.
OVER_NOISE = 100
#: Move this on after mending a fault that these runs have shown, so that the table stays unbiased.
FIRST_SEED = 60_000


class Disguised(NamedTuple):
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]]
    x0: np.ndarray
    #: The gap of the undisguised f at x, and the gap that the noise excuses.
    gap: Callable[[np.ndarray], float]
    excused: float


def disguised(seed: int) -> Disguised:
    random = np.random.default_rng(seed)
    name, n = (SMOOTH + KINKED)[seed % 10]
    problem = get(name, n)
    x0 = problem.x0 + random.uniform(-0.1, 0.1, n)
    units = 10 ** random.uniform(-6, 6, n) if random.random() < 0.5 else np.ones(n)
    factor = 10 ** random.uniform(-8, 8) if random.random() < 0.5 else 1.0
    offset = random.choice([0, 0, 1e3, -1e6])
    single = random.random() < 0.25 and offset == 0
    noise = random.choice([0, 0, 0, 1e-10, 1e-6])

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = problem.fun(np.float32(x / units) if single else x / units)
        f = factor * (f + offset + noise * (zlib.crc32(x.tobytes()) / 2**31 - 1))
        g = factor * g / units
        return (float(np.float32(f)), np.float32(g)) if single else (f, g)

    rounding = 1e-7 if single else 2e-16 * abs(offset)
    return Disguised(
        fun, x0 * units, lambda x: problem.gap(x / units), OVER_NOISE * (noise + rounding)
    )


def count(method: str, seeds: range) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed in seeds:
        case = disguised(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if method == "scipy":
                result = scipy.optimize.minimize(case.fun, case.x0, jac=True, method="L-BFGS-B")
            else:
                result = nsbfgs.minimize(case.fun, case.x0, jac=True, method=method)
        gap = case.gap(result.x)
        wrong = not gap <= WRONG + case.excused
        counts["solved"] += not wrong
        counts["false certificates"] += wrong and result.get("certified", False)
        counts["false successes"] += wrong and result.success
        counts["false failures"] += gap <= RIGHT and not result.success
        counts["calls"] += result.nfev
    return counts


def main(runs: int = 2000, first_seed: int = FIRST_SEED) -> None:
    names = "solved", "false certificates", "false successes", "false failures"

    def row(method: str) -> list[object]:
        counts = count(method, range(first_seed, first_seed + runs))
        return [method, *(counts[name] for name in names), counts["calls"] // runs]

    rows = map(row, ("auto", "l-bfgs-b-ns", "scipy"))
    table(f"Verdicts in {runs} runs", ("method", *names, "mean calls"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
