"""What watches the iterations: the history, the display and the user's callback."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nsbfgs.base.point import Point
from nsbfgs.base.result import Reason, calls_by_method, new_result
from nsbfgs.base.validation import signature, with_callers_errstate
from nsbfgs.engine.search import Search, Stop


class History:
    """The counts, the best f and the time after each iteration."""

    _COLUMNS = np.dtype([("nit", int), ("nfev", int), ("fun", float), ("seconds", float)])

    def __init__(self, search: Search) -> None:
        self.search = search
        self.rows: list[tuple[int, int, float, float]] = []

    def __call__(self, point: Point) -> None:
        self.rows.append(self._row())

    def _row(self) -> tuple[int, int, float, float]:
        budget = self.search.budget
        return budget.nit, budget.nfev, self.search.best.f, budget.seconds

    def table(self) -> np.recarray[Any, Any]:
        """The last row is brought up to date, so that it agrees with the result."""
        return np.array([*self.rows[:-1], self._row()], self._COLUMNS).view(np.recarray)


class Display:
    """Prints the first ten iterations, every tenth up to 100 and so on, and each new stage."""

    def __init__(self, search: Search, name: str) -> None:
        self.search = search
        self._name = name
        self._stage: str | None = None
        print(f"{name}, n = {search.box.size}")
        print(f"{'iteration':>9} {'calls':>9} {'best f':>23} {'|g|':>10}  stage")

    def __call__(self, point: Point) -> None:
        nit = self.search.budget.nit
        stage = self.search.stage_name or self._name
        if nit % 10 ** (len(str(nit)) - 1) == 0 or stage != self._stage:
            print(f"{self._line()} {point.g_norm:10.2e}  {stage}", flush=True)
        self._stage = stage

    def finish(self, message: str) -> None:
        print(self._line())
        if stages := self.search.stages():
            print(f"Stages: {calls_by_method(stages)}")
        print(message)

    def _line(self) -> str:
        budget = self.search.budget
        return f"{budget.nit:9} {budget.nfev:9} {self.search.best.f:23.15e}"


def takes_result(callback: Any) -> bool:
    """SciPy's convention: `callback(xk)`, or `callback(intermediate_result)` by that name."""
    try:
        return set(signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def callback_observer(callback: Any, search: Search, name: str) -> Callable[[Point], None] | None:
    if callback is None:
        return None
    wants_result = takes_result(callback)
    callback = with_callers_errstate(callback)

    def observe(point: Point) -> None:
        try:
            if wants_result:
                best = search.best
                x = point.x.copy()
                result = new_result(
                    x=x,
                    fun=point.f,
                    best_x=x if best is point else best.x.copy(),
                    best_fun=best.f,
                    stage=search.stage_name or name,
                    nit=search.budget.nit,
                    nfev=search.budget.nfev,
                )
                callback(intermediate_result=result)
            else:
                callback(point.x.copy())
        except StopIteration:
            raise Stop(Reason.CALLBACK) from None

    return observe
