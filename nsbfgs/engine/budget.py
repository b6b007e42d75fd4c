"""What a run may spend, and what it has spent."""

import math
import time

from nsbfgs.base.result import Reason
from nsbfgs.base.state import stored
from nsbfgs.engine.options import RunOptions


@stored
class Budget:
    __slots__ = (
        "deadline", "gradient_cost", "maxfun", "maxiter", "nfev", "nit", "njev", "spare", "started",
    )  # fmt: skip

    def __init__(self, options: RunOptions, gradient_cost: int) -> None:
        self.nit = self.nfev = self.njev = 0
        #: The calls that one gradient takes.
        self.gradient_cost = gradient_cost
        self.maxfun = math.inf if options.maxfun is None else options.maxfun
        self.maxiter = math.inf if options.maxiter is None else options.maxiter
        self.started = time.perf_counter()
        self.deadline = None if options.maxtime is None else self.started + options.maxtime
        #: Whether a call is set aside for the end. `maxfun` leaves it out.
        self.spare = False

    def set_call_aside(self) -> None:
        if self.maxfun > 1:
            self.maxfun = self.maxfun - 1
            self.spare = True

    def release_call(self) -> bool:
        """Whether one was set aside, and can still be made."""
        had_spare = self.spare
        self.maxfun = self.maxfun + self.spare
        self.spare = False
        return had_spare and self.nfev < self.maxfun

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def gradients(self) -> float:
        """The calls so far, counted in gradients."""
        return self.nfev / self.gradient_cost

    def steps_left(self) -> float:
        """How many more iterations of one gradient each are allowed."""
        return min((self.maxfun - self.nfev) / self.gradient_cost, self.maxiter - self.nit)

    def is_out_of_time(self) -> bool:
        return self.deadline is not None and time.perf_counter() >= self.deadline

    def limit_reached(self) -> Reason | None:
        if self.nit >= self.maxiter > 0:
            return Reason.MAXITER
        if self.nfev >= self.maxfun:
            return Reason.MAXFUN
        return Reason.MAXTIME if self.is_out_of_time() else None
