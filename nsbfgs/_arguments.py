"""The flags of the `nsbfgs` command, and its help."""

import argparse
import contextlib
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

from nsbfgs import __version__, problems
from nsbfgs.experiments._compare import BUDGET, OUR_METHODS
from nsbfgs.experiments._grid import PRESETS
from nsbfgs.experiments._measure import NAMES
from nsbfgs.experiments._plots import FORMATS
from nsbfgs.experiments._study import SOLVED
from nsbfgs.methods.auto import Auto

_RANGE = re.compile(r"(\d+)-(\d+)")
_HELP_WIDTH = 78


class Values:
    """What was given for a flag that takes several, in which a long range takes no room."""

    def __init__(self, groups: Iterable[Iterable[Any]]) -> None:
        self._groups = list(groups)

    def __iter__(self) -> Iterator[Any]:
        return (value for group in self._groups for value in group)


class _Gather(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest) or ()
        setattr(namespace, self.dest, Values([earlier, *values]))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise argparse.ArgumentTypeError(message)


def _whole(text: str) -> int:
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(text) if text.isdecimal() else int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number{_hint(text)}")


def _real(text: str) -> float:
    with contextlib.suppress(ValueError):
        return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number{_hint(text)}")


def _hint(text: str) -> str:
    if "," in text:
        return "; write numbers as 1000 and 1.5. Only sweep takes lists, as in --p 1,1.5"
    if re.search(r"\d(-|:|\.\.)\d", text):
        return "; only sweep takes ranges, of whole numbers, as in --seed 0-9"
    return ""


def _several(read: Callable[[str], Any]) -> Callable[[str], Values]:
    """Reads "1,1.5", and for whole numbers "0-9"."""

    def group(text: str) -> Iterable[Any]:
        ends = _RANGE.fullmatch(text)
        if ends is None or read is not _whole:
            return [read(text)]
        if int(ends[1]) > int(ends[2]):
            raise argparse.ArgumentTypeError(f"the range {text!r} must begin with its lower end")
        return range(int(ends[1]), int(ends[2]) + 1)

    def values(text: str) -> Values:
        if re.search(r",0\d", text):
            raise argparse.ArgumentTypeError(
                f"a comma separates values, so {text!r} is unclear; write numbers as 1000 and 1.05"
            )
        return Values(group(part.strip()) for part in text.removesuffix(",").split(","))

    return values


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    with contextlib.suppress(ValueError):
        return name, float(value)
    with contextlib.suppress(ValueError, RecursionError):
        return name, json.loads(value.lower())
    return name, value


def _flag(parser: Any, example: str, purpose: str, default: object, **settings: Any) -> None:
    """`example` is the flag as it would be typed."""
    text = f"{purpose} (default: {default}; example: {example})"
    parser.add_argument(example.split()[0], help=text, **settings)


def _axis(read: Callable[[str], Any]) -> dict[str, Any]:
    return {"type": _several(read), "nargs": "+", "action": _Gather}


def make_parser() -> argparse.ArgumentParser:
    """Its `parse_args` raises ArgumentTypeError for bad input."""
    parser = _Parser(
        prog="nsbfgs",
        description="Minimize nonsmooth functions under bounds.",
        epilog="Try `nsbfgs solve rosenbrock-p --p 1`, or `nsbfgs solve --help`.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(
        required=True, dest="command", metavar="{solve,compare,sweep,report}"
    )
    known = f"Methods: {', '.join(NAMES)}.", f"Problems: {', '.join(problems.names())}."

    def command(example: str, purpose: str, *notes: str) -> argparse.ArgumentParser:
        paragraphs = (textwrap.fill(each, _HELP_WIDTH, break_on_hyphens=False) for each in notes)
        sentence = purpose[0].upper() + purpose[1:]
        return commands.add_parser(
            example.split()[0],
            help=purpose,
            description=f"{sentence}. For example:\n\n  nsbfgs {example}",
            epilog="\n\n".join(paragraphs),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    lists = "Write several values as `1 1.5` or `1,1.5`, and a range of whole numbers as `0-9`."
    _solve(command("solve rosenbrock-p --n 100 --p 1", "run one method on one problem", *known))
    purpose = "run our methods beside SciPy's L-BFGS-B or SLSQP"
    _compare(command("compare rosenbrock-p --n 100 --p 1", purpose, *known))
    example = "sweep rosenbrock-p --n 10 --p 1,1.5 --seed 0-2 --out runs.jsonl"
    _sweep(command(example, "run every combination into a results file, or resume", lists, *known))
    _report(command("report runs.jsonl --plots plots", "tabulate and plot results files"))
    return parser


def _solve(parser: argparse.ArgumentParser) -> None:
    _run_flags(parser, Auto.maxfun)
    parser.set_defaults(method="auto")
    _flag(parser, "--method bfgs", "one of the methods below", "auto", metavar="NAME")
    _flag(parser, "--save-x x.txt", "write the best point as text", "none", metavar="FILE")
    purpose = "save the run there, or resume it from there"
    _flag(parser, "--checkpoint run.npz", purpose, "none", metavar="FILE")
    _flag(parser, "--json", "print the run as a line of JSON", "a table", action="store_true")


def _compare(parser: argparse.ArgumentParser) -> None:
    _run_flags(parser, BUDGET)
    purpose, ours = "the methods to run beside SciPy's", " ".join(OUR_METHODS)
    _flag(parser, "--method auto lmbm", purpose, ours, metavar="NAME", **_axis(str))
    purpose = "draw the gap against the calls, as PNG, PDF or SVG"
    _flag(parser, "--plot gap.png", purpose, "none", metavar="FILE")
    _tolerance_flag(parser)


def _sweep(parser: argparse.ArgumentParser) -> None:
    _run_flags(parser, f"{Auto.maxfun}, or SciPy's own for its methods", lists=True)
    _flag(parser, "--method auto scipy", "the methods", "auto", metavar="NAME", **_axis(str))
    purpose = "a ready-made grid: thesis is the experiment of Henao's thesis"
    _flag(parser, "--preset thesis", purpose, "none", choices=PRESETS)
    purpose = "the results file, to which runs are added; needed without a preset"
    _flag(parser, "--out runs.jsonl", purpose, "PRESET.jsonl", metavar="FILE")
    purpose = "make again the runs that the file holds as failures"
    _flag(parser, "--retry-failed", purpose, "keep them", action="store_true")
    where = parser.add_mutually_exclusive_group()
    _flag(where, "--jobs 4", "how many runs to make at a time", 1, type=_whole)
    purpose = "send the runs to this Dask scheduler"
    _flag(where, "--scheduler tcp://127.0.0.1:8786", purpose, "run here", metavar="ADDRESS")


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", help="results files, as sweep writes them")
    _flag(parser, "--csv runs.csv", "also write a row for each run", "none", metavar="FILE")
    purpose = "also write LaTeX tables, with n down and p across"
    _flag(parser, "--latex tables.tex", purpose, "none", metavar="FILE")
    _flag(parser, "--plots plots", "also draw plots there", "none", metavar="FOLDER")
    parser.set_defaults(format="png")
    _flag(parser, "--format pdf", "the format of the plots", "png", choices=FORMATS)
    purpose = "the sizes at which to plot the convergence, and the cost against p"
    _flag(parser, "--n 100,1000", purpose, "the largest", type=_several(_whole))
    _tolerance_flag(parser)


def _tolerance_flag(parser: argparse.ArgumentParser) -> None:
    purpose = "the gap, (f - f*) / (1 + |f*|), at which a run counts as solved"
    parser.set_defaults(tolerance=SOLVED)
    _flag(parser, "--tolerance 1e-8", purpose, SOLVED, type=_real, metavar="GAP")


def _run_flags(parser: argparse.ArgumentParser, maxfun: object, lists: bool = False) -> None:
    def of(read: Callable[[str], Any]) -> dict[str, Any]:
        return _axis(read) if lists else {"type": read}

    named = "one of the problems below, or your own as file.py:function or module:function"
    parser.add_argument("problem", help=named, nargs="*" if lists else None)
    _flag(parser, "--n 1e4", "the number of variables", "the problem's own", **of(_whole))
    purpose = "the exponent of rosenbrock-p, which is smooth at 2 and has kinks at 1"
    _flag(parser, "--p 1.5", purpose, "the problem's own", **of(_real))
    purpose = "how many steps L-BFGS remembers"
    _flag(parser, "--maxcor 5", purpose, "the method's own, usually 10", **of(_whole))
    purpose = "start from a random point, drawn with this seed"
    _flag(parser, "--seed 3", purpose, "the problem's usual start", **of(_whole))
    _flag(parser, "--maxfun 2000", "the most calls of the objective in a run", maxfun, type=_whole)
    _flag(parser, "--maxtime 60", "the most seconds in a run", "no limit", type=_real)
    _flag(
        parser, "--option ftarget=0.01", "any other option of the method; may be repeated", "none",
        type=_setting, action="append", metavar="NAME=VALUE",
    )  # fmt: skip
