"""Records arranged for comparison: by instance of a problem, and by variant of a method."""

import itertools
import json
import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nsbfgs.experiments._results_file import (
    SAME_MINIMUM,
    Record,
    has_failed,
    is_feasible,
    is_in_local_basin,
    one_name,
    plain,
)
from nsbfgs.problems._problem import relative_gap

#: By default, a run is solved at this gap.
SOLVED = 1e-6
_KEPT = (
    "fun", "gap", "global_gap", "optimum", "maxcv", "feasible",
    "nfev", "seconds", "objective_seconds", "success", "certified",
)  # fmt: skip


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

    def __init__(self, records: Iterable[Record], tolerance: float, histories: bool = True) -> None:
        runs: dict[Instance, dict[tuple[str, str], Record]] = defaultdict(dict)
        spellings: dict[tuple[str, str], tuple[str, str]] = {}
        for record in records:
            spelling = record["method"], repr(record["options"])
            if spelling not in spellings:
                spellings[spelling] = one_name(spelling[0]), json.dumps(plain(record["options"]))
            instance = Instance(record["problem"], record["n"], record["p"], record["seed"])
            runs[instance][spellings[spelling]] = _slim(record, histories)
        options = {variant: json.loads(variant[1]) for variant in spellings.values()}
        #: The options that every run has, which the labels leave out.
        self.shared = {
            name: value
            for name, value in next(iter(options.values()), {}).items()
            if all(each.get(name) == value for each in options.values())
        }
        labels = {each: _label(each[0], options[each], self.shared) for each in options}

        def order(variant: tuple[str, str]) -> tuple[str, int, str]:
            return variant[0], len(labels[variant]), labels[variant]  # maxcor=5 before maxcor=10

        #: For each variant's label, its method.
        self.variants = {labels[each]: each[0] for each in sorted(labels, key=order)}
        self.tolerance, self.some_optimum_unknown = tolerance, False
        self.runs: dict[Instance, dict[str, Record]] = {}
        for instance in sorted(runs, key=Instance.order):
            found = runs.pop(instance)
            variants = sorted(found, key=order)
            ordered = [found[each] for each in variants]
            if any(each["gap"] is None and _has_answer(each) for each in ordered):
                self.some_optimum_unknown = True
                if sum(map(_has_answer, ordered)) > 1:  # a run alone has nothing to be measured by
                    ordered = against_the_lowest(ordered)
            self.runs[instance] = dict(zip(map(labels.__getitem__, variants), ordered, strict=True))

    def by_problem(self) -> dict[str, list[Instance]]:
        groups = itertools.groupby(self.runs, lambda instance: instance.problem)
        return {problem: list(instances) for problem, instances in groups}

    def of_variant(self, label: str, instances: Iterable[Instance]) -> list[Record]:
        return [self.runs[each][label] for each in instances if label in self.runs[each]]

    def is_solved(self, record: Record) -> bool:
        return _is_within(self.tolerance, record)


class Cost(NamedTuple):
    calls: float
    seconds: float


def cost_to(tolerance: float, record: Record | None) -> Cost | None:
    """Up to the first entry of the history with that gap. It is infinite if there is none.

    None if the run was not made, or if there is nothing to measure it by.
    """
    if record is None or (record["gap"] is None and _has_answer(record) and not has_failed(record)):
        return None
    history = gap_history(record) if _is_within(tolerance, record) else ()
    for entry, (calls, gap) in enumerate(history):
        if gap <= tolerance:
            times = record.get("history_seconds", ())
            if entry < len(times):
                return Cost(max(calls, 1), times[entry])
            share = calls / (record["nfev"] or 1)  # older records have only the whole run's
            return Cost(max(calls, 1), share * (record["seconds"] or math.nan))
    return Cost(math.inf, math.inf)


def _is_within(tolerance: float, record: Record) -> bool:
    return record["gap"] is not None and record["gap"] <= tolerance and not has_failed(record)


def gap_history(record: Record) -> list[tuple[int, float]]:
    """(calls, gap of the lowest feasible f so far), up to the run's last call."""
    optimum, gaps = record.get("optimum"), []
    if optimum is not None:
        calls, values = np.reshape(record.get("history", ()), (-1, 2)).astype(float).T
        with np.errstate(over="ignore"):
            relative = (values - optimum) / (1 + abs(optimum))
        gaps = list(zip(calls.tolist(), relative.tolist(), strict=True))
    if record["nfev"] is not None and record["gap"] is not None:
        gaps.append((record["nfev"], record["gap"]))
    return gaps


def basin_note(records: Iterable[Record]) -> str:
    """For runs on one instance: what a reader must know if a gap is to a local minimum."""
    measured = [each for each in records if None not in (each["gap"], each.get("optimum"))]
    if not any(map(is_in_local_basin, measured)):
        return ""
    optima = [each["optimum"] for each in measured]
    if max(optima) - min(optima) > SAME_MINIMUM * (1 + abs(min(optima))):
        return "These runs ended in different basins, and each gap is to its own basin's minimum."
    return "The gap is to the minimum of the basin reached, which is not the global one."


def median_of(name: str, records: Iterable[Record]) -> float | None:
    values = [each[name] for each in records if each[name] is not None]
    return statistics.median(values) if values else None


def against_the_lowest(records: list[Record]) -> list[Record]:
    """Where a gap is missing, the lowest feasible f of these runs stands in for the optimum."""
    lowest = min((each["fun"] for each in records if _has_answer(each)), default=None)

    def measured(run: Record) -> Record:
        f = run["fun"] if _has_answer(run) else None
        return run | {"optimum": lowest, "gap": relative_gap(f, lowest)}

    return [measured(run) if run["gap"] is None else run for run in records]


def _has_answer(record: Record) -> bool:
    return record["fun"] is not None and is_feasible(record)


def _label(method: str, options: Record, hidden: Record) -> str:
    """The method with its options, such as "scipy maxcor=5"."""
    shown = (f"{name}={value}" for name, value in options.items() if name not in hidden)
    return " ".join([method, *shown])


def _slim(record: Record, with_history: bool) -> Record:
    """What a report needs of a record, in a tenth of the memory."""
    slim = {name: record.get(name) for name in _KEPT}
    slim["reason"] = sys.intern(record["reason"])
    if not is_feasible(record):
        slim["gap"] = None
    if has_failed(record):
        slim["message"] = record.get("message")
    if with_history:
        numbers = itertools.chain.from_iterable(record.get("history", ()))
        slim["history"] = np.fromiter(numbers, float)
        slim["history_seconds"] = np.array(record.get("history_seconds", ()), float)
    return slim
