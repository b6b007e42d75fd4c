"""Run a grid of experiments on an executor, and append each result to a file as it comes."""

import contextlib
import itertools
import os
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from nsbfgs.base import validation
from nsbfgs.experiments import _cluster
from nsbfgs.experiments._cell import Cell
from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._grid import PRESETS, Grid
from nsbfgs.experiments._results_file import Notify, Record, ResultsWriter, has_failed, warn
from nsbfgs.experiments._worker import PULSE, run_isolated, stop_children

#: Enough to keep a large cluster busy, and few enough that memory does not grow with the grid.
_IN_FLIGHT = 256


@dataclass
class SweepSummary:
    """The counts of a sweep.

    Parameters
    ----------
    total : int
        The runs in the grid.
    present : int
        Those that the file held, and that were not made again.
    ran : int
        Those that were made now.
    failed : int
        Those of `ran` that failed.
    failed_before : int
        Those of `present` that had failed.

    Examples
    --------
    >>> summary = nsbfgs.experiments.SweepSummary(total=8, present=5, ran=3)
    >>> summary.failed + summary.failed_before
    0
    """

    total: int = 0
    present: int = 0
    ran: int = 0
    failed: int = 0
    failed_before: int = 0


def sweep(
    problem: str | Iterable[str] | None = None,
    *,
    out: PathLike,
    n: Any = None,
    p: Any = None,
    maxcor: Any = None,
    method: str | Iterable[str] | None = None,
    seed: Any = None,
    options: Mapping[str, Any] | None = None,
    preset: str | None = None,
    retry_failed: bool = False,
    jobs: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    progress: Callable[[SweepSummary], None] | None = None,
    notify: Notify = warn,
) -> SweepSummary:
    """Run each combination of problem, n, p, maxcor, method and seed that `out` does not yet hold.

    Each of those axes is a value or a list. An axis or an option is left out where it does not
    apply. A grid may have up to a million runs.

    Parameters
    ----------
    problem : str or iterable of str
        Names as in `solve`. Only a preset can do without.
    out : path
        The results file, to which each run is added as it ends.
    n : int or iterable of int, optional
        The numbers of variables.
    p : float or iterable of float, optional
        The exponents of "rosenbrock-p", or the argument p of a function that builds a problem.
    maxcor : int or iterable of int, optional
        The numbers of pairs that a limited-memory method keeps.
    method : str or iterable of str, default "auto"
        Names as in `solve`.
    seed : int or iterable of int, optional
        Each gives a random start.
    options : mapping, optional
        Each method gets those that it has. `checkpoint` is refused.
    preset : {"thesis"}, optional
        A ready-made grid. An axis that is given replaces the preset's.
    retry_failed : bool, default False
        Make again the runs that `out` holds as failures.
    jobs : int, optional
        The local processes, by default 1. With `executor` or `scheduler`, the most runs in
        flight, by default 256.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to send the runs.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `executor`.
    progress : callable, optional
        Gets the `SweepSummary` at the start and after each run.
    notify : callable, optional
        Gets a message about failed runs or a torn line. By default it is a warning.

    Returns
    -------
    SweepSummary

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nsbfgs.experiments.sweep("maxq", n=[2, 3], out=pathlib.Path(folder, "runs.jsonl"))
    SweepSummary(total=2, present=0, ran=2, failed=0, failed_before=0)
    """
    axes = {} if preset is None else PRESETS[validation.one_of(*PRESETS)("preset", preset)]
    given = {"problem": problem, "n": n, "p": p, "maxcor": maxcor, "method": method, "seed": seed}
    grid = Grid(axes | {name: axis for name, axis in given.items() if axis is not None}, options)
    jobs = validation.optional(validation.count(1))("jobs", jobs)
    if executor is not None and scheduler is not None:
        raise ValueError("give executor or scheduler, not both")
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask client, "
            f"not {validation.brief(executor)}"
        )
    local = executor is None and scheduler is None
    in_flight = 2 * (jobs or 1) if local else jobs or _IN_FLIGHT
    owner, summary = uuid.uuid4().hex, SweepSummary(total=len(grid))
    wanted = (None, True) if validation.flag("retry_failed", retry_failed) else (None,)

    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            executor = stack.enter_context(_cluster.connect(scheduler))
        _cluster.check_client(executor)
        writer = stack.enter_context(contextlib.closing(ResultsWriter(out, notify)))
        if executor is None:
            executor = stack.enter_context(futures.ThreadPoolExecutor(jobs or 1))
        stack.callback(stop_children, owner)
        executor = stack.enter_context(_cluster.supervised(executor, owner))
        for cell in grid:
            if (failed := writer.failed(cell._asdict())) not in wanted:
                summary.present += 1
                summary.failed_before += bool(failed)
        if summary.failed_before:
            notify(
                f"of the runs that {out} holds, {summary.failed_before} failed; "
                "--retry-failed (retry_failed=True) runs them again"
            )
        missing = (cell for cell in grid if writer.failed(cell._asdict()) in wanted)
        records = stack.enter_context(contextlib.closing(_run(missing, executor, in_flight, owner)))
        if progress is not None:
            progress(summary)
        for record in records:
            writer.append(record)
            summary.ran += 1
            if has_failed(record):
                summary.failed += 1
                if summary.failed == 1:
                    notify(f"a run of {record['problem']} failed: {record['message']}")
            if progress is not None:
                progress(summary)
    return summary


def _run(
    cells: Iterator[Cell], executor: futures.Executor, in_flight: int, owner: str
) -> Generator[Record, None, None]:
    """Yield the records as they finish, with a bounded number of cells submitted."""
    pending: dict[futures.Future[Record], Cell] = {}
    try:
        while True:
            for cell in itertools.islice(cells, in_flight - len(pending)):
                pending[executor.submit(run_isolated, cell, owner, os.getcwd())] = cell
            if not pending:
                return
            # On Windows, Ctrl-C does not end a wait.
            finished = futures.wait(pending, PULSE, futures.FIRST_COMPLETED).done
            done = [each for each in pending if each in finished]  # in the grid's order
            for future in sorted(done, key=lambda each: each.cancelled() or bool(each.exception())):
                cell, error = pending.pop(future), future.exception()
                # Dask gives up on a task that keeps taking its worker down. Any other exception
                # is the executor's own, and the cell is left to be run again.
                killed = type(error).__name__ == "KilledWorker"
                yield cell.failure("crashed", str(error)) if killed else future.result()
    finally:
        for future in pending:
            future.cancel()
