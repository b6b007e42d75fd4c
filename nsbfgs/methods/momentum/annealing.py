"""The step size of the momentum method, from one round to the next.

The *oscillation* of a window is the mean f of its iterates less the f of their mean. It is
proportional to the step size, and is about the error that the step size causes. Long steps go far
and short ones end precisely, so the step size is annealed to zero in one cycle after another.
docs/algorithms.md has the equations.
"""

import math
from dataclasses import dataclass

from nsbfgs.base.state import stored
from nsbfgs.engine.stopping import Ending

#: The opening is judged after this many steps, and then whenever they have grown by half.
_FIRST_ROUND = 100
#: It ends once the last round has gained less than this many oscillations, or is this long.
_OPENING_GAIN = 3
_LONGEST_OPENING = 2000
#: The steps of the first cycle, their growth, and their limit, which keeps results coming.
_FIRST_CYCLE = 500
_CYCLE_GROWTH = 1.7
_LONGEST_CYCLE = 4000
#: The first cycle begins with this many times the last step size of the opening.
_FIRST_GROWTH = 5
#: A cycle should begin with an oscillation of the last gain times its steps over this. With much
#: less it stops short of the minimum, and with much more it cannot settle in time.
_DAMPING = 50
#: Once shorter steps have gained more than longer ones, or with a metric, all cycles are damped
#: this much more. With twice that they would stop short.
_EXTRA_DAMPING = 8
#: No gain shows that f has settled only if the oscillation lay between these multiples of the
#: tolerance. With less the cycle could not move, and with more it could not better its start.
_TELLING_LOW = 8
_TELLING_HIGH = 100
#: The most by which the first step of a cycle is raised and lowered from the last.
_MOST_GROWTH = 3
_MOST_SHRINKAGE = 8
#: The most by which it is raised after a cycle whose steps were far too short.
_MOST_CORRECTION = 300
#: The fraction of a budget that is left for steps, after the means; and how far a cycle is
#: stretched to use it up.
_AFFORDABLE = 0.93
_STRETCH = 1.4
#: After a cycle, f is above its minimum by about the largest of these multiples: of the gain, of
#: the oscillation, and of gain^2 / oscillation, which is large if the steps were too short.
_LEFT_OF_GAIN = 0.3
_LEFT_OF_OSCILLATION = 3e-3
_LEFT_OF_SHORTFALL = 2


@stored
@dataclass
class Annealing:
    """The opening finds the step. Each cycle then lowers it from a large value to zero."""

    #: The step of the opening, or the first step of a cycle; 0 until it has been found.
    step: float = 0.0
    #: The steps of the next cycle; 0 during the opening.
    cycle_steps: float = 0.0
    cycles: int = 0
    last_length: int = 0
    last_gain: float = math.inf
    last_oscillation: float = 0.0
    #: What the last cycle has left to gain.
    left: float = math.inf
    has_settled: bool = False
    #: It is raised for a run whose steps prove too long.
    damping: float = _DAMPING
    #: The oscillations of the latest cycles that gained only rounding.
    idle: tuple[float, ...] = ()

    def round_length(self, steps: int, steps_left: float) -> int:
        """A cycle that the budget would cut short gives nothing, so the last is fitted to it."""
        if not self.cycle_steps:
            return max(_FIRST_ROUND, steps // 2)
        left = _AFFORDABLE * steps_left - _FIRST_ROUND / 2
        return int(left if _FIRST_ROUND < left < _STRETCH * self.cycle_steps else self.cycle_steps)

    def left_to_gain(self, steps: float) -> float:
        """Only a cycle this long tells, since a short one late in a run gains little anyway."""
        is_telling = self.has_settled or self.last_length >= min(steps, _LONGEST_CYCLE)
        return self.left if is_telling else math.inf

    def after_opening_round(
        self, steps: int, gain: float, oscillation: float, tolerance: float
    ) -> None:
        if gain <= max(_OPENING_GAIN * oscillation, tolerance) or steps >= _LONGEST_OPENING:
            self.step = _FIRST_GROWTH * self.step
            self.cycle_steps = _FIRST_CYCLE

    def after_learning(self, gain: float, oscillation: float) -> None:
        """It takes the place of the opening, but may end while f still decreases fast."""
        self.cycle_steps = _FIRST_CYCLE
        self.damping = _EXTRA_DAMPING * _DAMPING
        wanted = gain * self.cycle_steps / self.damping
        self.step *= min(
            max(wanted / oscillation if oscillation else 0, _FIRST_GROWTH), _MOST_CORRECTION
        )

    def after_cycle(
        self, length: int, gain: float, oscillation: float, tolerance: float, rounding: float
    ) -> Ending | None:
        """Estimate what it has left, and plan the next."""
        # A gain that has grown with the step size may be a slow drift along stiff kinks. One that
        # has grown as the step size shrank shows that the oscillation is what holds f up.
        gained_more = gain > 2 * self.last_gain + tolerance / 10
        has_shrunk = self.last_oscillation > 2 * oscillation
        is_drifting = gained_more and not has_shrunk
        self.last_length = length
        self.cycles += 1
        self.last_gain = gain
        self.last_oscillation = oscillation
        self.left = math.inf
        if oscillation > _TELLING_LOW * tolerance and not is_drifting:
            self.left = max(
                _LEFT_OF_GAIN * gain,
                _LEFT_OF_OSCILLATION * oscillation,
                _LEFT_OF_SHORTFALL * gain * (gain / oscillation),
            )
        if gained_more and has_shrunk:
            self.damping = _EXTRA_DAMPING * _DAMPING
        if gain > tolerance:
            self.cycle_steps = min(_CYCLE_GROWTH * self.cycle_steps, _LONGEST_CYCLE)
            wanted = gain * self.cycle_steps / self.damping
            most = _MOST_CORRECTION if gain > oscillation else _MOST_GROWTH
        elif is_drifting:
            wanted = _MOST_GROWTH * oscillation
            most = _MOST_GROWTH
        else:
            self.cycle_steps = max(self.cycle_steps / _CYCLE_GROWTH, _FIRST_CYCLE)
            wanted = math.sqrt(_TELLING_LOW * _TELLING_HIGH) * tolerance
            most = _MOST_CORRECTION
        self.step *= min(
            max(wanted / oscillation if oscillation else most, 1 / _MOST_SHRINKAGE), most
        )

        self.idle = (*self.idle, oscillation) if gain <= rounding else ()
        gained_nothing = gain <= tolerance and not is_drifting and length >= _FIRST_CYCLE
        is_telling = _TELLING_LOW * tolerance < oscillation <= _TELLING_HIGH * tolerance
        self.has_settled = gained_nothing and is_telling
        if self.has_settled:
            return Ending.ACCURATE
        return Ending.STUCK if self._cannot_move(tolerance, rounding) else None

    def _cannot_move(self, tolerance: float, rounding: float) -> bool:
        """In a corner of the box no step gives any oscillation.

        Among few kinks the oscillation is erratic, and may skip the range in which it tells.
        """
        if len(self.idle) < 2:
            return False
        has_skipped = min(self.idle) <= _TELLING_LOW * tolerance < max(self.idle)
        return has_skipped or max(self.idle[-2:]) <= rounding
