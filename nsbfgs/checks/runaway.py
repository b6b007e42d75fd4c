"""Notice a run that goes off to infinity: on to a plateau, or down an f that is unbounded."""

from nsbfgs.base.point import Point, dot
from nsbfgs.base.result import Reason
from nsbfgs.engine.search import Search, Stop

#: A descent that goes this many times further than its start suggests has run off.
RUNAWAY = 1e60
#: There, f is unbounded if each factor e in x still lowers it by this fraction of its decrease.
_STILL_DESCENDING = 1e-3


def has_run_off(search: Search, point: Point) -> bool:
    if dot(point.x, point.x) < RUNAWAY and point.f > -RUNAWAY:
        return False
    start = search.landscape.origin.x
    is_far = abs(point.x).max() > RUNAWAY * max(1.0, float(abs(start).max()))
    return bool(is_far) or _is_deep(search, point)


def stop_if_unbounded(search: Search, point: Point) -> None:
    if not has_run_off(search, point):
        return
    origin = search.landscape.origin
    decrease = origin.f - point.f
    if point.g.size:
        still_descends = dot(abs(point.g), abs(point.x - origin.x)) > _STILL_DESCENDING * decrease
    else:
        still_descends = _STILL_DESCENDING * decrease > abs(origin.f)
    if still_descends or _is_deep(search, point):
        raise Stop(Reason.UNBOUNDED)


def _is_deep(search: Search, point: Point) -> bool:
    origin = search.landscape.origin
    return point.f < -min(1e300, RUNAWAY**3 * max(1.0, abs(origin.f), origin.g_norm))
