"""The feasible set lower <= x <= upper."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsbfgs._native import TILE_SIZE, usable_threads
from nsbfgs.base.point import Matrix, Vector, dot
from nsbfgs.base.state import stored
from nsbfgs.base.validation import real_array

_UNBOUNDED = np.array([[-np.inf], [np.inf]])


@stored
class Box:
    """Checked bounds on `size` variables, from pairs, a SciPy `Bounds`, or None."""

    def __init__(self, bounds: Any, size: int, threads: int = 1) -> None:
        sides = _UNBOUNDED if bounds is None else _parse(bounds, size)
        self.size = size
        #: How many threads share a pass over the variables.
        self.threads = usable_threads(threads, size)
        self.bounded = bounds is not None and bool(np.isfinite(sides).any())
        # Bounds that all variables share are stored once for a tile: see fortran/box.f90.
        is_shared = sides.shape[1] == 1
        self.packed = (sides.repeat(min(size, TILE_SIZE), axis=1) if is_shared else sides).T
        both = np.broadcast_to(sides, (2, size))
        self.lower: Vector = both[0]
        self.upper: Vector = both[1]

    @property
    def closed(self) -> bool:
        """Whether every variable has both bounds."""
        return bool(np.isfinite(self.packed).all())

    @property
    def all_fixed(self) -> bool:
        return bool((self.packed[:, 0] == self.packed[:, 1]).all())

    @property
    def surrounds_zero(self) -> NDArray[np.bool_]:
        return (self.lower < 0) & (self.upper > 0)

    @property
    def half_widths(self) -> Vector:
        return self.upper / 2 - self.lower / 2

    def project(self, x: Vector) -> Vector:
        inside = np.maximum(x, self.lower)
        return np.minimum(inside, self.upper, out=inside)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """x + step in the box. x + (bound - x) alone may round to just short of the bound."""
        if not self.bounded:
            return x + step
        trial = np.where(step <= self.lower - x, self.lower, x + step)
        return self.project(np.where(step >= self.upper - x, self.upper, trial))

    def reflect(self, x: Vector, step: Vector) -> Vector:
        """x + step, with each component that would leave the box turned round."""
        forward = x + step
        return self.project(np.where(self.project(forward) == forward, forward, x - step))

    def sides(self, x: Vector) -> NDArray[np.int8]:
        """0 between the bounds, 1 on the lower, 2 on the upper, 3 on both."""
        return (x <= self.lower).view(np.int8) + 2 * (x >= self.upper).view(np.int8)

    def free_part(self, x: Vector, g: Vector) -> Vector:
        """g less the components that a bound holds at x."""
        return np.where(np.where(g > 0, x <= self.lower, x >= self.upper), 0.0, g)

    def fall(self, x: Vector, slope: Vector, reach: Vector | float = np.inf) -> float:
        """How far a plane with this slope falls from x, within the box and within `reach` of x."""
        room = np.where(slope > 0, x - self.lower, self.upper - x)
        return dot(abs(slope), np.where(slope == 0, 0, np.minimum(room, reach)))

    def longest_step(self, x: Vector, direction: Vector) -> float:
        """The step at which x + t direction first meets a bound."""
        moving = direction != 0
        room = np.where(direction > 0, self.upper, self.lower) - x
        with np.errstate(over="ignore"):
            return float(np.min(room[moving] / direction[moving], initial=np.inf))


def reusable(bounds: Any) -> Any:
    """Bounds such as `zip(lower, upper)` can be read only once."""
    return list(bounds) if isinstance(bounds, Iterator) else bounds


def _parse(bounds: Any, size: int) -> Matrix:
    """The rows lower and upper, in one column if all variables share it."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower = _side(bounds.lb, -np.inf)
        upper = _side(bounds.ub, np.inf)
    else:
        lower, upper = _from_pairs(bounds, size)
    for side in lower, upper:
        if side.shape not in ((), (1,), (size,)):
            raise ValueError(
                "The number of bounds is not compatible with the length of `x0`. "
                f"bounds have shape {side.shape}, but x0 has {size} variables"
            )
    sides = np.empty((2, max(lower.size, upper.size)))
    sides[0] = lower
    sides[1] = upper
    lower, upper = sides
    for faulty, fault in (
        (np.isnan(lower) | np.isnan(upper), "contain NaN (use None or infinity for no bound)"),
        (lower > upper, "are crossed. An upper bound is less than the corresponding lower bound."),
        ((lower == np.inf) | (upper == -np.inf), "admit no finite value"),
    ):
        if faulty.any():
            index = faulty.argmax()
            raise ValueError(f"bounds[{index}] = ({lower[index]}, {upper[index]}) {fault}")
    return sides[:, :1].copy() if (sides == sides[:, :1]).all() else sides


def _from_pairs(bounds: Any, size: int) -> tuple[Vector, Vector]:
    expected = f"bounds must be {size} pairs (lower, upper), one for each variable of x0"
    if isinstance(bounds, np.ndarray) and bounds.ndim == 2 and bounds.shape[1] == 2:
        lowers, uppers = bounds.T
    else:
        try:
            pairs = [(lower, upper) for lower, upper in bounds]
        except (TypeError, ValueError):
            raise ValueError(f"{expected}, or a Bounds object") from None
        lowers = [pair[0] for pair in pairs]
        uppers = [pair[1] for pair in pairs]
    if len(lowers) not in (1, size):  # SciPy broadcasts a single pair
        raise ValueError(f"{expected}, but there are {len(lowers)}")
    return _side(lowers, -np.inf), _side(uppers, np.inf)


def _side(values: Any, missing: float) -> Vector:
    if isinstance(values, np.ndarray) and values.dtype != object:
        return real_array("bounds", values)
    if values is None or np.isscalar(values):
        values = [values]
    return real_array(
        "bounds",
        [
            missing if value is None else value.item() if _is_single(value) else value
            for value in values
        ],
    )


def _is_single(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1
