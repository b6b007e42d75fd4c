"""Records as aligned text and as CSV."""

import csv
import itertools
import json
import math
import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._results_file import HISTORIES, Record, is_feasible, is_in_local_basin
from nsbfgs.experiments._study import cost_to

_NEVER = "never"
_NUMERIC = {"", *"-0123456789"}
_FORMULA = "=", "+", "-", "@"


def formatted(value: Any, style: str = "") -> str:
    if value is None:
        return "-"
    return "yes" if value is True else "no" if value is False else format(value, style)


def printable(text: str) -> str:
    """Control characters from a file are shown, not obeyed."""
    return text if text.isprintable() else ascii(text)[1:-1]


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Numbers to the right and words to the left."""
    if not "".join(itertools.chain.from_iterable(rows)).isprintable():
        rows = [list(map(printable, row)) for row in rows]
    fields = []
    for column in zip(header, *rows, strict=True):
        numeric = {cell[:1] for cell in column[1:] if cell != _NEVER} <= _NUMERIC
        fields.append(f"%{'' if numeric else '-'}{max(map(len, column))}s")
    line = "  ".join(fields)
    return "\n".join([(line % tuple(row)).rstrip() for row in (header, *rows)])


def outcome_table(
    labels: Sequence[str], records: Sequence[Record], tolerance: float | None = None
) -> str:
    """With a tolerance, it also has the cost of reaching that."""

    def column(name: str, style: str = "") -> list[str]:
        return [formatted(record.get(name), style) for record in records]

    columns = {"method": list(labels), "f": column("fun", ".12g"), "gap": column("gap", ".1e")}
    columns["calls"] = column("nfev")
    times = [(record["seconds"], record.get("objective_seconds")) for record in records]
    if any(whole is not None and part is None for whole, part in times):  # as after a resume
        columns["seconds"] = column("seconds", ".3f")
    else:
        columns["objective s"] = column("objective_seconds", ".3f")
        columns["solver s"] = [
            "-" if whole is None else f"{whole - part:.3f}" for whole, part in times
        ]
    columns["stopped"] = column("reason")
    columns |= {name: column(name) for name in ("success", "certified")}
    if any(record.get("maxcv") for record in records):
        columns["maxcv"] = column("maxcv", ".1e")
        columns["feasible"] = [
            formatted(None if each.get("maxcv") is None else is_feasible(each)) for each in records
        ]
    if any(map(is_in_local_basin, records)):
        columns["global gap"] = column("global_gap", ".1e")
    if tolerance is not None:
        costs = [cost_to(tolerance, record) for record in records]
        for name, style in ("calls", ".0f"), ("seconds", ".4f"):
            values = (cost and getattr(cost, name) for cost in costs)
            columns[f"{name} to {tolerance:g}"] = [
                _NEVER if value == math.inf else formatted(value, style) for value in values
            ]
    return aligned(list(columns), list(zip(*columns.values(), strict=True)))


class CsvTable:
    """The columns are known only after the last record, so the rows wait in a scratch file."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch, self._count = scratch, 0
        self._columns: Record = {}

    def collect(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            row = {name: _inert(value) for name, value in record.items() if name not in HISTORIES}
            pickle.dump(row, self._scratch)
            self._columns |= row
            self._count += 1
            yield record

    def write(self, path: PathLike) -> None:
        self._scratch.seek(0)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(map(_inert, self._columns))
            for _ in range(self._count):
                writer.writerow(map(pickle.load(self._scratch).get, self._columns))


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, dict | list):
        return json.dumps(value)
    if isinstance(value, str) and (
        value[:1] in ("\t", "\r", "\n") or value.lstrip().startswith(_FORMULA)
    ):
        return "'" + value
    return value
