"""The entries of a checkpoint that every release reads. docs/long-runs.md describes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsbfgs.base.operators import DenseInverse, InverseHessian, LimitedInverse
from nsbfgs.base.point import NO_GRADIENT, Point, norm
from nsbfgs.base.result import Certificate, Stage
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.past import Past, WarmStart

_SCALARS = "nit", "nfev", "njev", "seconds", "kinked", "noise", "may_be_convex"


def encode(past: Past) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the header, and the arrays."""
    header = {name: getattr(past, name) for name in _SCALARS} | {"stages": past.stages}
    arrays = {"x": past.start.x, "history": np.reshape(past.history, (-1, 4))}
    if past.scaling is not None:
        arrays["sizes"] = past.scaling
    point, operator = ("x", "f", "g", "call"), past.hess_inv
    for name, value, parts in (
        ("best", past.best, point),
        ("origin", past.origin, point),
        ("witness", past.witness, point),
        ("certificate", past.certificate, ("points", "weights", "radius", "norm")),
        ("plane", past.plane, Plane._fields),
        ("hess_inv", isinstance(operator, LimitedInverse) and operator, ("sk", "yk", "initial")),
    ):
        arrays |= {f"{name}.{part}": getattr(value, part) for part in parts if value}
    if isinstance(operator, DenseInverse):
        arrays["hess_inv.dense"] = operator.todense()
    return header, arrays


def decode(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Past:
    def group(name: str) -> dict[str, Any]:
        return {
            key.removeprefix(f"{name}."): value if value.ndim else value.item()
            for key, value in arrays.items()
            if key.startswith(f"{name}.")
        }

    def point(parts: dict[str, Any]) -> Point:
        g = parts["g"] if parts["g"].size else NO_GRADIENT
        return Point(parts["x"], parts["f"], g, norm(g) if g.size else 0.0, parts["call"])

    def operator(parts: dict[str, Any]) -> InverseHessian | None:
        if "dense" in parts:
            return DenseInverse(parts["dense"])
        return LimitedInverse(**parts) if parts else None

    best, hess_inv = point(group("best")), operator(group("hess_inv"))
    if best.x.shape != (header["n"],) or arrays["x"].shape != best.x.shape:
        raise ValueError("the points have the wrong shape")
    # Format 1 holds the descent that was under way. If that was a restart, the best point serves.
    start = WarmStart(best.x, hess_inv, group("learnt"))
    if header["format"] == 1 and header["attempt"] == 0:
        matrix = hess_inv if header["matrix_is_hess_inv"] else operator(group("matrix"))
        start = start._replace(x=arrays["x"], matrix=matrix)
    certificate, plane = group("certificate"), group("plane")
    return Past(
        start,
        origin=point(group("origin")),
        scaling=arrays.get("sizes"),
        best=best,
        witness=point(group("witness") or group("origin")),
        hess_inv=hess_inv,
        certificate=Certificate(**certificate) if certificate else None,
        plane=Plane(**plane) if plane else None,
        stages=tuple(Stage(**each) for each in header["stages"]),
        history=[(int(a), int(b), f, t) for a, b, f, t in arrays["history"].tolist()],
        **{name: header[name] for name in _SCALARS if name in header},
    )
