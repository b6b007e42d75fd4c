"""The step size of the momentum method, from one round to the next.

The *heat* of a window is the mean f of its iterates less the f of their mean. It is proportional
to the step, and is about the error that the chatter causes. A hot run travels fast and a cold one
ends precisely, so the method cools again and again. docs/algorithms.md has the equations.
"""

import math
from dataclasses import dataclass

from nsbfgs.base.state import stored
from nsbfgs.descent.stopping import Ending

#: The opening is judged after this many steps, and then whenever they have grown by half.
_FIRST_ROUND = 100
#: It ends once the last round has gained less than this many times the heat, or is this long.
_OPENING_GAIN, _LONGEST_OPENING = 3, 2000
#: The steps of the first cycle, their growth, and their limit, which keeps results coming.
_FIRST_CYCLE, _CYCLE_GROWTH, _LONGEST_CYCLE = 500, 1.7, 4000
#: The first cycle begins this much hotter than the opening ended.
_FIRST_REHEAT = 5
#: A cycle should begin with a heat of the last gain times its steps over this. A much colder one
#: freezes short of the minimum, and a much hotter one cannot cool in time.
_STEPS_PER_HEAT = 50
#: Once a colder cycle has gained more than a hotter one, or with a metric, all cycles are this much
#: colder. Twice that would freeze them.
_TOO_HOT = 8
#: No gain shows that f has settled only if the heat lay between these multiples of the tolerance.
#: A colder cycle could not move, and a hotter one could not better its start.
_COLDEST, _HOTTEST = 8, 100
#: The most by which the first step of a cycle is raised and lowered from the last.
_MOST_WARMING, _MOST_COOLING = 3, 8
#: The most by which it is raised after a cycle that was frozen.
_MOST_THAWING = 300
#: The fraction of a budget that is left for steps, after the means; and how far a cycle is
#: stretched to use it up.
_AFFORDABLE, _STRETCH = 0.93, 1.4


@stored
@dataclass
class Cooling:
    """The opening finds the step. Each cycle then starts hot, and cools to a step of zero."""

    #: The step of the opening, or the first step of a cycle; 0 until it has been found.
    step: float = 0.0
    #: The steps of the next cycle; 0 during the opening.
    cycle_steps: float = 0.0
    last_gain: float = math.inf
    last_heat: float = 0.0
    #: It is raised for a run that proves too hot.
    steps_per_heat: float = _STEPS_PER_HEAT
    #: In a corner of the box, or where f is flat, no step gives any heat.
    was_inert: bool = False

    def round_length(self, steps: int, steps_left: float) -> int:
        """A cycle that the budget would cut short gives nothing, so the last is fitted to it."""
        if not self.cycle_steps:
            return max(_FIRST_ROUND, steps // 2)
        left = _AFFORDABLE * steps_left - _FIRST_ROUND / 2
        return int(left if _FIRST_ROUND < left < _STRETCH * self.cycle_steps else self.cycle_steps)

    def after_opening_round(self, steps: int, gain: float, heat: float, tolerance: float) -> None:
        if gain <= max(_OPENING_GAIN * heat, tolerance) or steps >= _LONGEST_OPENING:
            self.step, self.cycle_steps = _FIRST_REHEAT * self.step, _FIRST_CYCLE

    def after_learning(self, gain: float, heat: float) -> None:
        """It takes the place of the opening, but may end while f still falls fast."""
        self.cycle_steps, self.steps_per_heat = _FIRST_CYCLE, _TOO_HOT * _STEPS_PER_HEAT
        wanted = gain * self.cycle_steps / self.steps_per_heat
        self.step *= min(max(wanted / heat if heat else 0, _FIRST_REHEAT), _MOST_THAWING)

    def after_cycle(
        self, length: int, gain: float, heat: float, tolerance: float, rounding: float
    ) -> Ending | None:
        """Plan the next. One that was too hot to gain says nothing, and gives None."""
        # A gain that has grown with the heat may be a slow drift along stiff kinks. One that has
        # grown as the heat fell shows that the heat is what holds f up.
        gained_more = gain > 2 * self.last_gain + tolerance / 10
        was_hotter, self.last_gain, self.last_heat = self.last_heat > 2 * heat, gain, heat
        is_thawing = gained_more and not was_hotter
        if gained_more and was_hotter:
            self.steps_per_heat = _TOO_HOT * _STEPS_PER_HEAT
        if gain > tolerance:
            self.cycle_steps = min(_CYCLE_GROWTH * self.cycle_steps, _LONGEST_CYCLE)
            wanted = gain * self.cycle_steps / self.steps_per_heat
            most = _MOST_THAWING if gain > heat else _MOST_WARMING
        elif is_thawing:
            wanted, most = _MOST_WARMING * heat, _MOST_WARMING
        else:
            self.cycle_steps = max(self.cycle_steps / _CYCLE_GROWTH, _FIRST_CYCLE)
            wanted, most = math.sqrt(_COLDEST * _HOTTEST) * tolerance, _MOST_THAWING
        self.step *= min(max(wanted / heat if heat else most, 1 / _MOST_COOLING), most)

        is_inert = max(gain, heat) <= rounding
        cannot_move, self.was_inert = self.was_inert and is_inert, is_inert
        gained_nothing = gain <= tolerance and not is_thawing and length >= _FIRST_CYCLE
        if gained_nothing and _COLDEST * tolerance <= heat <= _HOTTEST * tolerance:
            return Ending.COOLED
        if cannot_move:
            return Ending.STALLED
        return None if gain <= tolerance < heat / _HOTTEST else Ending.PAUSED
