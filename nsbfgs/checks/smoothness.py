"""Whether a descent that seems to have converged lies at a smooth minimum, or among kinks."""

import math

import numpy as np

from nsbfgs.base.point import Steps, ValueOnly, dot, norm
from nsbfgs.checks.certificate import StationarityTest
from nsbfgs.checks.kinks import find_kink
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome

#: The step of a trial, as a fraction of the sizes.
_SHORT_STEP = 1e-3
#: At a minimum, that step may promise this many times the negligible decrease.
_FAR_MORE = 100
#: Over a tenth of a step, the error of a linearization shrinks 100-fold if f is smooth, and 10-fold
#: across a kink.
_SMOOTH_RATIO = 30
#: The relative error of a difference.
_DIFFERENCE_ERROR = 1e-7


def check_smoothness(search: Search, outcome: Outcome) -> Steps[None]:
    return (_check_slope if search.exact_gradient else _check_linearity)(search, outcome)


def _check_slope(search: Search, outcome: Outcome) -> Steps[None]:
    """Small decreases also end a descent that is jammed among kinks, where g has not died away.

    The parabola through a short step downhill then promises far more than was tolerated.
    """
    end = outcome.end
    rule = search.rule
    landscape = search.landscape
    box = search.box
    if search.best.has_gradient and StationarityTest(search).test_alone(search.best):
        return
    slopes = box.free_part(end.x, end.g)
    f = end.f
    if norm(slopes) > landscape.negligible_slope(end):
        sizes = np.minimum(landscape.sizes(end.x), box.half_widths)
        trial = yield box.project(end.x - _SHORT_STEP * sizes * np.sign(slopes))
        if trial.f == math.inf:
            return
        s = trial.x - end.x

        def promises_more(ftol: float) -> bool:
            tolerated = landscape.tolerance(end.f, ftol)
            tolerated += rule.absolute_ftol * max(abs(end.f), 1) + rule.absolute_gtol * abs(s).sum()
            return dot(end.g, s) ** 2 > 2 * dot(trial.g - end.g, s) * _FAR_MORE * tolerated

        if promises_more(search.ftol):  # (g's)^2 / 2s'y
            return
        # A loose ftol would let a kink pass too.
        if promises_more(rule.kink_ftol) and (yield from find_kink(search, end, trial)):
            return
        f = min(f, trial.f)  # what the step has gained was tolerated
    search.findings.note(f, smooth_minimum=True)


def _check_linearity(search: Search, outcome: Outcome) -> Steps[None]:
    """The same for differences. Across a kink they need not be a subgradient, and prove nothing."""
    if search.best.g.size == 0:  # a difference was lower than the last iterate
        yield search.best.x
    best = search.best
    box = search.box
    landscape = search.landscape
    findings = search.findings
    certificate = findings.certificate_at(best)
    findings.forget()
    if not best.has_gradient:
        return
    step = landscape.random_step(landscape.travelled(best.x), _SHORT_STEP)
    step = box.reflect(best.x, -math.copysign(1, dot(best.g, step)) * step) - best.x  # downhill
    errors = []
    for fraction in 0.1, 1:
        point = yield ValueOnly(box.project(best.x + fraction * step))
        errors.append(abs(point.f - best.f - fraction * dot(best.g, step)))
    near, far = errors
    inexact = _SMOOTH_RATIO * landscape.noise_at(best.f)
    inexact += _DIFFERENCE_ERROR * dot(abs(best.g), abs(step))
    if not near <= far / _SMOOTH_RATIO + inexact < math.inf:
        if far < math.inf > near and landscape.noise_is_known(best.f):
            landscape.note_kink()
        return
    # The slope is less than what the curvature gives over a hundredth of the step.
    is_at_resolution = norm(box.free_part(best.x, best.g)) * norm(step) <= far / 50
    has_died = is_at_resolution and landscape.gradient_has_died(best)
    if certificate is not None and search.best is best:
        findings.certify(best, certificate)
    elif certificate is not None or has_died or outcome.ending is Ending.CONVERGED:
        findings.note(search.best.f, smooth_minimum=True)  # what the step has gained was tolerated
        if not search.best.has_gradient:
            yield search.best.x
