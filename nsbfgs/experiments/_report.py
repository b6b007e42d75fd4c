"""Tables, CSV and plots from results files."""

import contextlib
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from nsbfgs.base.validation import count, number
from nsbfgs.experiments import _latex, _plots
from nsbfgs.experiments._environment import PathLike, require_package, require_writable
from nsbfgs.experiments._outputs import require_replaceable
from nsbfgs.experiments._results_file import (
    Notify,
    Record,
    ResultsFileError,
    each_record,
    has_failed,
    is_feasible,
    is_in_local_basin,
    warn,
)
from nsbfgs.experiments._study import SOLVED, Study, basin_note, median_of
from nsbfgs.experiments._tables import CsvTable, aligned, formatted, outcome_table, printable

#: A success is false if the gap, or the violation at an infeasible point, is above this.
_FALSE_SUCCESS = 1e-4


def report(
    paths: PathLike | Iterable[PathLike],
    *,
    csv: PathLike | None = None,
    latex: PathLike | None = None,
    plots: PathLike | None = None,
    format: str = "png",
    n: int | Iterable[int] | None = None,
    tolerance: float = SOLVED,
    notify: Notify = warn,
) -> str:
    """Make tables, CSV, LaTeX and plots from results files.

    Parameters
    ----------
    paths : path or iterable of paths
        The results files. Of two records of one run, the later counts.
    csv : path, optional
        A file for every record, less its history. It may not be a results file.
    latex : path, optional
        A file for LaTeX tables: one for each problem and method, with n down and p across.
    plots : path, optional
        A folder for the plots. It is made if need be.
    format : {"png", "pdf", "svg"}, default "png"
        That of the plots.
    n : int or iterable of int, optional
        The sizes at which to plot the convergence, and the cost against p. By default the largest.
    tolerance : float, default 1e-6
        A run is solved once its gap is at most this.
    notify : callable, optional
        Gets a message for each damaged line, which is skipped. By default it is a warning.

    Returns
    -------
    str
        A table for each instance of a problem, and a summary.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     out = pathlib.Path(folder, "runs.jsonl")
    ...     _ = nsbfgs.experiments.sweep("maxq", n=2, out=out)
    ...     nsbfgs.experiments.report(out).splitlines()[0]
    'maxq, n = 2'
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    tolerance = number(0)("tolerance", tolerance)
    sizes = [] if n is None else list(n) if isinstance(n, Iterable) else [n]
    sizes = [count(1)("n", each) for each in sizes]
    for file in files:
        in_use: dict[str, PathLike | None] = {"one of the results files": file}
        if csv is not None:
            require_replaceable("csv", csv, in_use)
        if latex is not None:
            require_replaceable("latex", latex, in_use | {"the CSV file": csv})
    if format not in _plots.FORMATS:
        raise ValueError(f"format must be png, pdf or svg, not {format!r}")
    if plots is not None:
        require_package("matplotlib")
        require_writable("plots", plots, folder=True)
    elif sizes or format != "png":
        raise ValueError(f"{'n' if sizes else 'format'} is for plots; name a folder for them too")

    with contextlib.ExitStack() as stack:
        records = each_record(files, notify, histories=plots is not None)
        if csv is not None:
            table = CsvTable(stack.enter_context(tempfile.TemporaryFile()))
            records = table.collect(records)
        study = Study(records, tolerance, histories=plots is not None)
        if not study.runs:
            raise ResultsFileError(f"there are no runs in {', '.join(map(str, files))}")
        if absent := set(sizes) - {instance.n for instance in study.runs}:
            raise ValueError(f"n: there is no run with n = {min(absent)}")
        if csv is not None:
            table.write(csv)
    if latex is not None:
        Path(latex).write_text(_latex.tables(study), "utf-8")
    if plots is not None:
        Path(plots).mkdir(parents=True, exist_ok=True)
        _plots.study(study, Path(plots), format, sizes)
    tables = [_instance_table(str(instance), runs) for instance, runs in study.runs.items()]
    return "\n\n".join([*tables, _summary(study)])


def _instance_table(title: str, runs: dict[str, Record]) -> str:
    failures = [
        printable(f"{label}: {run.get('message')}")
        for label, run in runs.items()
        if has_failed(run)
    ]
    table, note = outcome_table(list(runs), list(runs.values())), basin_note(runs.values())
    return "\n".join(filter(None, [printable(title), table, note, *failures]))


def _is_false_success(run: Record) -> bool:
    error = run["gap"] if is_feasible(run) else run["maxcv"]
    return bool(run["success"]) and (error or 0) > _FALSE_SUCCESS


def _summary(study: Study) -> str:
    rows = []
    for label in study.variants:
        runs = study.of_variant(label, study.runs)
        counts = (
            len(runs),
            sum(map(study.is_solved, runs)),
            sum(map(_is_false_success, runs)),
            sum(map(has_failed, runs)),
        )
        medians = (
            formatted(median_of("gap", runs), ".1e"),
            formatted(median_of("nfev", runs), ".0f"),
            formatted(median_of("seconds", runs), ".3f"),
        )
        rows.append([label, *map(str, counts), *medians])
    header = "method", "runs", "solved", "false successes", "failed", "gap", "calls", "seconds"
    every = [run for runs in study.runs.values() for run in runs.values()]
    shared = "".join(f" Every run has {name}={value}." for name, value in study.shared.items())
    if not all(map(is_feasible, every)):
        shared += (
            f" An infeasible run has no gap; its success is false if maxcv > {_FALSE_SUCCESS:g}."
        )
    if local := sum(map(is_in_local_basin, every)):
        shared += (
            f" Each gap is to the minimum of the run's own basin, which for {local} of "
            f"{len(every)} runs is not the global one."
        )
    if study.some_optimum_unknown:
        shared += " Where the optimum is unknown, gaps are to the lowest f of two or more runs."
    return (
        f"Summary\n{aligned(header, rows)}\n"
        f"Solved: gap <= {study.tolerance:g}. False success: success with gap > "
        f"{_FALSE_SUCCESS:g}. Gap, calls and seconds are medians.{printable(shared)}"
    )
