"""The `nsbfgs` command. Each subcommand calls the function of its name in `experiments`."""

import argparse
import contextlib
import io
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from nsbfgs import experiments
from nsbfgs._arguments import make_parser
from nsbfgs.base.system import is_closed_pipe
from nsbfgs.experiments import _plots, _user_problem
from nsbfgs.experiments._blame import described
from nsbfgs.experiments._progress import ProgressBar
from nsbfgs.experiments._results_file import has_failed, is_feasible
from nsbfgs.experiments._study import Instance, basin_note
from nsbfgs.experiments._tables import outcome_table, printable


class _Terminated(KeyboardInterrupt):
    """A batch system sends SIGTERM before it kills a job."""


@contextlib.contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """So that the checkpoint and the best point are saved, as they are on Ctrl-C."""
    process = os.getpid()

    def interrupt(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if os.getpid() != process:  # a forked worker
            signal.raise_signal(number)
        raise _Terminated

    is_ours = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    may_handle = is_ours and threading.current_thread() is threading.main_thread()
    if may_handle:
        signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if may_handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 1 if a run failed, 2 for bad input, 130 on Ctrl-C, 143 on SIGTERM."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        given = make_parser().parse_args(arguments)
    except argparse.ArgumentTypeError as error:
        _say(f"error: {error}")
        sys.exit(2)
    commands = {"solve": _solve, "compare": _compare, "sweep": _sweep, "report": _report}
    try:
        status = int(commands[given.command](given))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt as interrupt:
        resumes = given.command == "sweep" or getattr(given, "checkpoint", None)
        _say("interrupted" + ("; the same command resumes" if resumes else ""))
        return 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if is_closed_pipe(error):  # as from `nsbfgs report ... | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        _say(f"error: {error}")
        return 1 if isinstance(error, ConnectionError) else 2


def _say(message: str) -> None:
    print("nsbfgs:", printable(" ".join(message.splitlines())), file=sys.stderr)


def _solve(given: argparse.Namespace) -> int:
    run = given.problem, given.n, given.p, given.method, given.seed
    options = _options(given, maxcor=given.maxcor, checkpoint=given.checkpoint)
    try:
        output = contextlib.redirect_stdout(sys.stderr if given.json else sys.stdout)
        with _sigterm_as_interrupt(), output:
            record = experiments.solve(
                *run, options, save_x=given.save_x, progress=True, notify=_say
            )
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "record"):
            _show(interrupt.record, given.json)
        raise
    _show(record, given.json)
    return has_failed(record) or not is_feasible(record)


def _show(record: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(record, allow_nan=False))
        return
    print(Instance(*(record[name] for name in Instance._fields)))
    print(outcome_table([record["ran"]], [record]), record["message"], sep="\n")
    if note := basin_note([record]):
        print(note)


def _compare(given: argparse.Namespace) -> int:
    if given.plot is not None:
        _plots.check_target(given.plot)
    problem = _user_problem.load(given.problem, given.n, given.p, given.seed)
    settings = {"tolerance": given.tolerance, "options": _options(given, maxcor=given.maxcor)}
    settings |= {} if given.method is None else {"methods": given.method}
    try:
        comparison = experiments.compare(problem, progress=True, **settings)
    except BaseException as error:
        if not hasattr(error, "comparison"):
            raise
        print(error.comparison)
        if isinstance(error, KeyboardInterrupt):
            raise
        _say(f"error: {described(error)}")
        return 1
    print(Instance(problem.name, problem.n, problem.p, given.seed), comparison, sep="\n")
    if given.plot is not None:
        comparison.plot(given.plot)
    return any(map(has_failed, comparison.records.values()))


def _sweep(given: argparse.Namespace) -> int:
    names = "out", "n", "p", "maxcor", "method", "seed", "preset", "jobs", "scheduler"
    settings = {name: getattr(given, name) for name in names}
    if given.out is None:
        if given.preset is None:
            raise ValueError("--out is required, unless there is a --preset")
        settings["out"] = f"{given.preset}.jsonl"
    summary = experiments.sweep(
        given.problem or None,
        options=_options(given),
        retry_failed=given.retry_failed,
        progress=ProgressBar(),
        notify=_say,
        **settings,
    )
    print(
        f"{settings['out']}: {summary.ran} runs added, of which {summary.failed} failed; "
        f"{summary.present} were there already"
        + (f", of which {summary.failed_before} failed" if summary.failed_before else "")
    )
    return summary.failed + summary.failed_before > 0


def _report(given: argparse.Namespace) -> int:
    names = "csv", "latex", "plots", "format", "n", "tolerance"
    settings = {name: getattr(given, name) for name in names}
    print(experiments.report(given.files, notify=_say, **settings))
    return 0


def _options(given: argparse.Namespace, **more: Any) -> dict[str, Any]:
    flags = {"maxfun": given.maxfun, "maxtime": given.maxtime, **more}
    return dict(given.option or ()) | {key: each for key, each in flags.items() if each is not None}
