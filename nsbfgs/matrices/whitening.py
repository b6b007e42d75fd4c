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
from nsbfgs.matrices.learnt_metric import LearntMetric

#: A direction is corrected by this power of its error. Across a kink the jumps do not follow the
#: step, which needs 1, and where f is smooth they do, which needs 1/2. This leaves 1/3 of either.
_DAMPING = 2 / 3
#: Fewer jumps or variables than this have no median to speak of.
_LEAST_SAMPLE = 8
#: The least variance that is believed, as a fraction of the median one; and the least singular
#: value, as a fraction of the largest.
_LEAST_VARIANCE, _LEAST_SINGULAR = 1e-3, 1e-3
#: With fewer jumps than this fraction of n, the principal components are mostly chance. Only
#: those that are this many times the median are then taken.
_AMPLE_SAMPLE, _OUTSTANDING = 0.1, 3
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


def survey(jumps: Matrix) -> Survey:
    """What a metric would gain, and in which basis."""
    jumps = _unit_rows(jumps)
    if min(jumps.shape) < _LEAST_SAMPLE:
        return Survey(0.0, False)
    # A few stiff directions stand out in any basis, and must not decide between them.
    stiff, _ = _dilation(jumps, len(jumps), is_ample=False, damping=1)
    rest = _dilated(jumps, stiff, np.zeros(len(stiff)))
    waves = LearntMetric(jumps.shape[1], uses_cosines=True).pull(rest)
    plain, cosines = _scaling_gain(_unit_rows(rest)), _scaling_gain(_unit_rows(waves))
    gain = _scaling_gain(jumps) + _dilation_gain(_unit_rows(jumps * _scaling(jumps)), len(jumps))
    prefers_cosines = cosines > max(plain, 0) + _COSINE_MARGIN
    return Survey(max(gain, cosines), prefers_cosines)


def refit(metric: LearntMetric, jumps: Matrix) -> Refit:
    """Correct the metric by these jumps of W'g."""
    jumps = _unit_rows(jumps)
    if len(jumps) < _LEAST_SAMPLE:
        return Refit(0.0, 1.0)
    before, gain, factors = _deviations(jumps).sum(), _scaling_gain(jumps), _scaling(jumps)
    metric.scale(factors)
    jumps *= factors
    units, rank = _unit_rows(jumps), metric.spare_rank
    further = _dilation_gain(units, rank)
    if further > _USEFUL_GAIN:
        is_ample = _is_ample(units)
        dilation = _dilation(units, rank, is_ample, 1 if is_ample else _DAMPING)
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
    factors, variances = _scaling(fitted), _deviations(held_out) ** 2
    return math.log(variances.sum() / (variances @ factors**2)) + 2 * float(np.log(factors).mean())


def _is_ample(jumps: Matrix) -> bool:
    return len(jumps) >= _AMPLE_SAMPLE * jumps.shape[1]


def _dilation(jumps: Matrix, rank: int, is_ample: bool, damping: float) -> tuple[Matrix, Vector]:
    """The largest principal components, and the factors that bring them down to the rest."""
    squares, mixtures = np.linalg.eigh(jumps @ jumps.T)
    singular = np.sqrt(squares[::-1][: jumps.shape[1]].clip(0))
    level = float(np.median(singular)) * (1 if is_ample else _OUTSTANDING)
    level = max(level, _LEAST_SINGULAR * singular[0])
    large = singular[singular > level][:rank]
    directions = (mixtures[:, ::-1][:, : large.size] / large).T @ jumps
    return directions, (level / large) ** damping


def _dilated(jumps: Matrix, directions: Matrix, factors: Vector) -> Matrix:
    dilated = jumps @ directions.T * (factors - 1) @ directions
    dilated += jumps
    return dilated


def _dilation_gain(jumps: Matrix, rank: int) -> float:
    fitted, held_out = np.array_split(jumps, 2)
    directions, factors = _dilation(fitted, rank, _is_ample(jumps), damping=1)
    along = _deviations(held_out @ directions.T) ** 2  # of a total of 1
    left = max(1 - along.sum(), 0) + along @ factors**2
    return -math.log(left) + 2 * float(np.log(factors).sum()) / jumps.shape[1]
