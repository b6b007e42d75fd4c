"""Completes the summary of a checkpoint of format 2, from its snapshot.

Such a file does not say whether its run had ended, and its snapshot may be 200 calls older than
that end. So evidence that is not in the snapshot is found again, from the cut and the calls since.
"""

import math
from typing import Any

import numpy as np

from nsbfgs.base.point import dot, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.checkpoints.snapshot import Snapshot
from nsbfgs.checkpoints.summary import Summary
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.engine.findings import CLEARLY_LOWER
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.search import Search
from nsbfgs.engine.verdict import Evidence
from nsbfgs.matrices.program import QuadraticProgram

#: The first fields of its `Evidence`, and the place of the fault.
_SIGNS = "_ stationary smooth_minimum _ repeated settled published_test penalty_agrees kkt_point"
_FAULT = 10
#: Where it holds what is now under "learnt".
_LEARNT = {
    "ConstrainedSearch": ("multipliers", "estimate"),
    "Annealing": ("step", "cycle_steps"),
    "LearntMetric": ("period", "diagonal", "left", "right", "full"),
}
#: As fractions of f's scale: the calls that are near x, and what their mean slope may leave open.
_NEAR = 1e-6
_LEFT_OPEN = 2e-6
#: A restart came back within this fraction, after at least so many calls.
_RETURN = 1e-8
_AWAY = 30
#: A cut rests on convexity, which a run of fewer calls has hardly tested.
_CONVINCING_CALLS = 300


def complete(summary: Summary, snapshot: Snapshot, search: Search) -> None:
    objects = _first_objects(snapshot.tree, snapshot, {})
    landscape = Landscape(search.x0, search.box, 0)
    landscape.origin = summary.origin
    scale = max(landscape.scale_of(summary.best.f), 0.0)
    for kind, names in _LEARNT.items():
        for name in names:
            fields = objects.get(kind, {})
            if (value := fields.get(name, fields.get(f"_{name}"))) is not None:
                summary.learnt.setdefault("multipliers" if name == "estimate" else name, value)
    if summary.has_succeeded:
        return
    evidence = _noted(objects["Findings"], summary.best.f, scale)
    if not evidence.shows_minimum and _has_returned(summary, snapshot, scale):
        evidence = Evidence(returned_within=_RETURN * scale)
    if not evidence.shows_minimum and search.exact_gradient and summary.best.has_gradient:
        slopes = _mean_slopes(summary, snapshot, search, scale)
        left_open = min(dot(abs(each), landscape.sizes(summary.best.x)) for each in slopes)
        evidence = Evidence(stationary=left_open <= _LEFT_OPEN * scale)
    summary.evidence = evidence
    summary.has_succeeded = evidence.shows_minimum


def _noted(findings: dict[str, Any], f: float, scale: float) -> Evidence:
    gain = findings["_noted_at"] - f
    if findings["_noted"][_FAULT] is not None or not gain <= CLEARLY_LOWER * scale:
        return Evidence()
    seen = dict(zip(_SIGNS.split(), findings["_noted"], strict=False))
    return Evidence(
        **{name: each for name, each in seen.items() if name in Evidence._fields},
        returned_within=findings["runner_up"] - f if seen["repeated"] else None,
        left_to_gain=gain if seen["settled"] else None,
    )


def _has_returned(summary: Summary, snapshot: Snapshot, scale: float) -> bool:
    """Whether the calls came down again from above, to an f that the run had before."""
    before = _first_objects(snapshot.tree[1][0][1]["best"], snapshot, {}).get("Point", {})
    values = np.array([before.get("f", math.inf), *(each.f for each in snapshot.calls)])
    level = np.flatnonzero(abs(values - summary.best.f) <= _RETURN * scale)
    return bool((np.diff(level) > _AWAY).any())


def _mean_slopes(summary: Summary, snapshot: Snapshot, search: Search, scale: float) -> list[Any]:
    """That of the cut, and the shortest of the last calls. The latter gives the multipliers."""
    best = summary.best
    plane = summary.plane
    n = search.box.size
    near = [each.g for each in snapshot.calls if abs(each.f - best.f) <= _NEAR * scale]
    near = [best.g, *(g for g in near if g.size)]
    system = search.system if isinstance(search, ConstrainedSearch) else None
    rows = Polytope.without_rows(n)
    if system is not None:
        rows = system.linearized(system.values(best.x), system.jacobian(best.x).dense())
    first = rows.limits.size
    unit = best.g_norm or 1.0
    t = norm(best.x) or 1.0
    program = QuadraticProgram(search.box, np.ones(n), first + len(near), rows.equations)
    program.set_rows(0, rows.normals, rows.limits, rows.least, math.inf)
    for j, g in enumerate(near):
        program.set_plane(first + j, g / unit, 0.0)
    slopes = [program.solve(best.x, t).step * (unit / t)]
    is_tested = best.call >= _CONVINCING_CALLS
    if system is not None:
        summary.learnt["multipliers"] = system.by_row(unit * program.weights[:first])
    elif is_tested and plane is not None and best.f - plane.at(best.x) <= CLEARLY_LOWER * scale:
        slopes.append(search.box.free_part(best.x, plane.slope))
    return slopes


def _first_objects(node: Any, snapshot: Snapshot, found: dict[str, Any]) -> dict[str, Any]:
    """The plain fields of the first object of each class. Those of the run itself come first."""
    match node:
        case [str(kind), dict(fields)]:
            found.setdefault(kind, {name: _plain(each, snapshot) for name, each in fields.items()})
            node = list(fields.values())
    for child in node if isinstance(node, list) else ():
        _first_objects(child, snapshot, found)
    return found


def _plain(node: Any, snapshot: Snapshot) -> Any:
    match node:
        case ["array", k]:
            return snapshot.arrays[k]
        case ["scalar", number]:
            return number
        case ["Evidence", fields]:
            return [_plain(each, snapshot) for each in fields]
    return None if isinstance(node, list) and node[0] == "same" else node
