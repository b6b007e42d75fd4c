"""Newton's method for a feasible point near x. Each step is a projection on the linearized rows."""

import math
from collections.abc import Iterator

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Vector, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.constraints.sizes import units_of
from nsbfgs.constraints.system import System
from nsbfgs.matrices.program import QuadraticProgram, Status

#: It aims at the first fraction of what is allowed, so that the next steps have room to drift as
#: far as the second.
WELL_INSIDE = 0.01
INSIDE = 0.5
#: Smooth rows seldom need more steps than this. After them, each inequality that is violated stays
#: as a cut, so that the pieces of a kinked row do not take turns.
_PLAIN_STEPS = 3
#: The most steps, and so many more for each cut, up to this many cuts for each variable.
_MOST_STEPS = 12
_CUTS_PER_VARIABLE = 2
#: It has diverged once a step is this many times as long as the first.
_DIVERGED = 100
#: A step is slight up to this fraction of the size of x.
_SLIGHT = 1e-6


def project(system: System, x: Vector, reach: Vector | None = None) -> Vector | None:
    """None if it fails. With `reach`, the inequalities hold that far around the point."""
    cuts = Polytope.without_rows(x.size)
    lengths = list[float]()
    is_curved = ~system.functions.is_linear[system.side_rows]
    while len(lengths) < _MOST_STEPS + min(cuts.limits.size, _CUTS_PER_VARIABLE * x.size):
        values = system.values(x)
        if system.maxcv(values) == math.inf:
            return None
        is_exact = bool(lengths) and not is_curved.any()  # and only rounding is left
        holds = system.holds(x, values, INSIDE if is_exact else WELL_INSIDE)
        if holds and reach is None:
            return x
        normals, slack, is_equation = system.linearized(values, system.jacobian(x).dense())
        margins = 0 * slack if reach is None else (abs(normals) @ reach) * ~is_equation
        if holds and (is_equation | (slack >= margins)).all():
            return x
        if system.budget.is_out_of_time():
            return None
        rows = Polytope(normals, slack - 2 * margins, is_equation)
        step = _shortest_step(system, x, rows.joined(cuts))
        if step is None or (lengths and norm(step) > _DIVERGED * lengths[0]):
            return None
        lengths.append(norm(step))
        if len(lengths) > _PLAIN_STEPS or system.landscape.kinked:
            is_cut = (rows.limits < 0) & is_curved & ~is_equation
            cuts = cuts.joined(Polytope(normals[is_cut], rows.limits[is_cut], is_equation[is_cut]))
            cuts = cuts._replace(limits=cuts.limits - cuts.normals @ step)
        x = system.box.moved(x, step)
    return None


def _shortest_step(system: System, x: Vector, rows: Polytope) -> Vector | None:
    """The shortest step within the rows and the box, or None if they conflict."""
    units = units_of(system)
    (normals, offsets, _), _ = rows._replace(normals=rows.normals * units).normalized()
    distance = _furthest(-offsets, rows)
    if not distance:
        return np.zeros(x.size)
    for box in _boxes(system, x, distance <= _SLIGHT * norm(system.sizes(x) / units)):
        program = QuadraticProgram(box, units**2, 1 + offsets.size, rows.equations)
        program.set_plane(0, np.zeros(x.size), 0.0)
        program.set_rows(1, normals / units, offsets, rows.least, math.inf)
        # Its tolerances follow t.
        step, status, _ = program.solve(x, distance, 0.0, system.budget.deadline)
        has_closed_in = _furthest(normals @ (step / units) - offsets, rows) < distance / 2
        is_usable = status is Status.SOLVED or has_closed_in  # rows may only seem to conflict
        is_near = box is system.box or norm(step / units) <= _DIVERGED * distance
        if is_usable and is_near and np.isfinite(step).all():
            return step
    return None


def _boxes(system: System, x: Vector, is_slight: bool) -> Iterator[Box]:
    """A slight correction leaves a variable on its bound, or at zero, if the others can make it."""
    box = system.box
    is_held = (box.sides(x) > 0) | (x == 0)
    if is_slight and is_held.any():
        yield Box(np.where(is_held, x, [box.lower, box.upper]).T, x.size)
    yield box


def _furthest(excess: Vector, rows: Polytope) -> float:
    return float(np.where(rows.is_equation, abs(excess), excess).max(initial=0))
