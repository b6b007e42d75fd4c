"""The first step size of a method that has no line search."""

import math

import numpy as np

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.checks.runaway import has_run_off, stop_if_unbounded
from nsbfgs.engine.search import Search

#: The first step is sought from this fraction of |x - x0|. On a kink no step lowers f, and it is
#: then the second fraction.
_FIRST_TRIAL = 1e-2
_LEAST_STEP = 1e-3


def first_step(search: Search, start: Point, direction: Vector) -> Steps[float]:
    """The longest step, within a factor of 4, along which f decreases all the way."""
    travelled = norm(start.x - search.x0)
    length = norm(direction) or 1.0
    step = (_FIRST_TRIAL * travelled or 1.0) / length
    descends_at = 0.0
    rises_at = math.inf
    factor = 4.0
    last_x = start.x
    while rises_at > 4.1 * descends_at and 1e-300 < step < 1e300:
        x = search.box.project(start.x + step * direction)
        is_too_short = np.array_equal(x, start.x)
        is_in_corner = descends_at > 0 and not is_too_short and np.array_equal(x, last_x)
        if is_in_corner or (is_too_short and rises_at < math.inf):
            break
        descends = is_too_short or (yield from _descends_to(search, start, x))
        last_x = x
        descends_at, rises_at = (step, rises_at) if descends else (descends_at, step)
        if descends_at and rises_at < math.inf:
            step = math.sqrt(descends_at) * math.sqrt(rises_at)
        else:  # ever faster, since the unit of x may be far from 1
            step = step * factor if descends else step / factor
            factor = 1.5 * factor
    least = _LEAST_STEP * (travelled or 1.0) / length
    return max(descends_at, least) if travelled else descends_at or least


def _descends_to(search: Search, start: Point, x: Vector) -> Steps[bool]:
    trial = yield x
    if trial.f == math.inf:
        return False
    leaving = dot(start.g, x - start.x)
    arriving = dot(trial.g, x - start.x)
    search.cuts.compare(start, trial, leaving, arriving)
    stop_if_unbounded(search, search.best)
    return trial.f <= start.f and arriving < 0 and not has_run_off(search, trial)
