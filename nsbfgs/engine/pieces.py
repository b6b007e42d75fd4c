"""The pieces of an f that is their maximum, where each call gives them all.

The run sees the largest piece and its gradient, as it would of any f. SQP asks here for the rest.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Matrix, Point, Vector, norm
from nsbfgs.base.state import stored
from nsbfgs.base.validation import brief, real_array
from nsbfgs.engine.cuts import Plane

#: The calls whose pieces are kept. A trial may be moved, and called again, before SQP asks.
_KEPT = 3
#: This stands for a piece of -inf, which a weight of 0 must cancel.
_FAR_BELOW = -1e150


@stored
class Pieces(NamedTuple):
    values: Vector
    #: A row for each. It is empty if the call gave no gradient.
    slopes: Matrix


@stored
class Maximum:
    def __init__(self) -> None:
        self.count = 0
        #: The values of the latest call, which may be the probe of a difference.
        self.latest: Vector = np.empty(0)
        self._kept: deque[tuple[Vector, Pieces]] = deque(maxlen=_KEPT)
        #: Which piece was the largest at each call.
        self._largest: list[int] = []
        self.weights: Vector | None = None

    def read(self, x: Vector, given: Any, jacobian: Any, wants_gradient: bool) -> Point:
        """Check what `fun` returned. The point's g holds it all, as a checkpoint stores a call."""
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) == 2:
            raise ValueError("fun must return the values; pass jac=True if it adds their Jacobian")
        values = real_array("the values of fun", np.imag(given) if np.iscomplexobj(x) else given)
        if values.squeeze().ndim > 1 or not values.size:
            raise ValueError(f"fun must return a vector of values, not {brief(given)}")
        values = values.ravel()
        if not math.isfinite(f := float(values.max())):
            return Point(x, f)  # the rest may be placeholders
        if self.count not in (0, values.size):
            raise ValueError(f"fun returned {values.size} values, but at first {self.count}")
        values = np.maximum(values, _FAR_BELOW)
        if not wants_gradient:
            return Point(x, f, values)
        slopes = _checked_jacobian(jacobian, values.size, x.size)
        slopes[values == _FAR_BELOW] = 0
        return Point(x, f, np.concatenate([values, slopes.ravel()]))

    def split(self, call: Point, has_gradient: bool) -> Pieces:
        """Of what `read` gave."""
        count = call.g.size // (1 + call.x.size * has_gradient)
        return Pieces(call.g[:count], call.g[count:].reshape(-1, call.x.size))

    def note(self, call: Point, has_gradient: bool) -> None:
        """Of the calls for differences, `DifferencesOfPieces` says which to keep."""
        pieces = self.split(call, has_gradient)
        self.count = self.count or pieces.values.size
        self.latest = pieces.values
        self._largest.append(int(pieces.values.argmax()) if pieces.values.size else 0)
        if has_gradient:
            self.keep(call.x, pieces)

    def keep(self, x: Vector, pieces: Pieces) -> None:
        self._kept.appendleft((x, pieces))

    def has(self, x: Vector) -> bool:
        return any(each is x and pieces.slopes.size for each, pieces in self._kept)

    def at(self, x: Vector) -> Pieces:
        """Differences may have been taken just beside x. The slopes are then theirs."""
        pieces = next(pieces for each, pieces in self._kept if each is x)
        return pieces if pieces.slopes.size else pieces._replace(slopes=self._kept[0][1].slopes)

    def take_up(self, weights: Vector | None, calls: int) -> None:
        """After an earlier run of so many calls."""
        self.weights = weights
        self._largest = [0] * calls

    def weights_in(self, mean: Plane | None, best: Point) -> Vector | None:
        """Those of the mean; or else the last that were known; or else those of the best call."""
        choices = (
            None if mean is None else self._by_piece(mean.calls, mean.weights),
            self.weights,
            self._by_piece(np.array([best.call]), np.ones(1)),
        )
        return next((each for each in choices if each is not None), None)

    def _by_piece(self, calls: NDArray[np.int64], weights: Vector) -> Vector | None:
        """Each call gives its weight to the piece that was the largest there."""
        if not (self.count and 0 <= calls.min() <= calls.max() < len(self._largest)):
            return None
        return np.bincount(np.take(self._largest, calls), weights, self.count).astype(float)


def largest(call: Point, pieces: Pieces, number: int) -> Point:
    """f and its gradient. Any slope that is not finite spoils that."""
    if not pieces.slopes.size:
        return Point(call.x, call.f, call=number)
    g = pieces.slopes[pieces.values.argmax()].copy()
    g_norm = norm(g) if np.isfinite(pieces.slopes).all() else math.nan
    return Point(call.x, call.f, g, g_norm, number)


def _checked_jacobian(given: Any, m: int, n: int) -> Matrix:
    if given is None:
        raise ValueError("the Jacobian is missing; for finite differences, use jac=None")
    jacobian = real_array("the Jacobian", given.toarray() if hasattr(given, "toarray") else given)
    if jacobian.ndim < 2 and 1 in (m, n) and jacobian.size == m * n:
        jacobian = jacobian.reshape(m, n)
    if jacobian.shape != (m, n):
        raise ValueError(f"the Jacobian has shape {jacobian.shape}, not {(m, n)}")
    return jacobian
