"""Measure an L1 penalty in a black box, from the gradients on either side of zero.

With some variables just beside zero, at the signs s, the gradient is a + w s if their kinks are
those of an L1 penalty. Total variation, a group norm or a maximum fails that for some s.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.point import Steps, Vector
from nsbfgs.engine.search import Search

#: As fractions of the way that x has come: how near to zero a probe is, and how far the other
#: variables move, so that no probe crosses a kink of theirs.
_BESIDE_ZERO = 1e-12
_OFF_KINKS = 1e-7
#: A slope may be off by this fraction of itself. Curvature and this many roundings add a fraction
#: of the largest slope.
_SLOPE_ERROR = 1e-6
_CURVATURE_ERROR = 1e-9
_ROUNDINGS = 30


class Probes:
    """Around the best point, with the `chosen` variables at zero."""

    def __init__(self, search: Search, chosen: NDArray[np.bool_]) -> None:
        self._search = search
        self._chosen = chosen
        # A generator of their own leaves the steps of a run that has no penalty as they were.
        self._random = np.random.default_rng(search.budget.nfev)
        lengths = search.landscape.travelled(search.best.x)
        self._beside = _BESIDE_ZERO * np.minimum(lengths, search.box.half_widths)[chosen]
        step = _OFF_KINKS * lengths * self._random.uniform(-1, 1, lengths.size)
        self._x = np.where(chosen, 0.0, search.box.reflect(search.best.x, step))
        #: How far each weight may be off.
        self.errors = np.zeros(lengths.size)

    def penalty(self, is_thorough: bool) -> Steps[L1Penalty | None]:
        """That of the chosen variables, or None if their kinks are of another kind.

        Most problems have none, which two calls show.
        """
        chosen = self._chosen
        # Should a probe tie with the best point, the first is kept, and it has exact zeros.
        at_zero = (yield from self._gradient(0.0)) if is_thorough else None
        above = yield from self._gradient(1.0)
        below = yield from self._gradient(-1.0)
        slopes = np.maximum(abs(above), abs(below))
        rounding = _CURVATURE_ERROR + _ROUNDINGS * self._search.landscape.precision
        self.errors = errors = _SLOPE_ERROR * slopes + rounding * slopes.max()
        middle = (above + below) / 2
        weights = (above - below) / 2
        if not (np.where(chosen, weights, -abs(weights)) >= -errors).all():
            return None
        weights[weights <= errors] = 0
        if not weights.any():
            return L1Penalty(weights, weights)
        for signs in islice(self._patterns(), None if is_thorough else 1):
            jump = (yield from self._gradient(signs)) - middle
            if not (abs(jump[chosen] - weights[chosen] * signs) <= 2 * errors[chosen]).all():
                return None
        if at_zero is None:
            at_zero = yield from self._gradient(0.0)
        at_zero = np.where(weights > 0, at_zero - middle, 0.0)
        return L1Penalty(weights, at_zero) if np.isfinite(at_zero).all() else None

    def _patterns(self) -> Iterator[Vector]:
        """The bits of a number for each variable, so that any two have opposite signs once."""
        numbers = self._random.permutation(self._beside.size)
        for bit in range((numbers.size - 1).bit_length()):
            yield np.where(numbers >> bit & 1, 1.0, -1.0)

    def _gradient(self, signs: Vector | float) -> Steps[Vector]:
        """NaN if f is not finite."""
        x = self._x.copy()
        x[self._chosen] = signs * self._beside * self._random.uniform(1, 2, self._beside.size)
        point = yield self._search.box.project(x)
        return point.g if point.f < math.inf else np.full(x.size, math.nan)
