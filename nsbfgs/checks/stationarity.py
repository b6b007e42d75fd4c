"""Wolfe's method at the best point: add the gradient from just along the hull's shortest vector.

That ends with 0 in the hull, with a way down, or at an obstacle; or it ceases to make progress.
"""

import math

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.base.result import Reason
from nsbfgs.checks.certificate import StationarityTest
from nsbfgs.checks.moves import extrapolate, perturbed
from nsbfgs.checks.noise import measure_hidden_noise, measure_noise, noise_along
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome

#: It is given up when the shortest vector has not halved in this many probes.
_IDLE_PROBES = 12
#: The ways down that it follows, before it leaves the work to a new descent.
_MOST_WAYS_DOWN = 3
#: Two noisy values differ by less than this many deviations.
_NOISE_SPREAD = 10
#: A slope that turns within the radius shows a kink, if it is this far from negligible.
_KINK_SLOPE = 1e3


def check_stationarity(search: Search, outcome: Outcome) -> Steps[None]:
    if outcome.ending is Ending.STUCK and not search.landscape.kinked:
        yield from measure_hidden_noise(search)
    yield from measure_noise(search)
    search.findings.note(search.best.f, fault=None)
    for _ in range(_MOST_WAYS_DOWN):
        before = search.best
        went_down = yield from _gather(search, outcome)
        if not went_down or search.best is before:
            break
    if not search.exact_gradient:  # differences that straddle kinks can only rule a minimum out
        fault = search.evidence().fault
        search.findings.forget()
        search.findings.note(search.best.f, fault=fault)


def _gather(search: Search, outcome: Outcome) -> Steps[bool]:
    """Note what the gradients around the best point show. Tells whether it took a way down."""
    centre, landscape, note = search.best, search.landscape, search.findings.note
    hull, has_own_gradient = StationarityTest(search, outcome.rule), centre.has_gradient
    if not has_own_gradient:  # as at the tip of a cone, where a neighbour's gradient serves
        beside = yield from perturbed(search, 1e-12)
        centre = Point(centre.x, centre.f, beside.g, beside.g_norm, beside.call)
    neighbours = [each for each in outcome.neighbours if each is not centre]
    bundle = [*neighbours[-(hull.capacity // 2) :], centre]
    radius, negligible = hull.radius(centre), landscape.negligible_slope(centre)
    last_halved, idle = math.inf, 0
    for _ in range(hull.capacity):
        passed, shortest = hull.test(centre, bundle, search.exact_gradient and has_own_gradient)
        length = norm(shortest)
        if passed and not has_own_gradient:
            search.findings.forget()  # a user could not check that certificate
        # In large units the slope cannot reach gtol, though it is too slight to matter.
        if outcome.smooth and (passed or length <= negligible):
            note(centre.f, stationary=True)
        last_halved, idle = (length, 0) if length < last_halved / 2 else (last_halved, idle + 1)
        if passed or idle > _IDLE_PROBES:
            break
        downhill = shortest / -length
        probe = yield search.box.project(centre.x + radius / 2 * downhill)
        if probe.f == math.inf:
            is_cornered = norm(probe.x - centre.x) < radius / 8  # the box ends the way down first
            note(centre.f, stationary=is_cornered, fault=None if is_cornered else Reason.NOT_FINITE)
            break
        explained = radius * max(centre.g_norm, probe.g_norm)
        if probe.f - centre.f > landscape.least_jump(centre.f, explained):
            yield from _explain_jump(search, probe, radius * downhill)
            break
        still_descends = dot(probe.g, downhill) < -length / 2
        if still_descends:
            yield from extrapolate(search, probe, radius * downhill)
            return length > negligible
        if norm(probe.g - centre.g) > length / 2 > _KINK_SLOPE * negligible:
            landscape.note_kink()
        bundle.append(probe)
    return False


def _explain_jump(search: Search, beyond: Point, step: Vector) -> Steps[None]:
    """f rose abruptly. If it goes on jumping further on, that is noise; if not, it is a fault."""
    f = search.best.f
    level = yield from noise_along(beyond, step, search.box, search.value_at, spacing=1.0)
    if beyond.f - f > _NOISE_SPREAD * level:
        search.findings.note(f, fault=Reason.BREAKDOWN)
    else:
        search.landscape.note_noise(level, f)
