"""Shor's R-algorithm: steepest descent in a space that each change of gradient dilates."""

import math
from dataclasses import dataclass

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.base.validation import number, one_of, option
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.matrices.secants import Secants
from nsbfgs.methods.dense.solver import DenseDescent, DenseSolver
from nsbfgs.methods.solver import LineSearchSolver

# The adaptive step aims at two or three trials a line.
#: It shrinks by this factor if the first trial is already past the minimum along the line.
_SHRINK = 0.9
#: It grows by this factor after each so many trials that are not.
_GROW = 1.1
_TRIALS_PER_GROWTH = 3
#: After this many trials, or where f is not finite, its scale is wrong, and changes by this factor.
_MANY_TRIALS = 12
_RESCALE = 4


@dataclass(frozen=True, kw_only=True)
class ShorR(DenseSolver, LineSearchSolver):
    """Shor's R-algorithm. It costs O(n^2) a step.

    The direction is -V'V g, and each step multiplies V by I - dilation e e' / e'e, with e = V y.

    Parameters
    ----------
    c2 : float, default 0.5
        The constant of the weak Wolfe condition.
    dilation : float, default 2/3
        The fraction by which a step shortens the gradients along e.
    step : {"wolfe", "adaptive"}, default "wolfe"
        With "wolfe" every step lowers f. With "adaptive" the method takes equal steps until the
        slope turns, which is often much faster on piecewise linear fits.

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), Algorithm 4.6.2.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.ShorR(step="adaptive").minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "shor-r"

    c2: float = option(0.5, number(0, 1, strict=True))
    dilation: float = option(2 / 3, number(0, 1, strict=True))
    step: str = option("wolfe", one_of("wolfe", "adaptive"))

    def _descent(self, search: Search, start: Start) -> Descent:
        return (_WolfeDescent if self.step == "wolfe" else _AdaptiveDescent)(search, start, self)


class _ShorDescent(DenseDescent):
    may_jam = False

    def __init__(self, search: Search, start: Start, options: ShorR) -> None:
        super().__init__(search, start, options)
        self.wolfe = options._wolfe
        self.dilation = options.dilation
        self.secants = self.model = Secants(start.point)
        #: The latest iterate, which need not be the lowest, and the step size; 0 until known.
        self.latest = start.point
        self.step_size = 0.0

    def move_to(self, point: Point) -> None:
        self.hg = self.matrix.dilate(point.g - self.latest.g, point.g, self.dilation)
        self.secants.add(point)
        self.latest = point


class _WolfeDescent(_ShorDescent):
    def advance(self) -> Steps[Ending | None]:
        point = self.point
        t = self.step_size or 1.0
        direction = t * self.matrix.direction(point.x, point.g, self.hg)
        descends = dot(direction, point.g) < 0
        step = (yield from self.search_line(direction, self.wolfe)) if descends else None
        if step is None:
            return Ending.STUCK
        if not self.is_as_printed:
            self.step_size = t * step.t  # H only shrinks, so t = 1 is soon far too short
        self.move_to(step.point)
        return self.ending_at(step.point, step.length, step.kink)


class _AdaptiveDescent(_ShorDescent):
    window_per_variable = 4  # its lowest f seldom improves

    def advance(self) -> Steps[Ending | None]:
        start = self.latest
        lowest = self.point
        direction = self.matrix.direction(start.x, start.g, self.hg)
        square = -dot(direction, start.g)
        if not 0 < square < math.inf:
            return Ending.STUCK
        self.step_size = self.step_size or math.sqrt(square)  # it is measured in the dilated space
        end = yield from self._past_minimum(direction / math.sqrt(square))
        if end is start:
            return Ending.STUCK
        self.move_to(end)
        if end.f < lowest.f:
            return self.ending_at(end, norm(end.x - lowest.x))
        return self.ending_at(lowest, math.inf)

    def _past_minimum(self, direction: Vector) -> Steps[Point]:
        """Walk past the minimum along the line, and adapt the step size to how long that took."""
        point = self.latest
        taken = 0
        for _ in range(self.wolfe.maxls):
            x = self.search.box.project(point.x + self.step_size * direction)
            length = norm(x - point.x)
            if length == 0:
                break
            trial = (yield x) if length < math.inf else Point(x, math.inf)
            if trial.f == math.inf:
                self.step_size /= _RESCALE
                continue
            stop_if_unbounded(self.search, trial)
            has_turned = dot(trial.g, x - point.x) >= 0
            point = trial
            taken += 1
            if has_turned:
                break
            if taken >= _MANY_TRIALS:
                self.step_size *= _RESCALE
            elif taken % _TRIALS_PER_GROWTH == 0:
                self.step_size *= _GROW
        self.step_size *= _SHRINK if taken == 1 else 1
        return point
