"""What a method does when a descent ends short of a certificate.

Once an iterate sits on many kinks every short step fails, so recovery is a real move: a fresh
descent from a random point some way off. The run ends when such descents gain nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from nsbfgs.engine.descent import Descent
from nsbfgs.engine.gradient_check import gradient_error
from nsbfgs.engine.line_search import check_bounded
from nsbfgs.engine.point import EPSILON, Point, Steps, ValueOnly, Vector, dot, norm
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search, Stop
from nsbfgs.engine.solver import CertifyingSolver
from nsbfgs.engine.stationarity import HullTest


class Plan:
    """How far off a restart begins, and when to give up. `attempt` numbers the descents from 0."""

    def kick(self, attempt: int) -> float:
        """The distance from the best point, as a fraction of the way that the run has come."""
        return 0.1

    def patience(self, attempt: int) -> int:
        """How many descents in a row, up to this one, must gain nothing."""
        return 1


def persist(
    search: Search,
    options: CertifyingSolver,
    descend: Callable[[Descent], Steps[None]],
    plan: Plan | None = None,
) -> Steps[Reason]:
    """Descend from x0, then from near the best point until that no longer pays."""
    plan, point = plan or Plan(), (yield from first_point(search, options))
    attempt, failures, nudged = 0, 0, False
    while True:
        before, descent = search.best.f, Descent(search, options, point, attempt)
        yield from descend(descent)
        if not nudged:
            nudged = True
            if (yield from _off_ridge(search)):  # the method was not at fault, so it goes again
                point = yield from displaced(search, plan.kick(attempt))
                continue
        reason = yield from diagnose(descent, check_gradient=attempt == 0)
        if reason is not None and reason is not Reason.NOT_FINITE:
            return reason
        worthwhile = descent.ftol * max(descent.steps, 100) * search.scale_of(search.best.f)
        failures = 0 if attempt == 0 or before - search.best.f > worthwhile else failures + 1
        # A short descent proves little, and costs little to repeat.
        if descent.settled_smoothly or failures >= plan.patience(attempt) + (descent.steps < 30):
            return reason or Reason.STALLED
        attempt += 1
        point = yield from displaced(search, plan.kick(attempt))


def finite_start(
    search: Search, request: Callable[[Vector], Vector | ValueOnly] = lambda x: x
) -> Steps[Point]:
    """Evaluate x0, and if f is not finite there, points further and further from it."""
    point = yield request(search.x0)
    for exponent in range(-8, 1):
        if point.f < math.inf or search.box.all_fixed:
            break
        point = yield request(search.box.reflect(search.x0, 10.0**exponent * _random_step(search)))
    if point.f == math.inf:
        raise Stop(Reason.NOT_FINITE)
    return point


def first_point(search: Search, options: CertifyingSolver, sole: bool = True) -> Steps[Point]:
    """Where to begin. If that is stationary and the sole start, the run ends there."""
    point = yield from finite_start(search)
    search.begin_at(point)
    if not HullTest(search, options).alone_passes(point):
        return point
    if search.box.all_fixed:
        raise Stop(Reason.CERTIFIED)
    if not options.gtol and (nearby := (yield from _off_ridge(search))):
        return nearby
    if sole and search.certificate:
        raise Stop(Reason.CERTIFIED)
    return point


def _off_ridge(search: Search) -> Steps[Point | None]:
    """A lower point, found by nudging the variables that have never moved.

    Their gradient may be zero by a symmetry of x0, or as the user's sign(0), on a ridge of f.
    """
    best, box = search.best, search.box
    idle = (best.x == search.x0) & (box.lower < box.upper)
    if best.has_gradient:
        idle &= best.g == 0
    if not idle.any():
        return None
    nearby = yield box.reflect(best.x, 1e-3 * idle * _random_step(search))
    return nearby if nearby.f < best.f else None


def diagnose(descent: Descent, check_gradient: bool) -> Steps[Reason | None]:
    """Why f stopped falling at the best point, if the points next to it can tell."""
    search = descent.search
    reason = Reason.CERTIFIED if search.certificate else (yield from _probe(search, descent.hull))
    suspect = check_gradient and search.exact_gradient and (reason is None or descent.doubtful)
    if suspect and reason is not None:  # a gradient may be wrong, and yet have found the minimum
        best, step = search.best, 1e-5 * _random_step(search)
        for sign in 1, -1:
            yield search.box.project(best.x + sign * step)
        suspect = search.best is not best
    if suspect:
        centre = yield from displaced(search, 1e-2)
        if (yield from gradient_error(centre, _random_step(search), search.box)):
            return Reason.WRONG_GRADIENT
    return None if reason is Reason.CERTIFIED and not search.certificate else reason


def _probe(search: Search, hull: HullTest, slides: int = 3) -> Steps[Reason | None]:
    """Wolfe's method: add the gradient from just along the shortest vector of the hull.

    That ends with 0 in the hull, or with a way down, which is taken; or it runs out of points.
    """
    best, box = search.best, search.box
    if not best.has_gradient:
        return Reason.NOT_FINITE
    radius = hull.radius(best)
    bundle = [point for point in hull.points if point is not best][-(hull.capacity // 2) :]
    bundle.append(best)
    shortest_yet, idle = math.inf, 0
    for _ in range(hull.capacity):
        passed, shortest = hull.examine(best, bundle)
        length = norm(shortest)
        if passed and search.certificate:
            return Reason.CERTIFIED
        shortest_yet, idle = (length, 0) if length < shortest_yet / 2 else (shortest_yet, idle + 1)
        if passed or idle > 12:
            break
        downhill = shortest / -length
        probe = yield box.project(best.x + radius / 2 * downhill)
        if probe.f == math.inf:
            return Reason.NOT_FINITE
        if dot(probe.g, downhill) < -length / 2 and length > hull.negligible_slope(best):
            yield from _slide(search, probe, radius * downhill)
            again = slides > 1 and search.best is not best
            return (yield from _probe(search, hull, slides - 1)) if again else None
        bundle.append(probe)
    # In large units the slope cannot reach gtol, though it is too slight to matter.
    return Reason.STALLED if shortest_yet <= hull.negligible_slope(best) else None


def _slide(search: Search, point: Point, step: Vector) -> Steps[None]:
    """Go on in ever longer steps while f falls."""
    while (further := (yield search.box.project(point.x + (step := 4 * step)))).f < point.f:
        check_bounded(search, point := further)


def displaced(search: Search, fraction: float) -> Steps[Point]:
    """A random point where f is finite, this fraction of the way travelled from the best one."""
    best = search.best
    while fraction > EPSILON:
        point = yield search.box.reflect(best.x, fraction * _random_step(search))
        if point.f < math.inf:
            return point
        fraction /= 4
    if not best.has_gradient:
        raise Stop(Reason.NOT_FINITE)
    return best


def _random_step(search: Search) -> Vector:
    """As long in each variable as the run has come, or as x is if it has hardly moved."""
    x, box = search.best.x, search.box
    moved, size = abs(x - search.x0), np.maximum(abs(x), 1)
    if moved.max() > 1e-6 * abs(x).max() and search.nit > 0:
        size = moved + moved.mean()
    return np.minimum(size, box.upper / 2 - box.lower / 2) * search.random.uniform(-1, 1, x.size)
