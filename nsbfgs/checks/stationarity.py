"""Wolfe's method at the best point: add the gradient from just along the hull's shortest vector.

That ends with 0 in the hull, with a way down, or at an obstacle; or it ceases to make progress.
"""

import math

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.base.result import Reason
from nsbfgs.checks.certificate import HARMLESS_CHANGE, StationarityTest, shortest_in_hull
from nsbfgs.checks.moves import extrapolate, perturbed
from nsbfgs.checks.noise import measure_noise, noise_along
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Outcome

#: It is given up when the shortest vector has not halved in this many trials.
_IDLE_TRIALS = 12
#: The ways down that it follows, before it leaves the work to a new descent. It follows more while
#: they gain less than a certificate leaves open: each takes a few calls, and a restart hundreds.
_WAYS_DOWN = 2
_MOST_WAYS_DOWN = 8
#: Two noisy values differ by less than this many deviations.
_NOISE_SPREAD = 10
#: A slope that turns within the radius shows a kink, if it is this far from negligible.
_KINK_SLOPE = 1e3


def check_stationarity(search: Search, outcome: Outcome) -> Steps[None]:
    yield from measure_noise(search)
    search.findings.note(search.best.f, fault=None)
    just_below = search.best.f - search.landscape.tolerance(search.best.f, HARMLESS_CHANGE)
    for followed in range(_MOST_WAYS_DOWN):
        before = search.best
        if followed >= _WAYS_DOWN and before.f < just_below:
            break
        went_down = yield from _gather(search, outcome)
        if not went_down or search.best is before:
            break
    if not search.exact_gradient:  # differences that straddle kinks can only rule a minimum out
        fault = search.evidence().fault
        search.findings.forget()
        search.findings.note(search.best.f, fault=fault)


def _gather(search: Search, outcome: Outcome) -> Steps[bool]:
    """Note what the gradients around the best point show. Tells whether it took a way down."""
    centre = search.best
    landscape = search.landscape
    note = search.findings.note
    test = StationarityTest(search)
    has_own_gradient = centre.has_gradient
    if not has_own_gradient:  # as at the tip of a cone, where a neighbour's gradient serves
        beside = yield from perturbed(search, 1e-12)
        centre = Point(centre.x, centre.f, beside.g, beside.g_norm, beside.call)
    neighbours = [each for each in outcome.neighbours if each is not centre]
    bundle = [*neighbours[-(test.capacity // 2) :], centre]
    radius = test.radius(centre)
    negligible = landscape.negligible_slope(centre)
    last_halved = math.inf
    idle = 0
    # A trial on bounds that x all but touches. They hold x, though not in a certificate.
    on_bounds = None
    for _ in range(test.capacity):
        passed, shortest = test.apply(centre, bundle, search.exact_gradient and has_own_gradient)
        if on_bounds is not None:
            shortest = shortest_in_hull([each.g for each in bundle], on_bounds, search.box)[1]
        length = norm(shortest)
        passed |= length <= negligible and on_bounds is not None
        if passed and not has_own_gradient:
            search.findings.forget()  # a user could not check that certificate
        # In large units the slope cannot reach gtol, though it is too slight to matter.
        if (outcome.smooth or on_bounds is not None) and (passed or length <= negligible):
            note(centre.f, stationary=True)
        last_halved, idle = (length, 0) if length < last_halved / 2 else (last_halved, idle + 1)
        if passed or idle > _IDLE_TRIALS:
            break
        downhill = shortest / -length
        trial = yield search.box.project(centre.x + radius / 2 * downhill)
        is_cornered = norm(trial.x - centre.x) < radius / 8  # the box ends the way down first
        if trial.f == math.inf:  # one call may fail by chance
            trial = yield search.box.project(centre.x + radius / 3 * downhill)
        if trial.f == math.inf:
            note(centre.f, stationary=is_cornered, fault=None if is_cornered else Reason.NOT_FINITE)
            break
        explained = radius * max(centre.g_norm, trial.g_norm)
        if trial.f - centre.f > landscape.least_jump(centre.f, explained):
            yield from _explain_jump(search, trial, radius * downhill)
            break
        still_descends = dot(trial.g, downhill) < -length / 2
        if is_cornered and trial.f >= centre.f and on_bounds is None:
            on_bounds = trial.x
        elif still_descends:
            yield from extrapolate(search, trial, radius * downhill)
            return length > negligible
        if norm(trial.g - centre.g) > length / 2 > _KINK_SLOPE * negligible:
            landscape.note_kink()
        bundle.append(trial)
    return False


def _explain_jump(search: Search, beyond: Point, step: Vector) -> Steps[None]:
    """f rose abruptly. If it goes on jumping further on, that is noise; if not, it is a fault."""
    f = search.best.f
    level = yield from noise_along(beyond, step, search.box, search.value_at, spacing=1.0)
    if beyond.f - f > _NOISE_SPREAD * level:
        search.findings.note(f, fault=Reason.BREAKDOWN)
    else:
        search.landscape.note_noise(level, f)
