"""The parameter t of the proximal term |d|^2 / (2 t), chosen after each step (Kiwiel, 1990)."""

import math

from nsbfgs.base.state import stored
from nsbfgs.methods.bundle.planes import Proposal

#: A step that gains this fraction of what was predicted was too short, and t grows to the minimum
#: of the parabola through it, by at most this factor.
_TOO_SHORT = 0.5
_MOST_CHANGE = 10.0
#: t grows by this factor after a serious step that needed at most this many null steps,
_GROWTH = math.sqrt(2)
_FEW_NULL_STEPS = 3
#: unless the error of the mean plane is this fraction of the predicted decrease. The planes then
#: end the step, not t, and a larger t only sends the trials to where curved pieces are unknown.
_SATURATED = 0.7
#: t shrinks by this factor at each null step beyond this many, and at one that rises by as much as
#: it should have decreased and whose plane has this many times that error.
_SHRINKAGE = 0.9
_MANY_NULL_STEPS = 10
_LARGE_ERROR = 3
#: The proximal term is kept at this fraction of the predicted decrease, or rounding hides it.
_LEAST_PROXIMAL = 1e-3


@stored
class Proximity:
    def __init__(self, t: float) -> None:
        self.t = t
        self._null_steps = 0

    def after_serious_step(self, proposal: Proposal, ratio: float) -> None:
        """`ratio` is the decrease of f over the predicted one."""
        is_saturated = proposal.error >= _SATURATED * proposal.predicted
        if ratio > _TOO_SHORT and not self._null_steps:
            self.t *= 1 / max(2 * (1 - ratio), 1 / _MOST_CHANGE)
        elif self._null_steps <= _FEW_NULL_STEPS and not is_saturated:
            self.t *= _GROWTH
        self._null_steps = 0

    def after_null_step(self, proposal: Proposal, ratio: float, error: float) -> None:
        self._null_steps += 1
        if ratio < -1 and error > _LARGE_ERROR * proposal.predicted:
            self.t *= _SHRINKAGE
        if self._null_steps > _MANY_NULL_STEPS:
            self.t *= _SHRINKAGE
        fraction = proposal.proximal / proposal.predicted
        self.t *= min(max(fraction / _LEAST_PROXIMAL, 1 / _MOST_CHANGE), 1)

    def shorten(self, proposal: Proposal, factor: float) -> None:
        """Since |d|^2 / t is at most the predicted decrease, this does shorten the next step."""
        self.t *= factor * max(proposal.proximal / proposal.predicted, _LEAST_PROXIMAL)

    def lengthen(self) -> None:
        self.t *= _MOST_CHANGE
