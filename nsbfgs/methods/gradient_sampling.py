"""Gradient sampling (Burke, Lewis and Overton): steepest descent on the gradients near x."""

import math
from dataclasses import dataclass

from nsbfgs.base.point import Point, Steps, dot, norm
from nsbfgs.checks.certificate import shortest_in_hull
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.descent.line_search import Step, Wolfe, weak_wolfe
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.methods.solver import LineSearchSolver

#: The first sampling radius, as a fraction of the size of x: wide, so kinks are seen early.
_FIRST_RADIUS = 0.1
#: Each radius is smaller than the last by this factor. A step that is as much shorter than the
#: radius has met a kink that the samples missed, or the minimum, and so calls for the next.
_RADIUS_FACTOR = 10
#: A radius is at most this multiple of the last one's whole move, which skips the useless ones.
_RADIUS_PER_MOVE = 100
#: The most samples by default, since the program for the direction costs the cube of their number.
_MOST_SAMPLES = 200
#: The most numbers that the samples hold by default (80 MB), unless that leaves too few of them.
_MOST_NUMBERS = 10_000_000
_FEWEST_SAMPLES = 4


@dataclass(frozen=True, kw_only=True)
class GradientSampling(LineSearchSolver):
    """Steepest descent on gradients that are sampled in a ball around x, which shrinks to `radius`.

    It is slow, but it needs no luck to get past a kink.

    Parameters
    ----------
    ngrad : int, optional
        The gradients that are sampled at each step. By default 2n, and at most 200.

    References
    ----------
    Burke, Lewis and Overton (2005), A robust gradient sampling algorithm for nonsmooth, nonconvex
    optimization, SIAM Journal on Optimization 15, 751-779.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.GradientSampling().minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "gradient-sampling"
    _takes_precondition = False

    def _descent(self, search: Search, start: Start) -> Descent:
        return SamplingDescent(search, start, self._wolfe)


class SamplingDescent(Descent):
    """At each radius, step along the shortest vector in the hull until that no longer pays.

    If `polishes`, the radii are the three around the stationarity test's, as in HANSO.
    """

    def __init__(self, search: Search, start: Start, wolfe: Wolfe, polishes: bool = False) -> None:
        super().__init__(search, start)
        self.wolfe = wolfe
        final = self.stationarity.radius(start.point)
        size = float(search.landscape.sizes(start.point.x).max())
        self._radius = _RADIUS_FACTOR * final if polishes else max(_FIRST_RADIUS * size, final)
        self._least_radius = final / _RADIUS_FACTOR if polishes else None
        #: The last step's length, and where this radius began.
        self._length = self._radius
        self._since = start.point.x

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        point = self.point
        test = self.stationarity
        bundle = yield from _sample(search, point, self._radius, search.rule.ngrad)
        if self._radius <= test.radius(point):
            passed, shortest = test.apply(point, bundle)
            if passed:
                return Ending.STATIONARY
        else:
            shortest = shortest_in_hull([each.g for each in bundle], point.x, search.box)[1]
        slope = norm(shortest)
        step = None
        if test.gtol(point) < slope < math.inf:
            # The search asks for the decrease that the shortest vector promises.
            start = Point(point.x, point.f, shortest)
            direction = shortest * (-self._length / slope)
            step = yield from weak_wolfe(search, start, direction, self.wolfe)
        if step is None:
            return self._shrink()
        # Whether the step met a kink is judged by the true gradient at its start.
        s = step.point.x - point.x
        y = step.point.g - point.g
        self._length = step.length
        step = Step.of(point, step.point, step.t, step.length, dot(point.g, s), dot(s, y), search)
        ending = self.ending_at(step.point, step.length, step.kink)
        is_short = step.length < self._radius / _RADIUS_FACTOR
        return self._shrink() if ending is None and is_short else ending

    def _shrink(self) -> Ending | None:
        least = self._least_radius or self.stationarity.radius(self.point)
        x = self.point.x
        if not self._radius > 1.01 * least:  # beyond rounding
            return Ending.STUCK
        useful = _RADIUS_PER_MOVE * norm(x - self._since) or self._radius
        self._radius = max(min(self._radius / _RADIUS_FACTOR, useful), least)
        self._length = self._radius
        self._since = x
        return None


def _sample(search: Search, centre: Point, radius: float, count: int | None) -> Steps[list[Point]]:
    """The centre, and points drawn evenly from the ball and turned back into the box."""
    n = centre.x.size
    bundle = [centre]
    for _ in range(count or min(2 * n, _MOST_SAMPLES, max(_FEWEST_SAMPLES, _MOST_NUMBERS // n))):
        offset = search.landscape.random.normal(size=n)
        offset *= radius * search.landscape.random.random() ** (1 / n) / norm(offset)
        sample = yield search.box.reflect(centre.x, offset)
        if sample.f < math.inf:
            bundle.append(sample)
    return bundle
