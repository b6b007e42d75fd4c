"""The stopping test of SQP: the conditions of Karush, Kuhn and Tucker, in any units."""

import math

import numpy as np

from nsbfgs.base.point import EPSILON, Steps, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.lagrangian import Lagrangian
from nsbfgs.constraints.model import Direction
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation

#: A step from a minimum promises at most this many times ftol.
_OVER_FTOL = 10
#: Where f has not changed, its curvature over the sizes is at least this fraction of its slope.
_LEAST_CURVATURE = 1e-3
#: A residual of this fraction of its terms is the rounding of the quadratic program.
_ROUNDING = 500 * EPSILON
#: A variable has converged, whatever its unit, once its residual is this fraction of its terms.
_CONVERGED = 1e-3
#: If not, it is moved by this fraction of its size. If its residual changes by less than this
#: fraction, its minimum is further off than its size. A slight slope from a difference may be off
#: by a few percent, which would hide the change over a shorter move.
_TRIAL = 0.1
#: Its size then grows by this factor, at most this many times.
_ENLARGEMENT = 1e3
_MOST_ENLARGEMENTS = 5


@stored
class Optimality:
    def __init__(self, search: ConstrainedSearch) -> None:
        self._search = search
        self._enlargements = 0
        #: The gradient of the Lagrangian, less what the bounds hold; and its largest terms so far.
        self._residual = np.zeros(search.box.size)
        self._terms = np.zeros(search.box.size)

    def observe(self, at: Iterate, direction: Direction) -> None:
        multipliers, weights, l1_slope = lagrangian = direction.lagrangian
        terms = (
            weights @ abs(at.pieces.slopes) + np.abs(l1_slope) + abs(multipliers) @ abs(at.jacobian)
        )
        self._terms = np.maximum(self._terms, terms)
        self._residual = lagrangian.gradient(at.pieces, at.jacobian) * ~direction.is_held

    def holds(self, point: Evaluation, predicted: float, chance: float, leniency: float) -> bool:
        """The prediction rests on the matrix, so the residual must also be that of a minimum.

        A slope r where the curvature is about the scale of f leaves a decrease of r^2 / scale.
        """
        search = self._search
        landscape = search.landscape
        scale = max(landscape.scale_of(point.f), 0.0)
        sizes = landscape.sizes(point.x)
        tolerance = leniency * (chance + _OVER_FTOL * search.ftol * scale)
        slope = dot(abs(self._residual), sizes) / math.sqrt(sizes.size)
        terms = dot(abs(point.g), sizes)
        is_level = slope <= math.sqrt(tolerance) * math.sqrt(max(scale, _LEAST_CURVATURE * terms))
        is_level |= slope <= _ROUNDING * terms or norm(self._residual) <= (search.gtol or 0)
        is_flat = not point.g.any() and not self._search.may_be_undefined(point)
        return is_flat or (is_level and abs(predicted) <= tolerance)

    def enlarges(self, point: Evaluation, lagrangian: Lagrangian) -> Steps[bool]:
        """Whether a variable is so large that its slope only seems slight. Its size then grows."""
        search = self._search
        landscape = search.landscape
        residual = self._residual
        sizes = landscape.sizes(point.x)
        is_idle = abs(residual) > _CONVERGED * self._terms
        is_idle &= abs(residual) * sizes > EPSILON * dot(self._terms, sizes)
        may_try = self._enlargements < _MOST_ENLARGEMENTS and search.recovers and point.g.any()
        if not (is_idle.any() and may_try):
            return False
        step = -_TRIAL * sizes * np.sign(residual) * is_idle
        trial = yield from search.evaluate(search.box.project(point.x + step))
        if trial.f == math.inf:
            return False
        slopes = lagrangian.at(search, trial).g
        is_idle &= (abs(slopes - residual) < _TRIAL * abs(residual)) & (trial.x != point.x)
        if is_idle.any():
            larger = _ENLARGEMENT * sizes
            landscape.note_least_sizes(np.where(is_idle, larger, landscape.least_sizes()))
            self._enlargements += 1
        return bool(is_idle.any())
