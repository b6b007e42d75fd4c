"""The file from which a run resumes. docs/long-runs.md describes its format."""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import time
import tokenize
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.base.system import replace_file
from nsbfgs.checkpoints import format_2
from nsbfgs.checkpoints.snapshot import Snapshot, pack, source_digest, unpack
from nsbfgs.checkpoints.summary import Summary
from nsbfgs.engine.method import Method
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search

FORMAT = 3
_KIND = "nsbfgs checkpoint"
#: Of the options that all methods share, these change the steps.
_STEERING = "seed", "eps", "finite_diff_rel_step"
#: Files from before these options must still match a run that does not use them.
_LATER_OPTIONS = "precondition", "gaptol"
#: These methods begin alike, so each goes on from a file of the others.
_AKIN = {"auto", "l-bfgs-b", "l-bfgs-b-ns"}
#: The entries of every format, up to any dot. No other is unpacked.
_ENTRIES = {
    *("best", "origin", "witness", "x0", "x", "hess_inv", "matrix", "sizes", "certificate"),
    *("plane", "constraints", "weights", "learnt", "progress", "history", "state"),
}
_DAMAGE = (
    *(OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError),
    *(MemoryError, OverflowError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class CheckpointError(ValueError):
    """A file that cannot serve as this run's checkpoint. It is left as it is."""


class Checkpoint:
    def __init__(self, options: RunOptions, method: Method, search: Search, jac: Any) -> None:
        self._name = options.checkpoint
        # The objective may change the working directory.
        self.path = Path(options.checkpoint or "").absolute()
        self._seconds = options.checkpoint_seconds
        digest = hashlib.sha256()
        box = search.box
        self._x0 = search.x0
        for part in search.x0, box.lower, box.upper, *(search.l1 or ()):
            digest.update(np.ascontiguousarray(part + 0.0, "<f8").tobytes())
        digest.update(b"" if search.pieces is None else b"pieces")
        shared = {field.name for field in dataclasses.fields(RunOptions)}
        shared |= {name for name in _LATER_OPTIONS if getattr(options, name, None) is None}
        own = sorted(
            (name, repr(each)) for name, each in vars(options).items() if name not in shared
        )
        steering = source_digest(), jac or None, *(getattr(options, name) for name in _STEERING)
        #: The method's name, by the format.
        self._names = {1: method.name} | dict.fromkeys((2, 3), method.key or method.name)
        self._identity = {
            "n": box.size,
            "problem": digest.hexdigest(),
            "layout": hashlib.sha256(repr(steering).encode()).hexdigest(),
        }
        self._settings = {
            "settings": hashlib.sha256(repr(own).encode()).hexdigest(),
            "tol": options.tol,
        }
        self._signature, self._tolerances = search.signature()
        self._written_at = time.monotonic()
        self._has_warned = False

    def read(self, search: Search) -> tuple[Summary, Snapshot | None] | None:
        """The summary, and the exact state if this run can take it up."""
        if not self.path.exists():
            if not os.access(self.path.parent, os.W_OK) or self.path.is_symlink():
                raise self.refusal("cannot be written")
            return None
        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                self._check(header)
                names = (name for name in archive.files if name.partition(".")[0] in _ENTRIES)
                arrays = {name: archive[name] for name in names}
            self._check_constraints(arrays.get("constraints", np.empty(0)))
            summary = Summary(header, arrays)
            if header["format"] == 2:
                format_2.complete(summary, unpack(arrays), search)
            settings = self._settings | {"method": self._names[header["format"]]}
            if any(header.get(name, each) != each for name, each in settings.items()):
                summary.has_succeeded = False  # tighter tolerances undo a verdict
                return summary, None
            is_exact = header.get("layout") == self._identity["layout"] and "state" in arrays
            return summary, unpack(arrays) if is_exact else None
        except CheckpointError:
            raise
        except _DAMAGE as error:
            raise self.refusal("is damaged, or is not a checkpoint of nsbfgs") from error

    def is_due(self) -> bool:
        return time.monotonic() - self._written_at >= self._seconds

    def write(self, entries: dict[str, Any], snapshot: Snapshot | None) -> None:
        """A kill at any moment leaves the old file or the new. A failure only warns."""
        arrays = dict(entries)
        header = arrays.pop("header") | self._identity | self._settings
        header |= {"kind": _KIND, "format": FORMAT, "method": self._names[FORMAT]}
        arrays["x0"] = self._x0
        if snapshot is not None:
            arrays |= pack(snapshot)
        if self._signature.size:
            arrays["constraints"] = self._signature
        target = self.path.resolve()
        partial = target.with_name(f".{target.name}.partial")
        try:
            with open(partial, "wb") as file:
                with contextlib.suppress(OSError):  # a private file stays private
                    shutil.copymode(target, partial)
                np.savez(file, header=json.dumps(header, default=np.generic.item), **arrays)
                file.flush()
                os.fsync(file.fileno())
            replace_file(partial, target)
            self._has_warned = False
        except OSError as error:
            self.warn(str(error))
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
            self._written_at = time.monotonic()

    def warn(self, cause: str) -> None:
        if not self._has_warned:
            message = f"checkpoint {self._name} could not be written ({cause}); the run goes on"
            warnings.warn(message, stacklevel=2)
        self._has_warned = True

    def note_inexact(self) -> None:
        warnings.warn(
            f"checkpoint {self._name} is of another release or of other options, so the run goes "
            "on from its best point and what it had learnt, and not step for step",
            stacklevel=2,
        )

    def refusal(self, fault: str) -> CheckpointError:
        return CheckpointError(f"checkpoint {self._name} {fault}; name another file")

    def _check(self, header: dict[str, Any]) -> None:
        if header["kind"] != _KIND:
            raise KeyError("kind")
        if header["format"] > FORMAT:
            raise self.refusal(f"has format {header['format']}, and this nsbfgs reads {FORMAT}")
        names = {header["method"], self._names[header["format"]]}
        if len(names) > 1 and not names <= _AKIN:
            raise self.refusal(f"is of the method {header['method']}")
        if any(header[name] != self._identity[name] for name in ("n", "problem")):
            raise self.refusal("is of another problem: its x0, its bounds or its l1 differ")

    def _check_constraints(self, saved: Vector) -> None:
        ours = self._signature
        if saved.shape != ours.shape or (abs(saved - ours) > self._tolerances).any():
            raise self.refusal("is of another problem: its constraints differ")


def saved_start(path: Any) -> Vector | None:
    """The x0 of the run in this file. What is wrong with a file is left for `read` to say."""
    with (
        contextlib.suppress(*_DAMAGE),
        open(Path(path), "rb") as file,
        np.lib.npyio.NpzFile(file) as archive,
    ):
        return archive["x0"]
    return None
