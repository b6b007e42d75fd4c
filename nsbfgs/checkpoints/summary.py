"""The entries of a checkpoint that every release reads. docs/long-runs.md describes them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsbfgs.base.operators import DenseInverse, InverseHessian, LimitedInverse
from nsbfgs.base.point import NO_GRADIENT, Point, norm
from nsbfgs.base.result import Certificate, Reason, Stage
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.search import Search, WarmStart
from nsbfgs.engine.verdict import Evidence

_POINT = "x", "f", "g", "call"


def summarize(search: Search, witness: Point, learnt: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays, and under "header" what goes into JSON."""
    landscape = search.landscape
    budget = search.budget
    evidence = search.evidence()
    entries = {f"learnt.{name}": each for name, each in {**search.learnt, **learnt}.items()}
    entries["header"] = {
        **{name: getattr(budget, name) for name in ("nit", "nfev", "njev", "seconds")},
        **{name: getattr(landscape, name) for name in ("kinked", "is_sum", "noise")},
        "may_be_convex": search.cuts.may_be_convex,
        "stages": search.stages(),
        "evidence": evidence._replace(certificate=None)._asdict(),
    }
    entries["x"] = search.best.x
    entries["progress"] = np.transpose([search.progress.calls, search.progress.values])
    if search.pieces is not None and (weights := search.piece_weights()) is not None:
        entries["weights"] = weights
    if landscape.scaling is not None:
        entries["sizes"] = landscape.scaling
    operator = search.model.inverse() if search.model else None
    for name, value, parts in (
        ("best", search.best, _POINT),
        ("origin", landscape.origin if landscape.origin.f > -math.inf else search.best, _POINT),
        ("witness", witness, _POINT),
        ("certificate", evidence.certificate, ("points", "weights", "radius", "norm")),
        ("plane", search.cuts.plane, ("constant", "slope", "calls", "weights")),
        ("hess_inv", isinstance(operator, LimitedInverse) and operator, ("sk", "yk", "initial")),
    ):
        entries |= {f"{name}.{part}": getattr(value, part) for part in parts if value}
    if isinstance(operator, DenseInverse):
        entries["hess_inv.dense"] = operator.todense()
    return entries


class Summary:
    """As it is read from a file of any format."""

    def __init__(self, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        self._header = header
        self._arrays = arrays
        self.best = self._point("best")
        if self.best.x.shape != (header["n"],) or arrays["x"].shape != self.best.x.shape:
            raise ValueError("the points have the wrong shape")
        #: The point that sets the scales, and a call by which the objective is known again.
        self.origin = self._point("origin")
        self.witness = self._point("witness" if "witness.x" in arrays else "origin")
        self.history = [(int(a), int(b), f, t) for a, b, f, t in arrays["history"].tolist()]
        self.learnt = self._group("learnt")
        self.plane = Plane(**parts) if (parts := self._group("plane")) else None
        self._stages = [Stage(**each) for each in header["stages"]]
        self._hess_inv = self._operator("hess_inv")
        self._start = WarmStart(self.best.x, self._hess_inv)
        # Format 1 holds the descent under way. If that was a restart, the best point serves.
        if header["format"] == 1 and header["attempt"] == 0:
            matrix = self._hess_inv if header["matrix_is_hess_inv"] else self._operator("matrix")
            self._start = WarmStart(arrays["x"], matrix)
        certificate = Certificate(**parts) if (parts := self._group("certificate")) else None
        self.evidence = Evidence(**header.get("evidence", {}))._replace(certificate=certificate)
        #: Whether the run had succeeded. Before format 3, only a certificate shows that.
        self.has_succeeded: bool = header.get("has_succeeded", certificate is not None)
        self.stop = Reason.PROVED if header.get("is_proved") else None

    def hand_over(self, search: Search) -> None:
        """To a new search, for want of the exact state."""
        header = self._header
        landscape = search.landscape
        search.warm_start = self._start
        search.ended_stages = self._stages
        search.learnt = self.learnt
        for call, f in self._arrays.get("progress", ()):
            search.progress.mark(float(call), float(f))
        if search.pieces is not None:
            search.pieces.take_up(self._arrays.get("weights"), self._header["nfev"])
        self.catch_up(search)
        if isinstance(search, ConstrainedSearch):
            search.take_up(self.learnt)
            if not self.has_succeeded:
                return  # what follows was seen with another penalty
        search.begin_at(self.origin)
        if self._hess_inv is not None:
            search.offer_matrix(self._hess_inv)
        if header["kinked"]:
            landscape.note_kink(header.get("is_sum", False))
        if header["noise"]:
            landscape.note_noise(header["noise"], self.best.f)
        if "sizes" in self._arrays:
            landscape.note_scaling(self._arrays["sizes"])
        search.cuts.plane = self.plane
        search.cuts.may_be_convex = header.get("may_be_convex", True)
        if self.has_succeeded:
            search.findings.note(self.best.f, **self.evidence._asdict())
            if self.evidence.certificate is not None:
                search.findings.certify(search.best, self.evidence.certificate)

    def catch_up(self, search: Search) -> None:
        """Give it the counts, and the best point if that is lower than its own."""
        for name in "nit", "nfev", "njev":
            setattr(search.budget, name, self._header[name])
        search.budget.started -= self._header["seconds"]
        search.take_over(self.best)

    def _group(self, name: str) -> dict[str, Any]:
        return {
            key.removeprefix(f"{name}."): value if value.ndim else value.item()
            for key, value in self._arrays.items()
            if key.startswith(f"{name}.")
        }

    def _point(self, name: str) -> Point:
        x, f, g, call = map(self._group(name).__getitem__, _POINT)
        return Point(x, f, g, norm(g), call) if g.size else Point(x, f, NO_GRADIENT, 0.0, call)

    def _operator(self, name: str) -> InverseHessian | None:
        parts = self._group(name)
        if "dense" in parts:
            return DenseInverse(parts["dense"])
        return LimitedInverse(**parts) if parts else None
