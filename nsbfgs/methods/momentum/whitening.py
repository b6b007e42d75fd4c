"""Find the change of variables that makes the jumps of the gradient white.

Each jump is a sum of the normals of the kinks that a step crossed, so their covariance shows how
those normals are conditioned: for a regression it is close to A'A.

The *gain* of a change T is log(|Y|^2 / |Y T|^2), with T scaled to a determinant of 1. It is always
measured on other jumps than T was fitted to, and so is about 0 if there is nothing to find.
"""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs.base.point import Matrix, Vector
from nsbfgs.methods.momentum.learnt_metric import LARGEST_FULL, LearntMetric

#: A direction is corrected by this power of its error. Across a kink the jumps do not follow the
#: step, which needs 1, and where f is smooth they do, which needs 1/2. This leaves 1/3 of either.
_DAMPING = 2 / 3
#: Fewer jumps or variables than this have no median to speak of.
_LEAST_SAMPLE = 8
#: The least variance of a coordinate that is believed, as a fraction of the median one; and the
#: strongest contraction of one fit.
_LEAST_VARIANCE = 1e-3
_LEAST_FACTOR = 1e-3
#: The principal components are those of this fraction of the jumps. They span at most the second
#: fraction of the space, so that the rest can set the level.
_FITTED = 0.75
_MOST_SPANNED = 0.9
#: A smaller eigenvalue of the Gram matrix, as a fraction of the largest, is lost in rounding.
_RESOLVED = 1e-10
#: A direction stands out if it is contracted by more than this factor.
_STIFF = 1 / 3
#: It dominates if its variance is this fraction of that of all the level directions together.
_DOMINANT = 0.05
#: The least gain for which a dilation is worth its cost.
_USEFUL_GAIN = 0.1
#: The gain by which cosines must beat the plain basis, which costs less and suits bounds.
_COSINE_MARGIN = 0.3


class Survey(NamedTuple):
    gain: float
    prefers_cosines: bool


class Refit(NamedTuple):
    gain: float
    #: The factor by which the step may grow, for the same rise in f.
    step_factor: float


class _Dilation(NamedTuple):
    directions: Matrix
    factors: Vector
    gain: float


def survey(jumps: Matrix) -> Survey:
    """What a metric would gain, and in which basis."""
    jumps = _unit_rows(jumps)
    # Jumps of a few variables each, as in a maximum of them, show only which pieces were met.
    if len(jumps) < _LEAST_SAMPLE or np.median(np.count_nonzero(jumps, axis=1)) < _LEAST_SAMPLE:
        return Survey(0.0, False)
    # A few stiff directions stand out in any basis, and must not decide between them.
    directions, factors, _ = _dilation(jumps)
    stiff = directions[factors < min(_STIFF, (_DOMINANT * jumps.shape[1]) ** -0.5)]
    rest = _dilated(jumps, stiff, np.zeros(len(stiff)))
    waves = LearntMetric(jumps.shape[1], uses_cosines=True).pull(rest)
    plain = _scaling_gain(_unit_rows(rest))
    cosines = _scaling_gain(_unit_rows(waves))
    gain = _scaling_gain(jumps) + _dilation(_unit_rows(jumps * _scaling(jumps))).gain
    prefers_cosines = cosines > max(plain, 0) + _COSINE_MARGIN
    return Survey(max(gain, cosines), prefers_cosines)


def refit(metric: LearntMetric, jumps: Matrix, room: float = math.inf) -> Refit:
    """Correct the metric by these jumps of W'g, as far as a step `room` times longer makes up."""
    jumps = _unit_rows(jumps)
    if min(jumps.shape) < _LEAST_SAMPLE:
        return Refit(0.0, 1.0)
    before = _deviations(jumps).sum()
    gain = _scaling_gain(jumps)
    factors = _scaling(jumps)
    metric.scale(factors)
    jumps *= factors
    directions, factors, further = _dilation(_unit_rows(jumps), room)
    if further > _USEFUL_GAIN:
        is_few = metric.shape[1] > LARGEST_FULL  # then each costs time, and is seldom a kink's
        rank = min(np.count_nonzero(factors < (_STIFF if is_few else 1)), metric.spare_rank)
        dilation = directions[:rank], factors[:rank] ** (_DAMPING if is_few else 1)
        metric.dilate(*dilation)
        jumps = _dilated(jumps, *dilation)
    return Refit(max(gain, 0) + max(further, 0), float(before / _deviations(jumps).sum()))


def _unit_rows(jumps: Matrix) -> Matrix:
    """So that no one jump outweighs the others. Those of length zero are left out."""
    lengths = np.sqrt(np.einsum("ij,ij->i", jumps, jumps))
    usable = (lengths > 0) & (lengths < math.inf)
    units = jumps[usable]
    units /= lengths[usable, None]
    return units


def _deviations(jumps: Matrix) -> Vector:
    return np.sqrt(np.einsum("ij,ij->j", jumps, jumps) / len(jumps))


def _scaling(jumps: Matrix) -> Vector:
    """The factors that even out the coordinates. One that never jumps is left as it is."""
    deviations = _deviations(jumps)
    jumped = deviations > 0
    relative = np.where(jumped, deviations / np.median(deviations[jumped]), 1)
    return np.maximum(relative, math.sqrt(_LEAST_VARIANCE)) ** -_DAMPING


def _scaling_gain(jumps: Matrix) -> float:
    if len(jumps) < _LEAST_SAMPLE:
        return 0.0
    fitted, held_out = np.array_split(jumps, 2)
    factors = _scaling(fitted)
    variances = _deviations(held_out) ** 2
    return math.log(variances.sum() / (variances @ factors**2)) + 2 * float(np.log(factors).mean())


def _dilation(jumps: Matrix, room: float = math.inf) -> _Dilation:
    """Contract the principal components of some jumps to the level of all other directions.

    Their own singular values are mostly chance unless the jumps far outnumber the variables. So
    the variances are those of the other jumps.
    """
    n = jumps.shape[1]
    fitted, held_out = np.split(jumps, [int(_FITTED * len(jumps))])
    squares, mixtures = np.linalg.eigh(fitted @ fitted.T)
    rank = min(int(np.sum(squares > _RESOLVED * squares[-1])), int(_MOST_SPANNED * n))
    directions = (mixtures[:, -rank:] / np.sqrt(squares[-rank:])).T[::-1] @ fitted
    variances = _deviations(held_out @ directions.T) ** 2  # of a total of 1
    rest = max(1 - variances.sum(), 0)
    smoothed = _decreasing(variances)
    level = max(rest / (n - rank), _LEAST_FACTOR**2 * smoothed[0], room**-2 / rank)
    factors = np.sqrt(level / np.maximum(smoothed, level))
    gain = 2 * float(np.log(factors).sum()) / n - math.log(rest + variances @ factors**2)
    return _Dilation(directions, factors, gain)


def _decreasing(values: Vector) -> Vector:
    """The nearest sequence that never rises, by pooling adjacent violators."""
    sums: list[float] = []
    counts: list[int] = []
    for total in values.tolist():
        count = 1
        while sums and sums[-1] * count < total * counts[-1]:
            total = total + sums.pop()
            count = count + counts.pop()
        sums.append(total)
        counts.append(count)
    return np.repeat(np.divide(sums, counts), counts)


def _dilated(jumps: Matrix, directions: Matrix, factors: Vector) -> Matrix:
    dilated = jumps @ directions.T * (factors - 1) @ directions
    dilated += jumps
    return dilated
