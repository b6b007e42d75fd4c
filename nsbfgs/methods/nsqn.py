"""NSQN, a direct-search quasi-Newton method for nonsmooth functions that have no gradient.

The steps are numbered as in Algorithms 1 and 2 of doi 10.1017/S1446181117000323.
"""

import math
from dataclasses import dataclass

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Matrix, Point, Steps, ValueOnly, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.base.validation import flag, number, option
from nsbfgs.checks.end import take_at_its_word
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import TOL, Ending, StoppingRule
from nsbfgs.matrices.dense import check_dense
from nsbfgs.methods.solver import Solver
from nsbfgs.phases.phases import Plan

# The paper's constants, from its sections 2 and 4.
#: The factors of forward tracking and of backtracking, and the Armijo parameter.
_BETA = 4.0
_ETA = 0.5
_RHO = 1e-5
#: The widest frame whose gradient is trusted, and the least decrease that is sufficient.
_TAU_H = 1e-3
_TAU_MIN = 1e-10
#: The random search starts afresh once its angles have shrunk by this factor.
_SIGMA_MIN = 1e-8
#: The least entry of the first Hessian, and the least pivot of an updated one.
_LEAST_CURVATURE = 1e-4
_LEAST_PIVOT = 1e-12
#: Step 7: the frame shrinks by this factor, as it does after a step below this fraction of it.
_SHRINK = 0.8
_SHORT_STEP = 1 / 3
#: Step 8: it grows by this factor after such an alpha, if the step spans so many frames.
_GROW = 1.5
_LONG_ALPHA = 100
_LONG_STEP = 2

#: Ours. The frame also shrinks if steps 5 and 6 gain less than this times h |g| / n. A frame
#: across a kink spoils g, and they then creep along the kink for thousands of iterations.
#: A larger value shrinks it while they still make headway, as on a maximum of many pieces.
_CREEP = 0.3

# Ours, for an f or a box that is far from unit scale.
#: A first frame that leaves f unchanged is widened by this factor, up to this factor in all.
_WIDEN = 100
_MOST_WIDENING = 1e15
#: A side of the frame spans at most this fraction of the box, so that both sides usually fit.
_FRAMES_PER_BOX = 10
#: It also spans at least this many roundings of x, so that it moves x at all.
_ROUNDINGS = 4
#: Below this alpha the direction has the wrong scale, and a trial makes this many halvings.
_TINY_ALPHA = 1e-12
_FAST_HALVINGS = 8
#: f is smooth if its slope changes across the frame by less than this fraction of the first.
_SMOOTH_JUMP = 1e-2


@dataclass(frozen=True, kw_only=True)
class NSQN(Solver):
    """A quasi-Newton method on central differences, with a random search for when they fail.

    It needs values of f alone. An iteration costs at least 2n calls.

    Parameters
    ----------
    gtol : float, default 1e-5
        The paper's tau_acc: the run ends when the estimated gradient is this short.
    frame, min_frame : float, default 1e-6 and 1e-10
        The first and the least step of the differences: the paper's h_1 and h_min.
    random_search : bool, default True
        Whether to look for a descent direction on the sphere around x when the other searches
        fail. Without it the method can stop at a kink that is no minimum.
    recovery : bool, default True
        Whether an end on a kink must be confirmed by a restart. False runs the paper's method.

    References
    ----------
    Price (2017), A direct search quasi-Newton method for nonsmooth unconstrained optimization,
    doi:10.1017/S1446181117000323.

    Examples
    --------
    >>> nsbfgs.NSQN().minimize(lambda x: abs(x - 1).sum(), [3, 0]).x.round(6)
    array([1., 1.])
    """

    name = "nsqn"

    gtol: float = option(1e-5, number(0))
    frame: float = option(1e-6, number(0, strict=True))
    min_frame: float = option(1e-10, number(0, strict=True))
    random_search: bool = option(True, flag)
    recovery: bool = option(True, flag)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.frame < self.min_frame:
            raise ValueError(f"frame={self.frame} must be at least min_frame={self.min_frame}")

    def _check_problem(self, box: Box) -> None:
        check_dense(box.size, self.name)

    def _rule(self) -> StoppingRule:
        """Its `gtol` is the paper's, and no certificate's."""
        return StoppingRule(tol=0.0 if not self.recovery else TOL if self.tol is None else self.tol)

    def _descent(self, search: Search, start: Start) -> Descent:
        return _FrameDescent(search, start, self)

    def _plan(self) -> Plan:
        plan = super()._plan()
        return plan._replace(
            check_start=None, check_first_kink=None, check_end=take_at_its_word, request=ValueOnly
        )


class _FrameDescent(Descent):
    def __init__(self, search: Search, start: Start, options: NSQN) -> None:
        super().__init__(search, start)
        width = min(1.0, float((search.box.upper - search.box.lower).max())) or 1.0
        self.h = options.frame * width
        self.h_min = options.min_frame * width
        self.gtol = options.gtol
        self.random_search = options.random_search
        #: The paper's tolerances are absolute. They shrink with f, or a small f would pass at once.
        self.unit = self._first_slope = 1.0
        self.hessian: Matrix | None = None
        #: The last step, and the gradient at its start.
        self._s = self._g = np.zeros(search.box.size)

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        point = self.point
        around = _Neighbourhood(search, point)
        g, curvatures = yield from around.frame(self.h)
        if self.hessian is None and around.is_level:  # f is constant, or too coarse for the frame
            widest = _MOST_WIDENING * self.h
            while around.is_level and self.h < widest:
                self.h *= _WIDEN
                yield from around.frame(self.h)
            if around.is_level:
                return Ending.CONVERGED
            self.h *= _WIDEN
            g, curvatures = yield from around.frame(self.h)
        if self.hessian is None:
            self._first_slope = norm(g) + self.h * norm(curvatures)
            self.unit = min(1.0, self._first_slope) or 1.0
            self.hessian = np.diag(np.maximum(curvatures, _LEAST_CURVATURE * self.unit))
        else:
            self.hessian = _updated(self.hessian, self._s, g - self._g, _LEAST_PIVOT * self.unit)
        h = self.h
        tau_acc = self.gtol * self.unit
        free_g = search.box.free_part(point.x, g)
        enough = point.f - max(_TAU_MIN * self.unit, tau_acc * h)
        lowest_in_frame = around.lowest
        if norm(free_g) <= tau_acc and h <= _TAU_H and not around.met_undefined:
            # On a ridge the central differences vanish too, but the frame has a lower point.
            _, f = yield from around.track_forward(lowest_in_frame)
            if f >= min(enough, point.f - tau_acc * _TAU_H):
                is_smooth = h * norm(curvatures) <= _SMOOTH_JUMP * self._first_slope
                return Ending.CONVERGED if is_smooth else Ending.PUBLISHED_TEST

        direction = _newton_direction(self.hessian, free_g, (free_g == g) & around.movable)
        alpha, f = yield from around.track(direction, float(g @ direction), h)  # step 4
        newton_failed = f >= enough
        if newton_failed and lowest_in_frame is not point:  # step 5
            alpha, f = yield from around.track_forward(lowest_in_frame)
        if f >= enough and self.random_search:  # step 6
            trials = 40 * g.size if h <= self.h_min else 4 * g.size + 20  # m_max of section 2.2
            found = yield from around.search_sphere(h, point.f - tau_acc * h, trials)
            alpha, f = yield from around.track_forward(found)

        self.point = around.lowest
        self._s = around.lowest.x - point.x
        self._g = g
        self.steps += 1
        search.accept(self.point)
        stop_if_unbounded(search, self.point)
        has_failed = self.point.f >= enough
        if has_failed and h <= self.h_min:
            if around.met_undefined:
                search.findings.note(self.point.f, fault=Reason.NOT_FINITE)
            return Ending.PUBLISHED_TEST if self.random_search else Ending.STUCK
        creeps = newton_failed and point.f - self.point.f < _CREEP * h * norm(free_g) / g.size
        if has_failed or creeps or norm(self._s) < _SHORT_STEP * h:  # step 7
            self.h = max(self.h_min, _SHRINK * h)
        elif alpha > _LONG_ALPHA and norm(self._s) > _LONG_STEP * h:  # step 8
            self.h *= _GROW
        return None


def _newton_direction(hessian: Matrix, g: Vector, free: Vector) -> Vector:
    direction = np.zeros(g.size)
    try:
        direction[free] = np.linalg.solve(hessian[np.ix_(free, free)], -g[free])
    except np.linalg.LinAlgError:
        direction = -g / hessian.diagonal()
    return direction


def _updated(hessian: Matrix, s: Vector, y: Vector, least_pivot: float) -> Matrix:
    """The BFGS update, which is abandoned unless its factors L D L' have a safely positive D."""
    bs = hessian @ s
    updated = hessian + np.outer(y, y / (s @ y)) - np.outer(bs, bs / (s @ bs))
    try:
        safe = np.isfinite(updated).all() and (
            np.linalg.cholesky(updated).diagonal().min() ** 2 >= least_pivot
        )
    except np.linalg.LinAlgError:
        safe = False
    return updated if safe else hessian


class _Neighbourhood:
    """The searches from one iterate, all inside the box, and the lowest point that they find."""

    def __init__(self, search: Search, centre: Point) -> None:
        self.search = search
        self.centre = centre
        self.lowest = centre
        self.movable = search.box.lower < search.box.upper
        self.met_undefined = False
        self.is_level = True

    def _at(self, step: Vector) -> Steps[Point]:
        x = self.search.box.project(self.centre.x + step)
        if not np.isfinite(x).all():
            return Point(x, math.inf)
        if np.array_equal(x, self.centre.x):
            return self.centre
        point = yield ValueOnly(x)
        self.is_level &= point.f == self.centre.f
        if point.f < self.lowest.f:
            self.lowest = point
        return point

    def frame(self, h: float) -> Steps[tuple[Vector, Vector]]:
        """The first and second differences. A side is left out if it has no room or no value."""
        x = self.centre.x
        n = x.size
        g = np.zeros(n)
        curvatures = np.zeros(n)
        room = (self.search.box.upper - self.search.box.lower) / _FRAMES_PER_BOX
        lengths = np.maximum(np.minimum(h, room), _ROUNDINGS * EPSILON * abs(x))
        for i in range(n):
            sides = []
            for sign in 1, -1:
                step = np.zeros(n)
                step[i] = sign * lengths[i]
                point = yield from self._at(step)
                if point.f == math.inf:
                    self.met_undefined = True
                elif point.x[i] != x[i]:
                    offset = point.x[i] - x[i]
                    sides.append((offset, (point.f - self.centre.f) / offset))
            if len(sides) == 2:
                (ahead, forward), (behind, backward) = sides
                curvatures[i] = 2 * (forward - backward) / (ahead - behind)
            if sides:
                g[i] = sides[0][1] - curvatures[i] * sides[0][0] / 2
        return np.nan_to_num(g, posinf=0, neginf=0), np.nan_to_num(curvatures, posinf=0, neginf=0)

    def track(self, direction: Vector, slope: float, h: float) -> Steps[tuple[float, float]]:
        """The ray search along the quasi-Newton direction. Returns alpha and f there."""
        alpha = 1.0
        point = yield from self._at(direction)
        if point.f < self.centre.f:
            return (yield from self.track_forward(point, direction))
        # The frame says nothing of shorter steps.
        while _SHORT_STEP * h < alpha * norm(direction) < math.inf:
            alpha *= _ETA if alpha > _TINY_ALPHA else _ETA**_FAST_HALVINGS
            point = yield from self._at(alpha * direction)
            if point.f < self.centre.f + _RHO * alpha * slope:
                break
        return alpha, point.f

    def track_forward(
        self, point: Point, direction: Vector | None = None
    ) -> Steps[tuple[float, float]]:
        """Go on along the ray through this point while f decreases."""
        alpha = 1.0
        direction = point.x - self.centre.x if direction is None else direction
        while point.f < self.centre.f:
            further = yield from self._at(alpha * _BETA * direction)
            if further.f >= point.f:
                break
            alpha = alpha * _BETA
            point = further
            stop_if_unbounded(self.search, point)
        return alpha, point.f

    def search_sphere(self, h: float, enough: float, trials: int) -> Steps[Point]:
        """Algorithm 2: the lowest point found on the sphere of radius h."""

        def random_direction() -> Vector:
            q = self.search.landscape.random.normal(size=self.movable.size) * self.movable
            return q / (norm(q) or 1.0)

        control = random_direction()
        sigma = 1.0
        best = yield from self._at(h * control)
        while best.f >= enough and trials > 1:
            trials -= 1
            q = random_direction()
            cosine = float(np.clip(q @ control, -1, 1))
            across = q - cosine * control
            angle = sigma * math.acos(cosine)
            w = math.cos(angle) * control + math.sin(angle) / (norm(across) or 1.0) * across
            point = yield from self._at(h * w)
            if point.f < best.f:
                opposite = yield from self._at(-h * w)
                best, control = (opposite, -w) if opposite.f < point.f else (point, w)
                sigma = 1.0
                trials = trials - 1
            else:
                sigma = 1.0 if sigma < _SIGMA_MIN else sigma / math.sqrt(2)
        return best
