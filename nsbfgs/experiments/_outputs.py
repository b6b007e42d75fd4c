"""Keep an output from destroying a file that cannot be made again."""

import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.base.system import replace_file
from nsbfgs.experiments._environment import PathLike, require_writable
from nsbfgs.experiments._results_file import Notify, holds_results


def require_replaceable(name: str, path: PathLike, in_use: Mapping[str, PathLike | None]) -> None:
    """`in_use` describes the other files of the command."""
    require_writable(name, path)
    target = Path(path)
    kind = next((key for key, other in in_use.items() if other and _same(target, other)), None)
    if kind := kind or _precious(target):
        raise ValueError(f"{name}: {path} is {kind}; name another file")


def _same(one: Path, other: PathLike) -> bool:
    if one.exists() and Path(other).exists():
        return one.samefile(other)
    return one.resolve() == Path(other).resolve()


def _precious(path: Path) -> str | None:
    if not path.is_file():
        return None
    if path.resolve().suffix.lower() == ".py":
        return "a Python file"
    if zipfile.is_zipfile(path):
        return "a checkpoint or another archive"
    return "a results file" if holds_results(path) else None


def save_point(x: Vector, path: PathLike, may_replace: bool, notify: Notify) -> None:
    target = Path(path)
    if not may_replace and target.is_file() and target.stat().st_size:
        target = target.with_name(f"{target.stem}.unfinished{target.suffix}")
        notify(f"{path} is kept, as this run did not finish; its best point is in {target}")
    if not (target.is_file() and os.access(target.resolve().parent, os.W_OK)):
        np.savetxt(target, x)
        return
    target = target.resolve()
    partial = target.with_name(f".partial-{os.getpid()}-{target.name}")
    try:  # a full disk must leave the old point
        np.savetxt(partial, x)
        shutil.copymode(target, partial)
        replace_file(partial, target)
    finally:
        partial.unlink(missing_ok=True)
