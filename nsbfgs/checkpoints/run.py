"""A run with a checkpoint.

Every so often, between two iterations, it copies its state. It then lists the calls that follow.
Whenever it is interrupted, that copy and that list give the run back exactly: a resumed run is
built from the one, and is told the other again without calling the objective.
"""

import math
import zlib
from typing import Any

import numpy as np

from nsbfgs.base.point import Point, Steps, Vector, norm
from nsbfgs.base.result import Reason
from nsbfgs.base.state import freeze, thaw
from nsbfgs.checkpoints.file import Checkpoint
from nsbfgs.checkpoints.lock import Lock
from nsbfgs.checkpoints.same_objective import difference
from nsbfgs.checkpoints.snapshot import Call, Snapshot
from nsbfgs.checkpoints.summary import Summary, summarize
from nsbfgs.engine.method import Method
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.run import Run
from nsbfgs.engine.search import Search
from nsbfgs.engine.verdict import verdict

#: The state is copied after this many calls, or if n is small, once they hold this many numbers.
_FEWEST_CALLS = 10
_MOST_CALLS = 200
_LISTED_NUMBERS = 200_000
#: The witness is the first call whose f differs from the first f by this fraction.
_WITNESS_CHANGE = 1e-3


class CheckpointedRun(Run):
    _snapshot: Snapshot | None = None
    #: A call away from x0 and from the minimum, by which the objective is known again.
    _witness: Point | None = None
    #: The request and the ending that wait for the check of the objective.
    _held: tuple[Any, ...] = ()
    _may_write = _is_inexact = False
    #: The history that the file held.
    _rows: list[tuple[int, int, float, float]] | None = None

    def __init__(
        self, method: Method, options: RunOptions, search: Search, jac: Any, callback: Any
    ) -> None:
        self._file = Checkpoint(options, method, search, jac)
        self._users_metric = search.metric
        try:
            self._lock = Lock(self._file.path)
        except BlockingIOError:
            raise self._file.refusal("is in use by another run") from None
        try:
            super().__init__(method, options, search, jac, callback)
        except BaseException:
            self._lock.release()
            raise
        if self._history is not None and self._rows is not None:
            self._history.rows = self._rows

    def _start(self) -> None:
        saved = self._file.read(self._search)
        if saved is None:
            self._may_write = True
            super()._start()
            return
        summary, snapshot = saved
        if summary.has_succeeded:
            summary.hand_over(self._search)
            self._held = self._x, False, True, summary.stop
        else:
            if snapshot is None or not self._restore(summary, snapshot):
                self._is_inexact = True
                summary.hand_over(self._search)
                super()._start()
            self._held = self._x, self._wants_gradient, self._done, self._stop
        search = self._search
        self._rows = summary.history
        self._witness = summary.witness
        self._done = False
        self._stop = Reason.UNFINISHED
        self._check = difference(
            search.landscape, summary.best, summary.witness, search.exact_gradient
        )
        self._ask_for(next(self._check))

    def _given(self) -> list[Any]:
        search = self._search
        shared = search.x0, search.box, search.budget, search.observers, self._users_metric
        return [*shared, *self._method.unsaved]

    def _at_rest(self) -> None:
        if self._snapshot is None or self._is_long(self._snapshot.calls):
            budget = self._search.budget
            counts = budget.nit, budget.nfev, budget.njev
            state = self._search, self._process, self._differences, counts
            self._snapshot = Snapshot(*freeze(state, self._given()), [])

    def _is_long(self, calls: list[Call]) -> bool:
        numbers = max(self._search.box.size, calls[-1].g.size if calls else 0)
        return len(calls) >= min(max(_LISTED_NUMBERS // numbers, _FEWEST_CALLS), _MOST_CALLS)

    def _restore(self, summary: Summary, snapshot: Snapshot) -> bool:
        """Whether the snapshot could be used."""
        budget = self._search.budget
        try:
            state = thaw(snapshot.tree, snapshot.arrays, self._given())
        except (LookupError, TypeError, ValueError, AttributeError):
            return False
        self._search, self._process, self._differences, counts = state
        budget.nit, budget.nfev, budget.njev = counts
        super()._start()
        for checksum, f, g in snapshot.calls:
            if self._done or checksum != _checksum(self._x):  # another machine, or another budget
                break
            point = self._record(Point(self._x, f, g, norm(g) if g.size else 0.0, budget.nfev))
            self._pass_on(point)
        summary.catch_up(self._search)
        return True

    def tell(self, f: Any, g: Any = None) -> None:
        if self._check is not None:
            self._go_on_checking(self._check, self._completed(self._read(f, g)))
            return
        self._is_routine = False  # so that each call passes through `_record`
        super().tell(f, g)
        if not self._done and self._file.is_due():
            self._save()

    def _go_on_checking(self, check: Steps[str | None], point: Point) -> None:
        """These calls are not counted, so that the run goes on as an unbroken one would."""
        try:
            with np.errstate(all="ignore"):
                self._ask_for(check.send(point))
            return
        except StopIteration as stop:
            fault = stop.value
        if fault is not None:
            self._search.best = Point(self._search.x0, math.inf)  # the error carries a result
            self._finish(Reason.UNFINISHED)
            raise self._file.refusal(f"is of another objective: {fault}")
        self._x, self._wants_gradient, has_ended, stop_reason = self._held
        search = self._search
        self._check = None
        self._may_write = self._snapshot is not None  # the file of a run that had succeeded stays
        if self._is_inexact:
            self._file.note_inexact()
        if search.best.f <= self._ftarget and search.is_feasible:
            self._finish(Reason.FTARGET)
        elif has_ended or search.budget.maxiter == 0:
            self._finish(stop_reason if has_ended else Reason.MAXITER)
        else:
            self._stop_if_spent()

    def _ask_for(self, request: Any) -> None:
        self._wants_gradient = self._search.exact_gradient
        self._x = request if self._wants_gradient else request.x

    def _record(self, point: Point) -> Point:
        assert self._snapshot is not None
        self._snapshot.calls.append(Call(_checksum(point.x), point.f, point.g))
        point = super()._record(point)
        witness = self._witness
        first_f = self._search.landscape.origin.f
        is_telling = witness and abs(witness.f - first_f) > _WITNESS_CHANGE * abs(first_f)
        if not is_telling and point.is_finite and np.isrealobj(point.x):
            self._witness = point
        return point

    def _drive(self) -> None:
        self._lock.gives_way = False

    def _finish(self, stop: Reason | None) -> None:
        is_replay = not self._held and not self._may_write
        self._stop = stop
        try:
            self._save()  # while the descents can still say what they have learnt
        finally:
            if not is_replay:
                self._lock.release()
            super()._finish(stop)

    def _save(self) -> None:
        history = self._history.rows if self._history else self._rows
        if not self._may_write or self._search.best.f == math.inf:
            return
        if not self._lock.is_held:
            self._file.warn("a later run has taken it over")
            return
        search = self._search
        learnt = {} if self._process is None else self._process.learnt()  # a replay may have ended
        entries = summarize(search, self._witness or search.best, learnt)
        reason = verdict(search.evidence(), self._stop).reason
        has_succeeded = self._stop in (None, Reason.PROVED) and reason.status == 0
        entries["header"] |= {"has_succeeded": has_succeeded, "is_proved": reason is Reason.PROVED}
        entries["history"] = np.reshape(history or [], (-1, 4))
        self._file.write(entries, None if has_succeeded else self._snapshot)


def _checksum(x: Vector) -> int:
    return zlib.crc32(np.ascontiguousarray(x).data)
