"""What a method tells the race. Whether it suits reads the problem, and never its rivals."""

from collections.abc import Callable
from typing import NamedTuple

from nsbfgs.base.point import Steps
from nsbfgs.checks.moves import best_with_gradient
from nsbfgs.descent.descent import Descend, Descent, Start
from nsbfgs.engine.search import Search


class Facts(NamedTuple):
    """What is known of the problem."""

    n: int
    has_gradient: bool
    has_kinks: bool
    #: Whether f looks like a long sum of kinks, and not like a maximum.
    is_sum: bool
    may_be_convex: bool
    wants_proof: bool

    @classmethod
    def of(cls, search: Search) -> "Facts":
        return cls(
            n=search.unknowns,
            has_gradient=search.exact_gradient,
            has_kinks=search.landscape.kinked,
            is_sum=search.landscape.is_sum,
            may_be_convex=search.cuts.may_be_convex,
            wants_proof=search.cuts.can_prove,
        )


class Terms(NamedTuple):
    """On which a method races, in the race's units of cost."""

    #: The cost of the run before its first turn.
    due: float = 0
    #: What it needs to show what it can do.
    turn: float = 0


class Racer(NamedTuple):
    #: What `result.stages` calls it, if the result has stages.
    name: str | None
    begin: Callable[[Search], Steps[Descent]]
    #: None if it does not suit the problem.
    terms: Callable[[Facts], Terms | None] = lambda facts: Terms()
    #: Whether it can close the gap of `gaptol`, and so may run after a minimum is found.
    proves: bool = False


def from_best(descend: Descend) -> Callable[[Search], Steps[Descent]]:
    def begin(search: Search) -> Steps[Descent]:
        return descend(search, Start((yield from best_with_gradient(search))))

    return begin
