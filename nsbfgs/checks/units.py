"""Find the size of each variable, so that its unit does not matter.

Variables are of one size when each, moved by that much, changes f as much as the others do.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import EPSILON, Point, Steps, Vector, dot
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Outcome

#: Sizes within this factor of each other are left to the methods, which learn as much.
BAD_SPREAD = 300
#: This fraction of the variables at each end is left out of a spread, since chance puts them there.
_TAIL = 0.05
#: A trial moves each variable by this fraction of its size.
_TRIAL = 1e-3
#: A size is corrected by this power of its effect's error. Slopes need 1 and curvature 1/2.
_DAMPING = 0.7
#: The most by which a size changes between trials, so that none lands far from the last.
_MOST_CHANGE = 1e4
#: Once a trial goes beyond the size that a variable has had, by this much at most.
_CAUTIOUS_CHANGE = 30
#: A slope is mere rounding if, over that size, it changes f by this many roundings.
_ROUNDINGS = 100
#: A slope has died at this fraction. From one piece of a maximum to the next it changes by less.
_DIED = 1e-2
#: Chance may make the size of a single variable seem this many times too large.
_BY_CHANCE = 100
#: Evidence stands in new units if its mean slope leaves this fraction of f's scale open.
_LEFT_OPEN = 1e-5
#: The trials end when every size changes by less than this factor.
_CLOSE_ENOUGH = 5
_MOST_TRIALS = 8
_MOST_RESCALINGS = 3
#: A variable has converged, whatever its unit, once its slope is this fraction of its first.
_CONVERGED = 1e-3
#: From this many random trials, rows of equal length still seem to differ fivefold.
_ROW_TRIALS = 3
_ROW_SPREAD = 15


def spread(values: Vector) -> float:
    """The ratio of the large to the small, among those that are positive and finite."""
    usable = np.sort(values[(values > 0) & (values < math.inf)])
    tail = int(_TAIL * usable.size)
    return float(usable[-1 - tail] / usable[tail]) if usable.size else 1.0


def _wide_spread(values: Vector, by_chance: float) -> float:
    """It counts a single large value too, as far as chance does not explain that."""
    usable = values[(values > 0) & (values < math.inf)]
    return max(spread(values), usable.max() / np.median(usable) / by_chance) if usable.size else 1.0


def check_first_units(search: Search) -> Steps[bool]:
    """If the start or the box looks badly scaled."""
    box = search.box
    widths = box.upper - box.lower if box.bounded else np.ones(1)
    is_suspect = max(spread(abs(search.x0)), spread(widths)) > BAD_SPREAD
    return is_suspect and (yield from find_units(search))


def check_slope_units(search: Search) -> Steps[bool]:
    """If the slopes at the start and at the best point differ much from variable to variable."""
    known = [abs(each.g) for each in (search.landscape.origin, search.best) if each.has_gradient]
    is_suspect = bool(known) and spread(np.max(known, axis=0)) > BAD_SPREAD
    return is_suspect and search.metric is None and (yield from find_units(search))


def check_outgrown_units(search: Search) -> Steps[bool]:
    """If some variables are now far beyond the sizes that were found for them."""
    scaling = search.landscape.scaling
    growth = 1.0 if scaling is None else spread(np.maximum(abs(search.best.x) / scaling, 1))
    return growth > BAD_SPREAD and (yield from _rescale(search))


def find_units(search: Search) -> Steps[bool]:
    """Unless they are known."""
    return search.landscape.scaling is None and (yield from _rescale(search))


def check_units(search: Search, outcome: Outcome) -> Steps[bool]:
    """A variable in large units may only seem to have converged."""
    is_suspect = not outcome.smooth or (yield from _has_idle_variables(search, search.best))
    return is_suspect and (yield from _rescale(search))


def _has_idle_variables(search: Search, point: Point) -> Steps[bool]:
    """Whether some slope has neither died away nor turns within a short move downhill."""
    slopes = search.box.free_part(point.x, point.g)
    suspects = abs(slopes) > _CONVERGED * abs(search.landscape.origin.g)
    if not suspects.any():
        return False
    sizes = np.minimum(search.landscape.sizes(point.x), search.box.half_widths)
    trial = yield search.box.project(point.x - _TRIAL * sizes * np.sign(slopes) * suspects)
    unmoved = abs(trial.g - point.g) < abs(slopes) / 2 if trial.f < math.inf else False
    return bool((suspects & unmoved).any())


def curvatures_differ(search: Search, point: Point) -> Steps[bool]:
    """Whether a diagonal would help: the rows of the Hessian differ much in length."""
    landscape = search.landscape
    rows = np.zeros(point.x.size)
    lengths = np.full(rows.size, landscape.travelled(point.x).mean())
    for _ in range(_ROW_TRIALS):
        trial = yield search.box.reflect(point.x, landscape.random_step(lengths, _TRIAL))
        if trial.f < math.inf:
            rows = np.hypot(rows, trial.g - point.g)
    return spread(rows) > _ROW_SPREAD


def _has_pieces(search: Search) -> bool:
    """The bundle, if it runs alone, takes that for granted and looks for no kink."""
    return search.landscape.kinked or search.before_bundle is not None


def _range_of_slopes(search: Search, point: Point) -> tuple[Vector, Vector]:
    """Among kinks a slope changes from piece to piece, as the latest calls show."""
    least = most = abs(point.g)
    for call in search.cuts.calls if _has_pieces(search) else ():
        if call.has_gradient:
            least = np.minimum(least, abs(call.g))
            most = np.maximum(most, abs(call.g))
    return least, most


def _rescale(search: Search) -> Steps[bool]:
    """Equilibrate the variables, and tell whether the run should go on with new sizes."""
    box = search.box
    landscape = search.landscape
    point = search.best
    if landscape.rescalings >= _MOST_RESCALINGS or box.size == 1 or not point.has_gradient:
        return False
    widths = box.half_widths
    target = 0.0
    change = math.inf
    guess = np.maximum(abs(point.x), abs(point.x - search.x0))
    sizes = np.minimum(np.where(guess > 0, guess, float(guess.max()) or 1.0), widths)
    if landscape.scaling is not None:
        sizes = np.minimum(landscape.scaling, widths)
    seen = np.minimum(landscape.sizes(point.x), np.maximum(abs(point.x), 2 * widths))
    least_slopes, most_slopes = _range_of_slopes(search, point)
    is_spent = np.zeros(box.size, bool)
    for _ in range(_MOST_TRIALS):
        trial = yield box.reflect(point.x, landscape.random_step(sizes, _TRIAL))
        if trial.f == math.inf:
            sizes = sizes / 100
            target = target / 100
            continue
        slopes = np.maximum(most_slopes, abs(trial.g - point.g))
        effects = slopes * sizes
        # A slope that dies away further out, or soars, as that of a rate does, shows the size.
        moves = abs(trial.x - point.x)
        has_died = abs(trial.g) < _DIED * least_slopes
        has_soared = abs(trial.g - point.g) * moves > (target or math.inf)
        shows_size = (moves > seen) & (has_died | has_soared)
        sizes = np.where(shows_size, moves, sizes)
        is_spent |= shows_size
        terms = max(landscape.scale_of(point.f), dot(abs(point.g), seen))
        is_rounding = slopes * seen <= _ROUNDINGS * EPSILON * terms
        felt = (effects > 0) & (effects < math.inf) & ~(is_spent | is_rounding)
        if not felt.any():
            return False
        target = target or float(np.quantile(effects[felt], 0.75, method="higher"))
        factors = np.where(felt, (target / effects) ** _DAMPING, 1)
        corrected = np.minimum(sizes * factors.clip(1 / _MOST_CHANGE, _MOST_CHANGE), widths)
        corrected = np.minimum(corrected, _CAUTIOUS_CHANGE * np.maximum(sizes, seen / _TRIAL / 10))
        change = _wide_spread(corrected / sizes, _CLOSE_ENOUGH)
        sizes = corrected
        if change < _CLOSE_ENOUGH:
            break
    return change < math.inf and _adopt(search, sizes, felt, change)


def _adopt(search: Search, sizes: Vector, felt: NDArray[np.bool_], change: float) -> bool:
    """These sizes, if they differ by far more than the last trial has changed them."""
    landscape = search.landscape
    point = search.best
    # A mean slope that seemed slight may not be so over these sizes.
    mean = search.mean
    fall = math.inf if mean is None else search.box.fall(point.x, mean.slope, sizes)
    is_open = _has_pieces(search) and fall > landscape.tolerance(point.f, _LEFT_OPEN)
    by_chance = (
        1 if is_open and mean is not None and search.evidence().shows_minimum else _BY_CHANCE
    )
    known = 1.0 if landscape.scaling is None else landscape.scaling
    doubt = max(change / _CLOSE_ENOUGH, 1)
    is_bad = _wide_spread(np.where(felt, sizes / known, 0), by_chance) > BAD_SPREAD * doubt
    if not is_bad or spread(sizes) > 1e100:
        return False
    # A fixed variable needs some size too, and a large one would let its slope drown the rest.
    of_fixed = np.maximum(abs(point.x), sizes[sizes > 0].min())
    landscape.note_scaling(np.where(sizes > 0, sizes, of_fixed))
    if is_open:
        search.findings.forget()
    return True
