"""A method as the run loop sees it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from nsbfgs.base.point import Steps
from nsbfgs.base.result import Result
from nsbfgs.engine.search import Search


class Process(Protocol):
    """It reports iterates and evidence to its search. It decides no verdict."""

    @property
    def has_ended(self) -> bool: ...

    def learnt(self) -> dict[str, Any]:
        """What its descents would hand on to a run that cannot take up their exact state."""

    def advance(self) -> Steps[None]:
        """One iteration or check. Between two, its fields hold all of its state."""


def to_the_end(process: Process, at_rest: Callable[[], None] | None = None) -> Steps[None]:
    while not process.has_ended:
        if at_rest is not None:
            at_rest()
        yield from process.advance()


class Method(NamedTuple):
    name: str
    begin: Callable[[Search], Process]
    #: What the process refers to that follows from the options, and so is not saved.
    unsaved: Sequence[Any] = ()
    #: The `hess_inv` of a run that ends before its first step.
    first_inverse: Callable[[], Any] = lambda: None
    #: Whether the result names the stages that ran, in place of `name`.
    names_stages: bool = False
    forms_cut: bool = False
    #: What a checkpoint calls it, where several methods share a `name`.
    key: str | None = None
    #: Puts a result into the words that the method's users expect.
    translate: Callable[[Result, Search], None] | None = None
