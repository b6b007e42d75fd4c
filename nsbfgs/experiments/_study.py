"""Records arranged for comparison: by instance of a problem, and by variant of a method."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from nsbfgs.experiments._results_file import FAILURES, Record, identity
from nsbfgs.experiments._tables import variant
from nsbfgs.problems._problem import relative_gap


class Instance(NamedTuple):
    problem: str
    n: int
    p: float | None
    seed: int | None

    def __str__(self) -> str:
        known = [
            f"{name} = {value:.10g}"
            for name, value in list(self._asdict().items())[1:]
            if value is not None
        ]
        return ", ".join([self.problem, *known])

    def order(self) -> tuple[str, float, int, int]:
        return self.problem, -(self.p or 0), self.n, -1 if self.seed is None else self.seed


class Study:
    """Of two records of one run, the later counts. Without an optimum, the lowest f stands in."""

    def __init__(self, records: Iterable[Record], tolerance: float) -> None:
        unique = list({identity(record): record for record in records}.values())
        first = unique[0]["options"]
        #: The options that every run has, which the labels leave out.
        self.shared = {
            name: value
            for name, value in first.items()
            if all(record["options"].get(name) == value for record in unique)
        }
        runs: dict[Instance, dict[str, Record]] = defaultdict(dict)
        for record in sorted(unique, key=_variant_order):
            instance = Instance(*(record[name] for name in Instance._fields))
            runs[instance][variant(record, list(self.shared))] = record
        self.runs = {each: _with_gaps(runs[each]) for each in sorted(runs, key=Instance.order)}
        ordered = sorted(unique, key=_variant_order)
        #: For each variant's label, its method.
        self.variants = {variant(each, list(self.shared)): each["method"] for each in ordered}
        self.tolerance = tolerance
        self.some_optimum_unknown = any(
            each["gap"] is None and each["fun"] is not None for each in unique
        )

    def of_variant(self, label: str) -> list[Record]:
        return [runs[label] for runs in self.runs.values() if label in runs]

    def calls_to_solve(self, record: Record | None) -> float:
        """From the thinned history, so up to a tenth too many. Infinite if never solved."""
        if record is None or record["reason"] in FAILURES:
            return math.inf
        solved = (calls for calls, gap in gap_history(record) if gap <= self.tolerance)
        return max(1, next(solved, math.inf))


def gap_history(record: Record) -> list[tuple[int, float]]:
    """(calls, gap of the lowest f so far), up to the run's last call."""
    optimum = record.get("optimum")
    gaps = [(calls, relative_gap(f, optimum)) for calls, f in record.get("history", ())]
    gaps.append((record["nfev"], record["gap"]))
    return [(calls, gap) for calls, gap in gaps if calls is not None and gap is not None]


def _variant_order(record: Record) -> tuple[str, int, str]:
    label = variant(record)
    return record["method"], len(label), label  # so that maxcor=5 comes before maxcor=10


def _with_gaps(runs: dict[str, Record]) -> dict[str, Record]:
    """A run alone has nothing to be measured against."""
    values = [run["fun"] for run in runs.values() if run["fun"] is not None]
    if len(values) < 2:
        return runs
    return {
        label: run | {"optimum": min(values), "gap": relative_gap(run["fun"], min(values))}
        if run["gap"] is None
        else run
        for label, run in runs.items()
    }
