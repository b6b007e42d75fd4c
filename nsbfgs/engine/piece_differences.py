"""The Jacobian of the pieces of a maximum, by finite differences."""

import math
from typing import Any

import numpy as np

from nsbfgs.base.point import IfLower, Matrix, Point, Request, Steps, ValueOnly, Vector, norm, x_of
from nsbfgs.base.state import stored
from nsbfgs.engine.differences import (
    KINK_EXPONENT,
    KINK_OFFSET,
    Differences,
    slopes_from,
    stencil_within,
)
from nsbfgs.engine.pieces import Pieces, largest


@stored
class DifferencesOfPieces(Differences):
    """Each probe gives every piece, so the kinks where two pieces meet do no harm."""

    def answer(self, request: Request) -> Steps[Point]:
        search = self.search
        maximum = search.pieces
        assert maximum is not None
        call = search.budget.nfev
        point = yield ValueOnly(x_of(request))
        pieces = Pieces(maximum.latest, np.empty((0, point.x.size)))
        is_too_high = isinstance(request, IfLower) and point.f > request.f
        if not (isinstance(request, ValueOnly) or is_too_high or point.f == math.inf):
            pieces = pieces._replace(slopes=(yield from self._jacobian(point.x, pieces.values)))
            found = largest(point, pieces, call)
            g = found.g if search.l1 is None else found.g + search.l1.slope(point.x)
            search.record_differences(point, g, norm(g))
            point = Point(point.x, point.f if found.is_finite else math.inf, g, norm(g), call)
        maximum.keep(point.x, pieces)
        return point

    def _jacobian(self, x: Vector, values: Vector) -> Steps[Matrix]:
        search = self.search
        steps = self._steps(x)
        jacobian = np.zeros((values.size, x.size))
        if search.box.all_fixed:
            return jacobian
        if self.scheme == "cs":
            probes = [(x + 1j * steps)[self._free]]
            imaginary = yield from self._values(x, self._free, probes)
            jacobian[:, self._free] = imaginary[0].T / steps[self._free]
            return jacobian
        scheme = self.scheme
        if self._adaptive and search.landscape.kinked:  # a piece has kinks of its own
            steps = search.landscape.sizes(x) * search.landscape.precision**KINK_EXPONENT
            x = search.box.reflect(x, search.landscape.random_step(KINK_OFFSET * steps))
            values = self._shown((yield ValueOnly(x)))
            scheme = "2-point"
        unknown = self._free
        for side in 1, -1:  # the other, if f is not finite on the first
            stencil = stencil_within(search.box_around(x), x, side * steps, scheme == "3-point")
            stencil = stencil[:, unknown]
            changes = (yield from self._values(x, unknown, stencil)) - values
            jacobian[:, unknown] = slopes_from(changes, (stencil - x[unknown])[..., None])[0].T
            unknown = np.flatnonzero(~np.isfinite(jacobian).all(axis=0))
            scheme = "2-point"
            if not unknown.size:
                break
        return jacobian

    def _shown(self, probe: Point) -> Any:
        maximum = self.search.pieces
        assert maximum is not None
        return maximum.latest if maximum.latest.size else np.full(maximum.count, math.nan)
