"""Gradients by finite differences that stay inside the box."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import IfLower, Point, Request, Steps, ValueOnly, Vector, norm, x_of
from nsbfgs.base.state import stored
from nsbfgs.base.validation import brief
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.search import Search

SCHEMES = "2-point", "3-point", "cs"

#: A variable is taken to be of size 1, unless its slope shows it to be this many times smaller.
_SMALL_VARIABLE = 100
#: The longer steps that are tried for a large one. f is linear if its slope is this many bends.
_LONGER = (1e4, 1e8)
_LINEAR = 10
#: f has hardly felt a step if it changed by this many roundings, and this many times less than
#: at another.
_UNFELT = 100
_OTHERS_FELT = 1e4
#: The most gradients that go into finding the steps at one point.
_CALIBRATIONS = 4
#: Under noise, each step is made to give a second difference of this many times the noise.
#: The error of the gradient then costs a small part of the noise in f.
_BEND_OVER_NOISE = 100
#: Noise above this fraction of f's scale is too much for forward differences.
_TOO_NOISY = 1e-12
#: Beside kinks a step is this power of the rounding unit, and is taken this many steps away.
KINK_EXPONENT = 0.68
KINK_OFFSET = 50
#: The multiples of a step that are tried after it has failed.
_OTHER_STEPS = -1.0, 0.7, -0.7
#: If no probe changes f, it is coarser than it looks. These relative steps are then tried.
_WIDER = 1e-3, 3e-2, 1.0


def stencil_within(box: Box, x: Vector, steps: Vector, second_order: bool) -> Vector:
    """For each variable, the one or two values at which to probe it."""
    above = box.upper - x
    below = x - box.lower
    reach = 2 if second_order else 1
    fits = np.where(steps > 0, above, below) >= reach * abs(steps)
    shortened = np.minimum(abs(steps), np.maximum(above, below) / reach)
    step = np.where(fits, steps, np.where(above >= below, shortened, -shortened))
    if not second_order:
        return box.project(x + step)[None]
    central = np.minimum(above, below) >= abs(steps)
    near = np.where(central, steps, step)
    far = np.where(central, -steps, 2 * step)
    return np.array([box.project(x + near), box.project(x + far)])


def slopes_from(changes: Vector, offsets: Vector) -> tuple[Vector, Vector]:
    """The slopes and second differences of the lines, or parabolas, through a stencil."""
    slopes = changes / offsets
    if len(slopes) == 1:
        return slopes[0], 0 * offsets[0]
    half_curvature = (slopes[1] - slopes[0]) / (offsets[1] - offsets[0])
    return slopes[0] - half_curvature * offsets[0], 2 * half_curvature * offsets[0] ** 2


@stored
class Differences:
    """Stands between a method and the run loop, and turns each request for g into values of f.

    Every probe thus counts against the budget and may become the best point.
    """

    #: Gives the probes that are due, from the one last yielded on. It is None between gradients.
    due: Callable[[], Iterator[Vector]] | None = None

    def __init__(self, search: Search, jac: Any, options: RunOptions) -> None:
        box = search.box
        absolute = options.eps
        relative = options.finite_diff_rel_step
        scheme = jac or SCHEMES[0] if isinstance(jac, str | bool | None) else None
        if scheme not in SCHEMES:
            raise ValueError(
                f"jac must be True, a callable, None or one of {SCHEMES}, not {brief(jac)}"
            )
        for name, steps in ("eps", absolute), ("finite_diff_rel_step", relative):
            if steps is not None and np.size(steps) not in (1, box.size):
                raise ValueError(f"{name} has {np.size(steps)} entries, and x0 {box.size}")
        self.search = search
        self.scheme = str(scheme)
        self.absolute = absolute
        self.relative = relative
        self._adaptive = absolute is None and relative is None and scheme != "cs"
        self._free = np.flatnonzero(box.lower < box.upper)
        self._calibrated = not self._adaptive
        self._noisy_steps: Vector | None = None

    def answer(self, request: Request) -> Steps[Point]:
        point = yield ValueOnly(x_of(request))
        is_too_high = isinstance(request, IfLower) and point.f > request.f
        if isinstance(request, ValueOnly) or is_too_high:
            return point
        return (yield from self._differentiate(point))

    def _differentiate(self, point: Point) -> Steps[Point]:
        if point.f == math.inf:
            return point
        landscape = self.search.landscape
        g = np.zeros(point.x.size)
        noisy = landscape.noise > _TOO_NOISY * max(landscape.scale_of(point.f), 0.0)
        if self._adaptive and noisy:
            steps = yield from self._under_noise(point, g)
        elif self._adaptive and landscape.kinked:
            steps = yield from self._beside_kinks(point, g)
        else:
            steps = self._steps(point.x)
            g[self._free], _ = yield from self._slopes(point, self._free, steps, self.scheme)
            if not self._calibrated:
                self._calibrated = True
                yield from self._mend(point, g, steps)
                yield from self._find_large_variables(point, g)
                yield from self._find_small_variables(point, g)
                steps = self._steps(point.x)
            if self.scheme == "2-point":
                landscape.note_resolution(float(np.min(steps, where=steps > 0, initial=math.inf)))
        if self.scheme != "cs":
            yield from self._mend(point, g, steps)
            yield from self._off_plateau(point, g, steps)
        if self.search.l1 is not None:
            g += self.search.l1.slope(point.x)
        g_norm = norm(g)
        self.search.record_differences(point, g, g_norm)
        return Point(point.x, point.f if g_norm < math.inf else math.inf, g, g_norm)

    def _mend(self, point: Point, g: Vector, steps: Vector) -> Steps[None]:
        """Where a probe has failed, f may be undefined on that side, or the call just unlucky."""
        for factor in _OTHER_STEPS:
            unknown = np.flatnonzero(~np.isfinite(g))
            g[unknown], _ = yield from self._slopes(point, unknown, factor * steps, "2-point")

    def _steps(self, x: Vector) -> Vector:
        power = 1 / 3 if self.scheme == "3-point" else 1 / 2
        sizes = self.search.landscape.sizes(x)
        usual = sizes * self.search.landscape.precision**power
        if self.relative is not None:
            return sizes * self.relative
        if self.absolute is not None:
            return np.where(x + self.absolute != x, self.absolute, usual)
        return usual

    def _find_large_variables(self, point: Point, g: Vector) -> Steps[None]:
        """A variable that f hardly felt is large, if f is linear over a much longer step."""
        steps = self._steps(point.x)
        rounding = self.search.landscape.noise_at(point.f)
        changes = abs(g * steps)[self._free]
        unknown = self._free[
            changes <= min(_UNFELT * rounding, changes.max(initial=0) / _OTHERS_FELT)
        ]
        least = self.search.landscape.least_sizes().copy()
        for factor in _LONGER:
            slopes, bends = yield from self._slopes(point, unknown, factor * steps, "3-point")
            linear = abs(slopes) * factor * steps[unknown] > _LINEAR * abs(bends)
            g[unknown[linear]] = slopes[linear]
            least[unknown[linear]] *= _LINEAR * factor
            unknown = unknown[(slopes == 0) & (bends == 0)]
        self.search.landscape.note_least_sizes(least)

    def _find_small_variables(self, point: Point, g: Vector) -> Steps[None]:
        """A variable is no larger than |x|, or than the move over which its slope would undo f."""
        landscape = self.search.landscape
        least = largest = landscape.least_sizes()
        for _ in range(_CALIBRATIONS):
            undoing = abs(point.f / g) if point.f else np.where(point.x == 0, largest, 0)
            wanted = np.minimum(largest, np.maximum(undoing, abs(point.x)))
            wanted = np.where(g == 0, np.sqrt(least * largest), wanted)
            ratio = np.maximum(wanted, abs(point.x)) / landscape.sizes(point.x)
            off = np.flatnonzero((ratio > _SMALL_VARIABLE) | (ratio < 1 / _SMALL_VARIABLE))
            if off.size == 0:
                break
            least = least.copy()
            least[off] = wanted[off]
            landscape.note_least_sizes(least)
            g[off], _ = yield from self._slopes(point, off, self._steps(point.x), self.scheme)
            yield from self._mend(point, g, self._steps(point.x))

    def _beside_kinks(self, point: Point, g: Vector) -> Steps[Vector]:
        """Differences that straddle a kink mix two pieces of f, and descents end up on kinks.

        So they are taken, with short steps, at a random point several of those steps away.
        """
        search = self.search
        sizes = self.search.landscape.sizes(point.x)
        steps = sizes * search.landscape.precision**KINK_EXPONENT
        offset = search.landscape.random_step(KINK_OFFSET * steps)
        base = yield ValueOnly(search.box.reflect(point.x, offset))
        base = base if base.f < math.inf else point
        g[self._free], _ = yield from self._slopes(base, self._free, steps, "2-point")
        search.landscape.note_resolution(
            0.0, KINK_OFFSET / 2 * norm(np.nan_to_num(g * steps, posinf=0, neginf=0))
        )
        return steps

    def _under_noise(self, point: Point, g: Vector) -> Steps[Vector]:
        """Central differences, whose second differences set the steps (Moré and Wild, 2012)."""
        landscape = self.search.landscape
        sizes = self.search.landscape.sizes(point.x)
        landscape.note_resolution(0.0)
        wanted = _BEND_OVER_NOISE * landscape.noise_at(point.f)
        steps = sizes / 1000 if self._noisy_steps is None else self._noisy_steps
        unknown = self._free
        for _ in range(_CALIBRATIONS):
            g[unknown], bends = yield from self._slopes(point, unknown, steps, "3-point")
            old = steps[unknown]
            factors = np.nan_to_num(np.sqrt(wanted / abs(bends)), nan=1).clip(1 / 100, 10)
            steps[unknown] = (old * factors).clip(1e-10 * sizes[unknown], sizes[unknown] / 10)
            unknown = unknown[abs(np.log10(steps[unknown] / old)) > 0.7]
            if unknown.size == 0:
                break
        self._noisy_steps = steps
        return steps

    def _off_plateau(self, point: Point, g: Vector, steps: Vector) -> Steps[None]:
        for fraction in _WIDER:
            if g.any():
                return
            wider = np.maximum(fraction * self.search.landscape.sizes(point.x), steps)
            g[self._free], bends = yield from self._slopes(point, self._free, wider, "3-point")
            if bends.any():
                return

    def _slopes(
        self, point: Point, variables: Any, steps: Vector, scheme: str
    ) -> Steps[tuple[Vector, Vector]]:
        """The derivatives in these variables; for "3-point", their second differences too."""
        x = point.x[variables]
        if scheme == "cs":
            imaginary = yield from self._values(point.x, variables, [x + 1j * steps[variables]])
            return imaginary[0] / steps[variables], 0 * x
        box = self.search.box_around(point.x)
        stencil = stencil_within(box, point.x, steps, scheme == "3-point")[:, variables]
        values = yield from self._values(point.x, variables, stencil)
        if self.search.l1 is not None:  # its slope is known, and a difference may straddle its kink
            values -= self.search.l1.weights[variables] * (abs(stencil) - abs(x))
        return slopes_from(values - point.f, stencil - x)

    def _values(self, x: Vector, variables: Any, stencil: Any) -> Steps[Vector]:
        def probes() -> Iterator[Vector]:
            for row in stencil:
                for variable, value in zip(variables, row, strict=True):
                    probe = x.astype(row.dtype)
                    probe[variable] = value
                    yield probe

        values: list[Any] = []
        self.due = lambda: islice(probes(), len(values), None)
        for probe in probes():
            values.append(self._shown((yield ValueOnly(probe))))
        self.due = None
        return np.reshape(values, (len(stencil), len(variables), *np.shape(values)[1:]))

    def _shown(self, probe: Point) -> Any:
        return probe.f
