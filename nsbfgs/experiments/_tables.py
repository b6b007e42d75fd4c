"""Records as aligned text and as CSV."""

import csv
import json
from collections.abc import Sequence
from typing import Any

from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._results_file import Record

_FORMULA = "=", "+", "-", "@"


def variant(record: Record, hidden: Sequence[str] = ()) -> str:
    """The method with its options, such as "scipy maxcor=5"."""
    shown = (f"{name}={value}" for name, value in record["options"].items() if name not in hidden)
    return " ".join([record["method"], *shown])


def formatted(value: Any, style: str = "") -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else format(value, style)


def printable(text: str) -> str:
    """Control characters from a file are shown, not obeyed."""
    return text if text.isprintable() else ascii(text)[1:-1]


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Numbers to the right and words to the left."""
    table = [list(map(printable, row)) for row in rows]
    lines = [""] * (len(rows) + 1)
    for column in zip(header, *table, strict=True):
        width, numeric = (
            max(map(len, column)),
            all(cell[:1] in "-0123456789" for cell in column[1:]),
        )
        for index, cell in enumerate(column):
            lines[index] += (cell.rjust(width) if numeric else cell.ljust(width)) + "  "
    return "\n".join(line.rstrip() for line in lines)


def outcome_table(labels: Sequence[str], records: Sequence[Record]) -> str:
    header = (
        "method",
        "f",
        "gap",
        "calls",
        "objective s",
        "solver s",
        "stopped",
        "success",
        "certified",
    )
    rows = []
    for label, record in zip(labels, records, strict=True):
        seconds, in_objective = record["seconds"], record.get("objective_seconds")
        in_solver = None if seconds is None or in_objective is None else seconds - in_objective
        numbers = record["fun"], record["gap"], record["nfev"], in_objective, in_solver
        styles = ".12g", ".1e", "", ".3f", ".3f"
        verdicts = record["reason"], record.get("success"), record.get("certified")
        rows.append([label, *map(formatted, numbers, styles), *map(formatted, verdicts)])
    return aligned(header, rows)


def write_csv(records: Sequence[Record], path: PathLike) -> None:
    columns = list(
        dict.fromkeys(name for record in records for name in record if name != "history")
    )
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(record.get(name)) for name in columns] for record in records)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, dict | list):
        return json.dumps(value)
    if isinstance(value, str) and (
        value[:1] in ("\t", "\r", "\n") or value.lstrip().startswith(_FORMULA)
    ):
        return "'" + value
    return value
