"""Tables 1 to 4 of the paper on NSQN, beside ours. papers.py runs this."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

from common import table

import numpy as np

import nsbfgs
from nsbfgs.problems import Problem, get

#: The runs of which a row is the mean, by table. The paper has 30, which would take an hour.
RUNS = {1: 5, 2: 5, 3: 1, 4: 1}

# The problem, n, and the printed error and calls. For set A the error is the printed f less f*.
SET_A = [
    ("rosenbrock", 2, 5.7e-19, 255), ("freudenstein-roth", 2, 5.3e-5, 107),
    ("powell-badly-scaled", 2, 2.5e-29, 1075), ("brown-badly-scaled", 2, 0, 201),
    ("beale", 2, 3.5e-22, 160), ("jennrich-sampson", 2, 0, 209),
    ("helical-valley", 3, 8.0e-20, 276), ("bard", 3, 0, 200), ("gaussian", 3, 0, 81),
    ("meyer", 3, 5.5e-5, 5537), ("gulf", 3, 7.6e-18, 402), ("box", 3, 1.1e-16, 366),
    ("powell-singular", 4, 3.4e-14, 450), ("wood", 4, 1.1e-18, 862),
    ("kowalik-osborne", 4, 0, 223), ("brown-dennis", 4, 0, 362), ("osborne-1", 5, 0, 873),
    ("biggs-exp6", 6, 5.65e-3, 388), ("osborne-2", 11, 0, 875), ("penalty-1", 4, 0, 1155),
    ("penalty-1", 10, 0, 3741), ("broyden-tridiagonal", 10, 1.6e-15, 583),
    ("variably-dimensioned", 10, 1.6e-20, 1931), ("trigonometric", 5, 2.5e-14, 275),
]  # fmt: skip
SET_A_WITHOUT_RANDOM_SEARCH = [
    199, 79, 906, 145, 104, 128, 212, 168, 49, 4024, 370, 334, 378, 790, 187, 290, 753, 388, 811,
    1192, 2285, 463, 1811, 275,
]  # fmt: skip
SET_B = [
    ("rosenbrock", 2, 6.9e-7, 3605), ("brown-badly-scaled", 2, 4.3e-13, 853),
    ("beale", 2, 2.8e-11, 3227), ("helical-valley", 3, 5.6e-3, 9594), ("gulf", 3, 4.5e-9, 4140),
    ("powell-singular", 4, 1.2e-7, 4703), ("trigonometric", 5, 2.0e-7, 5056),
    ("variably-dimensioned", 8, 2.2e-6, 7223),
]  # fmt: skip
SET_C = {
    "chained-lq": [(5.5e-11, 8092), (1.2e-10, 17479), (5.7e-10, 63890)],
    "chained-cb3-1": [(3.3e-10, 7772), (5.6e-10, 16843), (1.3e-9, 63634)],
    "chained-cb3-2": [(1.5e-4, 9188), (1.4e-4, 17213), (1.6e-4, 36280)],
    "brown-2": [(7.2e-11, 6488), (2.0e-10, 13464), (1.7e-10, 45488)],
    "chained-crescent-1": [(1.8e-7, 7731), (4.8e-7, 10654), (2.2e-7, 21776)],
    "chained-crescent-2": [(6.7e-7, 11673), (5.5e-7, 21373), (2.3e-6, 53968)],
}
# Here the final f is printed, and not the error.
SET_D = [
    ("el-attar", 6, 0.590, 18853), ("evd61", 6, 3.81e-2, 24329), ("filter", 9, 8.28e-3, 7950),
    ("goffin", 50, 1.17e-9, 92729), ("hs78", 5, -2.91053, 6179),
    ("l1-hilbert", 50, 6.52e-5, 32148), ("mxhilb", 50, 1.74e-6, 27811),
    ("osborne-2-max", 11, 5.693e-2, 54694), ("pbc1", 5, 2.766e-2, 7070),
    ("polak-2", 10, 54.5982, 3367), ("shor", 5, 22.6002, 5161), ("wong-1", 7, 680.715, 18356),
    ("wong-2", 10, 24.6708, 11542),
]  # fmt: skip
# The paper's own exceptions to tau_acc = 1e-5.
GTOL = {
    ("mgh-powell-badly-scaled", 2): 1e-8,
    ("mgh-brown-dennis", 4): 1e-4,
    ("mgh-penalty-1", 4): 1e-6,
    ("mgh-penalty-1", 10): 1e-8,
}


class Row(NamedTuple):
    table: int
    name: str
    n: int
    printed_error: float
    error: float
    printed_calls: int
    calls: int

    @property
    def is_close(self) -> bool:
        accurate = self.error <= max(100 * self.printed_error, 1e-9)
        return accurate and self.calls <= 2 * self.printed_calls


def mean_outcome(
    problem: Problem, runs: int, spread: float | None = None, random_search: bool = True
) -> tuple[float, int]:
    """The mean error and calls. With a spread, each run starts at random in [0, spread]^n."""
    outcomes = []
    for seed in range(runs):
        if spread is not None:
            problem = replace(problem, x0=np.random.default_rng(seed).uniform(0, spread, problem.n))
        gtol = GTOL.get((problem.name, problem.n), 1e-5)
        solver = nsbfgs.NSQN(
            gtol=gtol, seed=seed, maxfun=300_000, random_search=random_search, recovery=False
        )
        result = solver.minimize(problem.value, problem.x0)
        outcomes.append((result.fun - problem.optimum, result.nfev))
    error, calls = np.mean(outcomes, axis=0)
    return error, round(calls)


@cache
def rows() -> list[Row]:
    """All four tables. They take about three minutes."""
    entries = [
        *((1, f"mgh-{name}", *rest) for name, *rest in SET_A),
        *((2, f"mgh-{name}-abs", *rest) for name, *rest in SET_B),
        *(
            (3, name, n, *printed)
            for name, row in SET_C.items()
            for n, printed in zip((10, 20, 50), row, strict=True)
        ),
        *((4, name, n, f - get(name, n).optimum, calls) for name, n, f, calls in SET_D),
    ]
    found = []
    for number, name, n, printed_error, printed_calls in entries:
        spread = (1 if name == "brown-2" else 10) if number == 3 else None
        error, calls = mean_outcome(get(name, n), RUNS[number], spread)
        found.append(Row(number, name, n, printed_error, error, printed_calls, calls))
    return found


@cache
def calls_without_random_search() -> list[int]:
    return [mean_outcome(get(f"mgh-{name}", n), 1, random_search=False)[1] for name, n, *_ in SET_A]


def nsqn() -> None:
    def summary(title: str, ratios: list[float], close: object) -> list[object]:
        spread = (f"{each(ratios):.2f}" for each in (min, np.median, max))
        return [title, len(ratios), close, *spread]

    lines = []
    for number in 1, 2, 3, 4:
        own = [row for row in rows() if row.table == number]
        ratios = [row.calls / row.printed_calls for row in own]
        lines.append(summary(f"Table {number}", ratios, sum(row.is_close for row in own)))
    ratios = list(np.divide(calls_without_random_search(), SET_A_WITHOUT_RANDOM_SEARCH))
    lines.insert(1, summary("Table 1, `random_search=False`", ratios, "-"))
    header = "", "rows", "close", "our calls / printed: least", "median", "most"
    table("NSQN", header, lines)


def nsqn_tables() -> None:
    def cells(row: Row) -> list[object]:
        errors = f"{row.printed_error:.1e}", f"{row.error:.1e}"
        close = "yes" if row.is_close else "no"
        return [row.name, row.n, *errors, row.printed_calls, row.calls, close]

    header = ["problem", "n", "printed error", "ours", "printed calls", "ours", "close"]
    first = zip(rows(), SET_A_WITHOUT_RANDOM_SEARCH, calls_without_random_search(), strict=False)
    table(
        "NSQN, Table 1",
        [*header, "printed calls without the random search", "ours"],
        ([*cells(row), printed, ours] for row, printed, ours in first),
    )
    for number in 2, 3, 4:
        table(f"NSQN, Table {number}", header, (cells(r) for r in rows() if r.table == number))
