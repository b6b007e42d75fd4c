"""When a descent ends, and what it then hands back."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nsbfgs.base.point import Point
from nsbfgs.base.state import stored

#: A gain is set against ftol for each step of a run, and for at least this many.
LEAST_STEPS = 100


@stored
@dataclass(frozen=True)
class StoppingRule:
    """The user's tolerances, and what a method adds to them."""

    ftol: float
    gtol: float | None = None
    radius: float | None = None
    ngrad: int | None = None
    #: The steps over which the decrease of f is judged among kinks, where it is uneven.
    window: int = 30
    #: Whether a single small decrease ends a smooth descent.
    one_step: bool = False
    #: A decrease, as a fraction of max(|f|, 1), and a slope, that the user does not care about.
    absolute_ftol: float = 0.0
    absolute_gtol: float = 0.0


@stored
class StallWindow:
    """The stretch of steps over which the decrease of f is judged."""

    def __init__(self, length: int, f: float) -> None:
        self.length, self._last_step, self._first_f = length, length, f

    def steps_left(self, steps: int) -> int:
        return self._last_step - steps

    def close(self, steps: int, f: float) -> float:
        """The decrease over the window. The next one begins here."""
        decrease, self._last_step, self._first_f = self._first_f - f, steps + self.length, f
        return decrease


@stored
class Ending(Enum):
    """Why a descent hands control back to the schedule."""

    #: It can go on, but this is a good moment to judge it.
    PAUSED = auto()
    #: The hull test passed.
    STATIONARY = auto()
    #: The planes of calls near x leave no room for a decrease.
    ENCLOSED = auto()
    #: The last steps reached the floor of a smooth valley, and gained next to nothing.
    CONVERGED = auto()
    #: f ceased to decrease, over steps that met no kink.
    SETTLED = auto()
    #: A cycle of momentum, with steps long enough to move, gained nothing.
    ANNEALED = auto()
    #: The stopping test of the method's paper passed. It often does so short of the minimum.
    PUBLISHED_TEST = auto()
    #: f ceased to decrease among kinks, or no step was found. That says nothing of the point.
    STUCK = auto()
    #: f does not suit the method, or not for its cost, so it leaves the work to its rivals.
    WITHDRAWN = auto()
    #: Noise was found in f, which spoils the differences that the matrix was built from.
    OUTDATED = auto()


@stored
class Outcome(NamedTuple):
    end: Point
    ending: Ending
    steps: int
    rule: StoppingRule
    #: Whether the last steps met no kink.
    smooth: bool
    #: Whether f changed in a way that no convex function with these gradients could.
    doubtful: bool
    #: The last iterates that lie close together.
    neighbours: tuple[Point, ...]
