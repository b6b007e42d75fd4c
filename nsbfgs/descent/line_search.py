"""The weak-Wolfe search of Lewis and Overton (Algorithm 4.6), on the path that the box bends."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nsbfgs._native import core
from nsbfgs.base.point import EPSILON, IfLower, Point, Steps, Vector
from nsbfgs.base.state import stored
from nsbfgs.checks.runaway import RUNAWAY, has_run_off, stop_if_unbounded
from nsbfgs.engine.search import Search

#: Beyond this factor from the first trial the direction has the wrong scale, so the search hurries.
_REACH = 2.0**10
#: The most by which a trial then differs from the last.
_LARGEST_FACTOR = 2.0**24
#: The trapezoid rule can be judged once s'y is this many roundings of f.
_VISIBLE_CURVATURE = 500
#: A search that fails, and gains no more than this many roundings of f, has found nothing.
_CREEP = 10


@stored
class Wolfe(NamedTuple):
    """The constants of the two conditions, and the most trials."""

    c1: float
    c2: float
    maxls: int


@dataclass(slots=True)
class Step:
    """A step s that lowered f, and changed the gradient by y."""

    point: Point
    t: float
    length: float
    #: s'y if that is clearly positive, as a quasi-Newton update needs, and otherwise 0.
    curvature: float
    #: The error of the trapezoid rule over s'y: 0 on a quadratic, and up to 1/2 across a kink.
    #: None if the rounding of f would hide it.
    kink: float | None
    #: The decrease of f, less its noise, if the step reached the floor of a smooth valley.
    decrease: float | None = None

    @staticmethod
    def of(
        start: Point, end: Point, t: float, length: float, gs: float, sy: float, search: Search
    ) -> "Step":
        curved = sy > EPSILON * abs(gs)
        kink = None
        if curved and sy > _VISIBLE_CURVATURE * search.landscape.precision * abs(start.f):
            kink = abs((end.f - start.f - gs) / sy - 0.5)
        if kink is None or kink > 0.5:
            search.cuts.compare(start, end, gs, gs + sy)
        return Step(end, t, length, sy if curved else 0.0, kink)


def weak_wolfe(
    search: Search,
    start: Point,
    direction: Vector,
    wolfe: Wolfe,
    t: float = 1.0,
    longest: float = math.inf,
    reach: float = _REACH,
) -> Steps[Step | None]:
    """Search along x + t direction, bent by the box, up to t = longest.

    If no trial meets both conditions, the longest that met Armijo's is returned, or None.
    """
    box = search.box.packed
    threads = search.box.threads
    resolution = search.landscape.resolution
    c1, c2, trials = wolfe
    offset_error = search.landscape.offset_error
    short = 0.0
    long = math.inf
    found = None
    for _ in range(trials):
        x, change = core.trial_point(start.x, direction, t, box, threads)
        request = x if search.exact_gradient else IfLower(x, start.f + offset_error)
        trial = (yield request) if 0 < change < math.inf else Point(x, math.inf)
        if change == 0:
            if long < math.inf and short > 0:
                break
            too_long = False
        elif trial.f == math.inf:
            too_long = True
        else:
            gs, sy, length, slope = core.measure_step(
                start.x, start.g, x, trial.g if trial.g.size else start.g, direction, box, threads
            )
            # A decrease below the rounding of f cannot be demanded, and no shorter step shows it.
            visible = abs(gs) > EPSILON * abs(start.f)
            # Conditions (4.2) and (4.3), with the mean slope g's / t in place of g'd.
            too_long = trial.f - start.f >= c1 * min(gs, 0.0) + offset_error and (
                visible or trial.f > start.f
            )
            if too_long and not visible:
                break
            if not too_long:
                if (change > RUNAWAY or trial.f < -RUNAWAY) and has_run_off(search, trial):
                    stop_if_unbounded(search, trial)
                    break
                found = Step.of(start, trial, t, length, gs, sy, search)
                if t * slope >= c2 * min(gs, 0.0):
                    return found
        if not too_long and t >= longest:
            return found
        short, long = (short, t) if too_long else (t, long)
        if long - short <= EPSILON * short or 0 < (long - short) / t * change < resolution:
            break
        t = min(_next_trial(short, long, reach), longest)
        del trial  # the next call may need its memory
    # Along a kink, rounding alone lets f creep down for ever.
    creeps = found and start.f - found.point.f <= _CREEP * EPSILON * abs(start.f)
    return None if creeps else found


def _next_trial(short: float, long: float, reach: float) -> float:
    """Double until the step is bracketed, then bisect; a wide bracket, in the exponent."""
    if long == math.inf:
        return short * min(max(2.0, short / reach), _LARGEST_FACTOR)
    if short == 0:
        return long / min(max(2.0, 1 / (long * reach or 1e-300)), _LARGEST_FACTOR)
    return math.sqrt(short) * math.sqrt(long) if long > 4 * short else (short + long) / 2
