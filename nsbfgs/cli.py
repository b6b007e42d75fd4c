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
from typing import Any, NoReturn

from nsbfgs import __version__, experiments, problems
from nsbfgs.experiments import _plots, _user_problem
from nsbfgs.experiments._blame import described
from nsbfgs.experiments._grid import PRESETS
from nsbfgs.experiments._measure import NAMES
from nsbfgs.experiments._progress import ProgressBar
from nsbfgs.experiments._results_file import has_failed, is_feasible
from nsbfgs.experiments._study import Instance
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
    given = _parser().parse_args(arguments)
    try:
        return int(given.command(given))
    except KeyboardInterrupt as interrupt:
        resumes = given.command is _sweep or getattr(given, "checkpoint", None)
        _say("interrupted" + ("; the same command resumes" if resumes else ""))
        return 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # as from `nsbfgs report ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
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
    if record["global_gap"] is not None and record["global_gap"] > record["gap"]:
        print(f"This is the gap in its basin. To the global minimum: {record['global_gap']:.1e}.")


def _compare(given: argparse.Namespace) -> int:
    if given.plot is not None:
        _plots.check_target(given.plot)
    problem = _user_problem.load(given.problem, given.n, given.p, given.seed)
    methods = {} if given.method is None else {"methods": given.method}
    try:
        comparison = experiments.compare(
            problem, options=_options(given, maxcor=given.maxcor), progress=True, **methods
        )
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
    outputs = {"csv": given.csv, "plots": given.plots}
    print(experiments.report(given.files, tolerance=given.tolerance, notify=_say, **outputs))
    return 0


def _options(given: argparse.Namespace, **more: Any) -> dict[str, Any]:
    flags = {"maxfun": given.maxfun, "maxtime": given.maxtime, **more}
    return dict(given.option) | {name: value for name, value in flags.items() if value is not None}


def _whole(text: str) -> int:
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(text) if text.isdecimal() else int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    with contextlib.suppress(ValueError):
        return name, float(value)
    with contextlib.suppress(ValueError, RecursionError):
        return name, json.loads(value.lower())
    return name, value


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message}")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nsbfgs", description="Minimize nonsmooth functions under bounds.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{solve,compare,sweep,report}")
    known = f"Methods: {', '.join(NAMES)}. Problems: {', '.join(problems.names())}."

    def command(action: Any, purpose: str, epilog: str | None = known) -> Any:
        name = action.__name__.lstrip("_")
        added = commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
        )
        added.set_defaults(command=action)
        return added

    solve = command(_solve, "run one method on one problem")
    _add_run_arguments(solve, lists=False)
    solve.add_argument("--method", default="auto")
    solve.add_argument("--save-x", metavar="FILE", help="write the best point there")
    solve.add_argument("--checkpoint", metavar="FILE", help="save the run there, or resume it")
    solve.add_argument("--json", action="store_true", help="print the record of a results file")

    compare = command(_compare, "run our methods beside SciPy's L-BFGS-B or SLSQP")
    _add_run_arguments(compare, lists=False)
    compare.add_argument("--method", nargs="+", action="extend")
    compare.add_argument("--plot", metavar="FILE", help="draw the gap against the calls")

    sweep = command(_sweep, "run a grid of experiments, or resume one")
    _add_run_arguments(sweep, lists=True)
    sweep.add_argument("--method", nargs="+", action="extend")
    sweep.add_argument("--preset", choices=PRESETS, help="a ready-made grid")
    sweep.add_argument("--out", metavar="FILE", help="the results file, to which runs are added")
    sweep.add_argument("--retry-failed", action="store_true", help="run again those that failed")
    where = sweep.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=_whole, help="local processes (default 1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")

    report = command(_report, "tabulate and plot results files", None)
    report.add_argument("files", nargs="+")
    report.add_argument("--csv", metavar="FILE")
    report.add_argument("--plots", metavar="FOLDER")
    report.add_argument(
        "--tolerance", type=float, default=1e-6, help="the gap that counts as solved"
    )
    return parser


def _add_run_arguments(parser: argparse.ArgumentParser, lists: bool) -> None:
    each: dict[str, Any] = {"nargs": "+", "action": "extend"} if lists else {}
    named = "a name below, module:function or file.py:function"
    parser.add_argument("problem", help=named, **({"nargs": "*"} if lists else {}))  # type: ignore[arg-type]
    parser.add_argument("--n", type=_whole, help="the number of variables", **each)
    parser.add_argument("--p", type=float, help="the exponent of rosenbrock-p", **each)
    parser.add_argument("--maxcor", type=_whole, help="the pairs that are kept", **each)
    parser.add_argument("--seed", type=_whole, help="gives a random start", **each)
    parser.add_argument("--maxfun", type=_whole, help="the most calls in a run")
    parser.add_argument("--maxtime", type=float, help="the most seconds in a run")
    parser.add_argument(
        "--option", type=_setting, action="append", default=[], metavar="NAME=VALUE",
        help="any other option of the method; may be repeated",
    )  # fmt: skip
