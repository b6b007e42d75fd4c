"""When a descent ends, and what it then hands back."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nsbfgs.base.point import Point
from nsbfgs.base.state import stored

#: The default `ftol` and `tol`.
FTOL = 1e-11
TOL = 1e-7
#: A decrease for each step is summed over the steps of a run, and over at least this many.
LEAST_STEPS = 100


@stored
@dataclass(frozen=True)
class StoppingRule:
    """The user's tolerances. Those on f are fractions of its scale."""

    #: The decrease in a step that ends a smooth descent, and the mean one that ends any other.
    ftol: float = FTOL
    kink_ftol: float = FTOL
    #: The accuracy wanted among kinks. With 0, every descent runs to its own end.
    tol: float = TOL
    #: The largest norm of a certificate, before and after f has shown a kink.
    gtol: float | None = None
    kink_gtol: float | None = None
    radius: float | None = None
    ngrad: int | None = None
    #: Whether a single small decrease ends a smooth descent.
    one_step: bool = False
    #: A decrease, as a fraction of max(|f|, 1), and a slope, that the user does not care about.
    absolute_ftol: float = 0.0
    absolute_gtol: float = 0.0


@stored
class Ending(Enum):
    """Why a descent has ended."""

    #: The stationarity test passed.
    STATIONARY = auto()
    #: The planes of calls near x leave no room for a decrease.
    ENCLOSED = auto()
    #: The last steps reached the floor of a smooth valley, and gained next to nothing.
    CONVERGED = auto()
    #: f ceased to decrease, over steps that met no kink.
    SETTLED = auto()
    #: Less than `tol` seems left to gain.
    ACCURATE = auto()
    #: The stopping test of the method's paper passed. It often does so short of the minimum.
    PUBLISHED_TEST = auto()
    #: f ceased to decrease among kinks, or no step was found. That says nothing of the point.
    STUCK = auto()
    #: Noise was found in f, which spoils the differences that the matrix was built from.
    OUTDATED = auto()


@stored
class Outcome(NamedTuple):
    end: Point
    ending: Ending
    #: Whether the last steps met no kink.
    smooth: bool
    #: Whether f changed in a way that no convex function with these gradients could.
    doubtful: bool
    #: The last iterates that lie close together.
    neighbours: tuple[Point, ...]
