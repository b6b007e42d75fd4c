"""The exact state of a run in a checkpoint. It is a cache, which only the same source can read."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsbfgs._native import VERSION
from nsbfgs.base.point import Vector

#: The packages whose classes a snapshot holds.
_SOLVER = "base matrices engine checks descent phases l1 constraints methods"


class Call(NamedTuple):
    """What the objective gave, and a checksum of the x that it was given."""

    checksum: int
    f: float
    g: Vector


class Snapshot(NamedTuple):
    """The state between two iterations, from `freeze`, and the calls since."""

    tree: Any
    arrays: list[Any]
    calls: list[Call]


@functools.cache
def source_digest() -> str:
    digest = hashlib.sha256(VERSION.encode())
    root = Path(__file__).parents[1]
    for package in _SOLVER.split():
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def pack(snapshot: Snapshot) -> dict[str, Any]:
    """As two strings of bytes, since an entry for each small array would make a write slow."""
    arrays = [*snapshot.arrays, *(call.g for call in snapshot.calls)]
    layouts = [(each.dtype.str, each.shape, "F" if each.flags.fnc else "C") for each in arrays]
    calls = [(call.checksum, call.f) for call in snapshot.calls]
    text = json.dumps({"tree": snapshot.tree, "arrays": layouts, "calls": calls})
    numbers = np.concatenate([each.ravel("A").view(np.uint8) for each in arrays])
    return {"state": np.frombuffer(text.encode(), np.uint8), "state.numbers": numbers}


def unpack(entries: Mapping[str, Any]) -> Snapshot:
    state = json.loads(entries["state"].tobytes())
    arrays = []
    offset = 0
    for kind, shape, order in state["arrays"]:
        flat = np.frombuffer(entries["state.numbers"], kind, int(np.prod(shape)), offset)
        arrays.append(flat.reshape(shape, order=order).copy("K"))
        offset += flat.nbytes
    first = len(arrays) - len(state["calls"])
    calls = [Call(k, f, g) for (k, f), g in zip(state["calls"], arrays[first:], strict=True)]
    return Snapshot(state["tree"], arrays[:first], calls)
