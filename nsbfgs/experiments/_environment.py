"""Check, before any run starts, that what it needs is there."""

import importlib.util
import os
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_EXTRAS = {"scipy": "experiments", "matplotlib": "experiments", "distributed": "cluster"}


def require_package(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ModuleNotFoundError(
            f"this needs {package}; in the nsbfgs checkout, "
            f"run: pip install '.[{_EXTRAS[package]}]'"
        )


def require_writable(name: str, path: PathLike, folder: bool = False) -> None:
    """A file needs a parent that exists. A folder may need its parents made."""
    target = Path(path).absolute()
    if target.exists():
        usable, nearest = target.is_dir() == folder, target
    else:
        nearest = next(each for each in target.parents if not folder or each.exists())
        usable = nearest.is_dir()
    if not (usable and os.access(nearest, os.W_OK)):
        raise OSError(f"{name}: cannot write the {'folder' if folder else 'file'} {path}")
