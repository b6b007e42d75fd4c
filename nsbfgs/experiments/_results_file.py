"""Results files: JSON Lines, a record for each run. See docs/results-format.md."""

import codecs
import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from nsbfgs.experiments._environment import PathLike, require_writable

Record: TypeAlias = dict[str, Any]
Notify: TypeAlias = Callable[[str], None]

FORMAT = 1
FAILURES = "error", "crashed", "timeout"
_OPENING = b'{"format": '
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
    **dict.fromkeys(("global_gap", "optimum", "objective_seconds"), _NUMBER),
    **dict.fromkeys(("success", "certified"), bool),
    "history": list,
}


class ResultsFileError(ValueError):
    """A file that is not a results file, is damaged, is too new, or has another writer."""


class _DamagedLineError(Exception):
    pass


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def identity(record: Record) -> str:
    """The same for two records of the same run."""
    p = None if record["p"] is None else float(record["p"])
    fields = [record[name] for name in ("problem", "n", "method", "options", "seed")]
    return json.dumps([p, *fields], sort_keys=True)


def read_results(paths: PathLike | Iterable[PathLike], notify: Notify = warn) -> list[Record]:
    """The records of one file or several. Each damaged line is skipped, and `notify` is told."""
    records = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        with open(path, "rb") as raw:
            encoding = _encoding(raw.read(4))
        found, notices = [], []
        with open(path, encoding=encoding, errors="replace") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    found += _parse(line, path, number)
                except _DamagedLineError as damage:
                    notices.append(f"{damage}; skipped")
        if notices and not found:
            raise ResultsFileError(f"not an nsbfgs results file: {notices[0].rpartition(';')[0]}")
        for notice in notices:
            notify(notice)
        records += found
    return records


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = tuple(byte == 0 for byte in head)  # ASCII in UTF-16 without a mark
    unmarked: dict[tuple[bool, ...], str] = {
        (False, True) * 2: "utf-16-le",
        (True, False) * 2: "utf-16-be",
    }
    return unmarked.get(zeros, "utf-8")


def _parse(line: str, path: PathLike, number: int) -> list[Record]:
    """The record on the line, or nothing if it is blank."""
    text = line.strip().lstrip("\ufeff")
    if not text:
        return []
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        raise _DamagedLineError(f"{path}, line {number} is not valid JSON") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is int and version > FORMAT:
        raise ResultsFileError(
            f"{path}, line {number} has format {version}, newer than this nsbfgs reads ({FORMAT})"
        )
    for name in ("n", "seed") if version == FORMAT else ():  # pandas writes 4 as 4.0
        if isinstance(record.get(name), float) and record[name].is_integer():
            record[name] = int(record[name])
    if fault := "format" if version != FORMAT else _faulty_field(record):
        raise _DamagedLineError(f"{path}, line {number} has no valid field {fault!r}")
    return [record]


def _faulty_field(record: Record) -> str | None:
    for name, kind in (_REQUIRED | _OPTIONAL).items():
        if name not in record and name in _OPTIONAL:
            continue
        value = record.get(name, ...)
        if not isinstance(value, kind) or (isinstance(value, int | float) and not _is_real(value)):
            return name
    for entry in record.get("history", ()):
        if not (isinstance(entry, list) and len(entry) == 2 and all(map(_is_real, entry))):
            return "history"
    return None


def _is_real(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


class ResultsWriter:
    """The one writer of a file. It checks all that is there before it changes anything."""

    def __init__(self, path: PathLike, notify: Notify) -> None:
        require_writable("out", path)
        if Path(path).exists() and not Path(path).is_file():
            raise ResultsFileError(f"out: {path} is not a regular file")
        self.path = path
        #: The hashes of the identities that the file held when it was opened.
        self._present: set[bytes] = set()
        self._file: IO[bytes] = open(path, "a+b")  # noqa: SIM115
        try:
            self._lock()
            self._resume(notify)
        except BaseException:
            self._file.close()
            raise

    def __contains__(self, record: Record) -> bool:
        return _digest(record) in self._present

    def append(self, record: Record) -> None:
        self._file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
        self._file.flush()

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())

    def _lock(self) -> None:
        import fcntl

        try:  # the system releases this lock when the process dies, however it dies
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ResultsFileError(f"another sweep is writing {self.path}") from None

    def _resume(self, notify: Notify) -> None:
        self._file.seek(0)
        if _encoding(self._file.read(4)) != "utf-8":
            raise ResultsFileError(f"{self.path} is not in UTF-8; save it as that to add to it")
        line = b"\n"
        for number, start, line in self._lines():
            try:
                records = _parse(line.decode(errors="replace"), self.path, number)
            except _DamagedLineError as damage:
                written = line.rstrip(b"\0")  # a power cut can leave zeros
                ours = _OPENING.startswith(written[: len(_OPENING)]) and (written or self._present)
                if line.endswith(b"\n") or not ours or _is_whole(written):
                    raise ResultsFileError(f"{damage}; the file is left as it is") from None
                self._file.truncate(start)
                notify(f"{self.path}, line {number} was cut short, and is dropped")
                return
            self._present.update(map(_digest, records))
        if not line.endswith(b"\n"):
            self._file.write(b"\n")
            self._file.flush()

    def _lines(self) -> Iterator[tuple[int, int, bytes]]:
        start = self._file.seek(0)
        for number, line in enumerate(self._file, 1):
            yield number, start, line
            start += len(line)


def _is_whole(line: bytes) -> bool:
    """Whether it begins with a complete value, and so was edited rather than cut short."""
    try:
        json.JSONDecoder().raw_decode(line.decode(errors="replace"))
    except (ValueError, RecursionError):
        return False
    return True


def _digest(record: Record) -> bytes:
    return hashlib.blake2b(identity(record).encode(), digest_size=16).digest()
