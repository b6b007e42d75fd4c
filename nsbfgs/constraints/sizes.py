"""The size of each variable, from the slopes of f and of the constraints. It costs no call of f.

Variables are of one size when each, moved by that much, changes the functions about as much as the
others do.
"""

import math

import numpy as np

from nsbfgs.base.point import Matrix, Point, Vector, norm
from nsbfgs.checks.units import BAD_SPREAD, spread
from nsbfgs.constraints.functions import HUGE
from nsbfgs.constraints.system import System

#: The sweeps that equilibrate the rows and the columns in turn.
_SWEEPS = 4
#: To a function, x is next to zero if its value is this many times what x contributes.
_NEXT_TO_ZERO = 10
#: A size replaces the usual one only if they differ by this factor.
_UNUSUAL = 30
#: Once x has grown a lot, each variable keeps this fraction of its size.
_KEPT = 1e-2


def find_sizes(system: System, x: Vector, point: Point | None = None) -> None:
    """With `point`, f has a say too."""
    landscape = system.landscape
    functions = system.functions
    values = system.values(x)
    slopes = abs(system.jacobian(x).dense())[functions.is_limited]
    heights = system.to_limits(values)[functions.is_limited]
    if point is not None:
        slopes = np.vstack([abs(point.g), slopes])
        heights = np.append(abs(point.f), heights)
    slopes *= system.box.lower < system.box.upper
    is_felt = slopes.any(axis=0)
    is_live = slopes.any(axis=1)
    if is_felt.any() and not system.budget.is_out_of_time():
        sizes = landscape.least_sizes().copy()
        usual = sizes[is_felt]
        widths = 2 * system.box.half_widths[is_felt]
        slopes = slopes[np.ix_(is_live, is_felt)] * usual
        factors = _equilibrated(slopes, heights[is_live], abs(x[is_felt]) / usual)
        # One slope alone may be slight by chance, as at a minimum.
        factors = np.minimum(factors, np.where((slopes > 0).sum(axis=0) > 1, widths / usual, 1))
        sizes[is_felt] *= np.where(abs(np.log(factors)) > math.log(_UNUSUAL), factors, 1)
        landscape.note_least_sizes(sizes)
    sizes = system.sizes(x)
    landscape.scaling = sizes if spread(sizes) > BAD_SPREAD else None


def follow_growth(system: System, x: Vector) -> None:
    """Or a variable that returns to zero would be probed by steps that nothing feels."""
    landscape = system.landscape
    landscape.note_least_sizes(np.maximum(landscape.least_sizes(), _KEPT * abs(x)))


def units_of(system: System) -> Vector:
    """In which a distance in x is measured."""
    scaling = system.landscape.scaling
    return np.ones(system.box.size) if scaling is None else scaling


def row_slopes(system: System, x: Vector, values: Vector) -> Vector:
    """They turn violations into distances. No curved row is taken to be further than x is large."""
    units = units_of(system)
    is_curved = ~system.functions.is_linear & (abs(values) < HUGE)
    least = np.where(is_curved, system.to_limits(values), 0) / norm(system.sizes(x) / units)
    system.terms(x, values)  # `holds` is guided by the latest
    slopes = np.fmax(system.jacobian(x).lengths(units), least)
    return np.where((slopes > 0) & (slopes < math.inf), slopes, 1.0)


def _equilibrated(slopes: Matrix, heights: Vector, x: Vector) -> Vector:
    """The slopes give the ratios of the sizes. x gives their level, unless it is next to zero.

    All is in units of the usual sizes, beyond which only x can raise the level.
    """
    logs = np.log(np.where(slopes > 0, slopes, math.nan))
    columns = np.zeros(x.size)
    for _ in range(_SWEEPS):
        rows = np.mean(_middles(logs - columns), axis=0)
        columns = np.clip(0, *_middles(logs.T - rows))  # only what the two agree on counts
    ratios = np.exp(np.median(columns) - columns)
    ratios = ratios if ratios.max() > BAD_SPREAD * ratios.min() else np.ones(x.size)
    level = float(np.quantile(x / ratios, 0.75, method="higher"))
    # The level at which x would undo each function.
    undoing = (heights + slopes @ x) / (slopes @ ratios)
    is_unmoved = heights > _NEXT_TO_ZERO * (slopes @ x)
    least = max(np.quantile(undoing, 0.5, method="higher"), min(undoing[is_unmoved], default=0))
    return np.maximum(ratios * level, np.minimum(ratios * (least or 1.0), 1))


def _middles(logs: Matrix) -> tuple[Vector, Vector]:
    """The two middle entries of each row, leaving out NaN. With an odd count they are one."""
    ordered = np.sort(logs, axis=1)
    counts = (~np.isnan(logs)).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, 1)[:, 0] for k in (counts - 1, counts))
    return low, high
