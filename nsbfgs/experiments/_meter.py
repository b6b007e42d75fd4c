"""What a run costs and what it finds, measured in the same way for every method."""

import contextlib
import functools
import math
import time
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.constraints.forms import is_empty
from nsbfgs.engine.objective import attach
from nsbfgs.engine.run import Run
from nsbfgs.engine.search import Search
from nsbfgs.experiments._blame import place_of
from nsbfgs.experiments._feasibility import Judge
from nsbfgs.problems._problem import Problem

#: A history has an entry each time the calls have grown by this factor.
_GROWTH = 1.1


class Meter:
    """Counts and times the calls of an objective, and notes each new lowest feasible value."""

    def __init__(self, problem: Problem, values_only: bool, ctol: float | None) -> None:
        self.fun: Any = problem.value if values_only else problem.fun
        self.jac = (
            None if values_only else self._timed_jac if callable(problem.jac) else problem.jac
        )
        self._problem, self._ctol = problem, ctol
        self.constrained = not is_empty(problem.constraints)
        self.calls, self.seconds, self.started = 0, 0.0, time.perf_counter()
        self.lowest, self.lowest_x = math.inf, problem.x0
        self.lowest_maxcv: float | None = None
        #: The call, f and the seconds, for each new lowest value in turn.
        self.history = array("d")
        #: The state of the run, if the method is ours.
        self.search: Search | None = None
        self._run: Run | None = None

    def __call__(self, x: Vector) -> Any:
        started = time.perf_counter()
        kept, returned = x.copy(), self.fun(x)
        self._count(kept, returned)
        self.seconds += time.perf_counter() - started
        return returned

    def follow(self, run: Run) -> None:
        """A run that resumes brings its counts, but not the time spent in the objective."""
        self._run, search = run, run._search
        self.search = search
        if search.budget.nfev:
            self.calls, self.seconds = search.budget.nfev, math.nan
            self.started = search.budget.started
            self._note(search.best.x, search.best.f)

    def around(self, parallel_map: Callable[..., Iterable[Any]]) -> Callable[..., Iterator[Any]]:
        """A `map` whose workers get the bare objective, so that the calls are counted here."""
        value = functools.partial(_in_a_worker, self._problem._value or self._problem.value)

        def metered(_: Any, probes: Iterable[Vector]) -> Iterator[Any]:
            points, started = list(probes), time.perf_counter()
            for x, f in zip(points, parallel_map(value, points), strict=True):
                self._count(x, f)
                self.seconds += time.perf_counter() - started
                yield f
                started = time.perf_counter()

        return metered

    def thinned_history(self, answer: float | None, optimum: float | None) -> dict[str, list[Any]]:
        """The fields of a record. They keep each call at which the gap gains a digit."""
        calls, f, seconds = np.array(self.history).reshape(-1, 3).T
        if answer is not None and (f <= answer).any():
            # A lower f than the answer was at a point that the method found not feasible enough.
            f = np.append(f[f > answer], answer)
        least = (answer or 0.0) if optimum is None else optimum
        with np.errstate(over="ignore"):
            digits = np.floor(-np.log10(((f - least) / (1 + abs(least))).clip(1e-17, 1e17)))
        stretches = np.floor(np.log(calls[: f.size]) / math.log(_GROWTH))
        is_kept = (np.diff(digits, prepend=-math.inf) > 0) | (np.diff(stretches, append=-1) != 0)
        kept = np.flatnonzero(is_kept)
        return {
            "history_seconds": seconds[kept].round(6).tolist(),
            "history": [[int(calls[k]), float(f[k])] for k in kept],
        }

    def violation(self, x: Vector) -> tuple[float, bool]:
        """The largest violation of a constraint, and whether x counts as feasible."""
        return self._judge(x) if self.constrained else (0.0, True)

    @functools.cached_property
    def _judge(self) -> Judge:
        problem = self._problem
        return Judge(problem.constraints, problem.bounds, problem.n, self._ctol)

    def _count(self, x: Vector, returned: Any) -> None:
        if self._run is not None and self._run._check is not None:  # of a checkpoint's objective
            return
        self.calls += 1
        with contextlib.suppress(TypeError, ValueError, IndexError):  # the solver names the fault
            self._note(x, returned[0] if self.jac is True else returned)

    def _note(self, x: Vector, value: Any) -> None:
        f = float(value.item() if hasattr(value, "item") else value)
        if x.dtype != float or not -math.inf < f < self.lowest:
            return
        maxcv, feasible = self.violation(x)
        if not feasible:
            return
        self.lowest, self.lowest_x, self.lowest_maxcv = f, x, maxcv
        self.history.extend((self.calls, f, time.perf_counter() - self.started))

    def _timed_jac(self, x: Vector) -> Any:
        started = time.perf_counter()
        g = self._problem.jac(x)
        self.seconds += time.perf_counter() - started
        return g


def _in_a_worker(value: Callable[[Vector], Any], x: Vector) -> Any:
    try:
        return value(x.copy())
    except BaseException as error:
        attach(error, "nsbfgs_place", place_of(error))
        raise
