"""Results files: JSON Lines, a record for each run. See docs/results-format.md."""

import functools
import hashlib
import io
import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from nsbfgs.base.system import forget_lock, lock_file
from nsbfgs.experiments._environment import PathLike, encoding_of, require_writable

Record: TypeAlias = dict[str, Any]
Notify: TypeAlias = Callable[[str], None]

FORMAT = 1
#: Second names of methods, which files may hold.
ALIASES = {"l-bfgs-b": "l-bfgs-b-ns"}
#: Lists and dictionaries may nest this deep. Much deeper, and Python cannot print or compare them.
DEEPEST = 32
#: Two minima within this gap of each other are one, computed with different rounding.
SAME_MINIMUM = 1e-10
#: The fields that hold a list.
HISTORIES = "history_seconds", "history"
_FAILURES = "error", "crashed", "timeout", "infeasible"
_WHOLE_FIELDS = "format", "n", "seed", "nit", "nfev"
_OPENING = b'{"format": '
_A_RECORD = re.compile(r'[{,]\s*"format"\s*:\s*\d')
#: A sound history that ends a line, as we write it. To match it is far quicker than to parse it.
_PAIR = r"\[[1-9][0-9]{0,17}, -?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+|)(?:e-[0-9]+|)\]"
_HISTORY_KEY, _HISTORY = ', "history": [', re.compile(rf"{_PAIR}(?:, {_PAIR})*\]\}}")
_NUMBER = int, float, type(None)
_REQUIRED: dict[str, Any] = {
    "version": str,
    "problem": str,
    "n": int,
    "p": _NUMBER,
    "method": str,
    "options": dict,
    "seed": (int, type(None)),
    "reason": str,
    **dict.fromkeys(("fun", "gap", "nit", "nfev", "seconds"), _NUMBER),
}
_OPTIONAL: dict[str, Any] = {
    **dict.fromkeys(("global_gap", "optimum", "objective_seconds", "maxcv"), _NUMBER),
    **dict.fromkeys(("success", "certified"), bool),
    "feasible": (bool, *_NUMBER),  # pandas makes numbers of a column with gaps
    **dict.fromkeys(HISTORIES, list),
}
_FIELDS = _REQUIRED | _OPTIONAL


class ResultsFileError(ValueError):
    """A file that is not a results file, is damaged, is too new, or cannot be locked.

    Examples
    --------
    >>> issubclass(nsbfgs.experiments.ResultsFileError, ValueError)
    True
    """


class _DamagedLineError(Exception):
    pass


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def has_failed(record: Record) -> bool:
    """Whether the run gave no answer. One that stopped short of the minimum has not failed."""
    return record["reason"] in _FAILURES or record["fun"] is None


def is_feasible(record: Record) -> bool:
    return record.get("feasible") in (None, True)


def is_in_local_basin(record: Record) -> bool:
    """Whether its gap is to a minimum that lies above the global one."""
    gap, global_gap = record["gap"], record.get("global_gap")
    return gap is not None and global_gap is not None and global_gap - gap > SAME_MINIMUM


def one_name(method: str) -> str:
    return ALIASES.get(method.lower(), method.lower())


def plain(value: Any) -> Any:
    """JSON has one kind of number, so 200.0 is 200. An option that is null is not given."""
    if isinstance(value, dict):
        return {name: plain(each) for name, each in sorted(value.items()) if each is not None}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_shallow(value: Any, levels: int = DEEPEST) -> bool:
    if not isinstance(value, dict | list | tuple):
        return True
    inside = value.values() if isinstance(value, dict) else value
    return levels > 0 and all(is_shallow(each, levels - 1) for each in inside)


def read_results(paths: PathLike | Iterable[PathLike], notify: Notify = warn) -> list[Record]:
    """Read results files. docs/results-format.md describes the fields.

    Parameters
    ----------
    paths : path or iterable of paths
        One file or several.
    notify : callable, optional
        Gets a message for each damaged line, which is skipped. By default it is a warning.

    Returns
    -------
    list of dict
        A record for each line, in order. A run that was made again appears again.

    Raises
    ------
    ResultsFileError
        If a file is not a results file, or has a newer format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     out = pathlib.Path(folder, "runs.jsonl")
    ...     _ = nsbfgs.experiments.sweep("maxq", n=[2, 3], out=out)
    ...     [record["n"] for record in nsbfgs.experiments.read_results(out)]
    [2, 3]
    """
    return list(each_record([paths] if isinstance(paths, str | os.PathLike) else paths, notify))


def each_record(
    paths: Iterable[PathLike], notify: Notify, histories: bool = True
) -> Iterator[Record]:
    """One record at a time. Without `histories`, those are checked, but may be left out."""
    for path in paths:
        found, notices = False, []
        with _opened(path) as lines:
            for number, line in enumerate(lines, 1):
                try:
                    for record in _parse(line, path, number, histories):
                        found = True
                        yield record
                except _DamagedLineError as damage:
                    notices.append(str(damage))
        if notices and not found:
            raise ResultsFileError(f"not an nsbfgs results file: {notices[0]}")
        for notice in notices:
            notify(f"{notice}; skipped")


def holds_results(path: PathLike) -> bool:
    """Whether any line looks like a record, of any format, and whether damaged or not."""
    with _opened(path) as lines:
        return any(_A_RECORD.search(line) for line in lines)


def _opened(path: PathLike) -> IO[str]:
    raw = open(path, "rb")  # noqa: SIM115 (once only, as it may be a pipe)
    return io.TextIOWrapper(raw, encoding_of(raw.peek(4)[:4]), errors="replace")


def _parse(line: str, path: PathLike, number: int, history: bool) -> list[Record]:
    """The record on the line, or nothing if it is blank."""
    text = line.strip().lstrip("\ufeff")
    if not text:
        return []
    if not history:
        head, _, tail = text.rpartition(_HISTORY_KEY)
        text = head + ', "history": []}' if head and _HISTORY.fullmatch(tail) else text
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        raise _DamagedLineError(f"{path}, line {number} is not valid JSON") from None
    if not isinstance(record, dict):
        record = {}
    for name in _WHOLE_FIELDS:  # pandas writes 4 as 4.0
        if type(record.get(name)) is float:
            record[name] = plain(record[name])
    version = record.get("format")
    if type(version) is int and version > FORMAT:
        raise ResultsFileError(
            f"{path}, line {number} has format {version}, newer than this nsbfgs reads ({FORMAT})"
        )
    if fault := "format" if version != FORMAT else _faulty_field(record):
        raise _DamagedLineError(f"{path}, line {number} has no valid field {fault!r}")
    brackets = text.count("[") + text.count("{") - len(record.get("history", ()))
    if brackets > DEEPEST and not is_shallow(record):  # counting is much the quicker
        raise _DamagedLineError(f"{path}, line {number} is nested more than {DEEPEST} deep")
    return [record]


def _faulty_field(record: Record) -> str | None:
    name, numeric = _check_types(tuple(record), tuple(map(type, record.values())))
    if name is not None:
        return name
    try:
        for name in numeric:
            if not math.isfinite(record[name]):
                return name
        name = "history_seconds"
        if not all(map(math.isfinite, record.get(name, ()))):
            return name
        name, history = "history", record.get("history", ())
        numbers = itertools.chain.from_iterable(history)
        sound = set(map(len, history)) <= {2} and all(map(math.isfinite, numbers))
        return None if sound else name
    except (TypeError, OverflowError):
        return name


@functools.lru_cache(256)  # a file has few layouts
def _check_types(names: tuple[str, ...], types: tuple[type, ...]) -> tuple[str | None, list[str]]:
    """The first field that is missing or of a wrong type, and the fields that hold numbers."""
    found = dict(zip(names, types, strict=True))
    for name, kind in _FIELDS.items():
        if not issubclass(found[name], kind) if name in found else name in _REQUIRED:
            return name, []
    return None, [name for name in _FIELDS if found.get(name) in (int, float)]


class ResultsWriter:
    """The one writer of a file. It checks all that is there before it changes anything."""

    def __init__(self, path: PathLike, notify: Notify) -> None:
        require_writable("out", path)
        if Path(path).exists() and not Path(path).is_file():
            raise ResultsFileError(f"out: {path} is not a regular file")
        self.path = path
        #: For the hash of each run that the file held when it was opened, whether it failed.
        self._present: dict[bytes, bool] = {}
        self._file: IO[bytes] = open(path, "a+b")  # noqa: SIM115
        try:
            self._lock()
            self._resume(notify)
        except BaseException:
            forget_lock(self._file.fileno())
            self._file.close()
            raise

    def failed(self, run: Record) -> bool | None:
        """Whether the last record of this run is of a failure. None if there is no record."""
        return self._present.get(_digest(run)) if self._present else None

    def append(self, record: Record) -> None:
        self._file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
        self._file.flush()

    def close(self) -> None:
        with self._file:
            forget_lock(self._file.fileno())
            os.fsync(self._file.fileno())

    def _lock(self) -> None:
        try:  # the system releases this lock when the process dies, however it dies
            lock_file(self._file.fileno())
        except BlockingIOError:
            raise ResultsFileError(f"another sweep is writing {self.path}") from None
        except OSError as error:
            raise ResultsFileError(
                f"out: cannot lock {self.path} ({error.strerror}); "
                "put it on a file system that has locks, such as a local disk"
            ) from None

    def _resume(self, notify: Notify) -> None:
        self._file.seek(0)
        if encoding_of(self._file.read(4)) != "utf-8":
            raise ResultsFileError(f"{self.path} is not in UTF-8; save it as that to add to it")
        line = b"\n"
        for number, start, line in self._lines():
            try:
                records = _parse(line.decode(errors="replace"), self.path, number, False)
            except _DamagedLineError as damage:
                written = line.rstrip(b"\0")  # a power cut can leave zeros
                ours = _OPENING.startswith(written[: len(_OPENING)]) and (written or self._present)
                if line.endswith((b"\n", b"\r")) or not ours or _is_whole(written):
                    raise ResultsFileError(f"{damage}; the file is left as it is") from None
                self._file.truncate(start)
                notify(f"{self.path}, line {number} was cut short, and is dropped")
                return
            self._present.update((_digest(each), has_failed(each)) for each in records)
        if not line.endswith(b"\n"):
            self._file.write(b"\n")
            self._file.flush()

    def _lines(self) -> Iterator[tuple[int, int, bytes]]:
        start = self._file.seek(0)
        for number, line in enumerate(self._split(), 1):
            yield number, start, line
            start += len(line)

    def _split(self) -> Iterator[bytes]:
        """A carriage return ends a line too."""
        return (line for piece in self._file for line in piece.splitlines(keepends=True))


def _is_whole(line: bytes) -> bool:
    """Whether it begins with a complete value, and so was edited rather than cut short."""
    try:
        json.JSONDecoder().raw_decode(line.decode(errors="replace"))
    except (ValueError, RecursionError):
        return False
    return True


def _digest(run: Record) -> bytes:
    """The same for two records of the same run, however they are spelt."""
    fields = [run[name] for name in ("problem", "n", "p", "options", "seed")]
    identity = json.dumps([one_name(run["method"]), *plain(fields)])
    return hashlib.blake2b(identity.encode(), digest_size=16).digest()
