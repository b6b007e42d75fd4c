"""The one run loop: budgets, the best point, non-finite values and the result, for every method."""

import contextvars
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from math import inf
from typing import Any

import numpy as np

from nsbfgs.base import validation
from nsbfgs.base.point import Point, Steps, Vector, norm, relay
from nsbfgs.base.result import Reason, Result, new_result
from nsbfgs.engine.differences import Differences
from nsbfgs.engine.failures import BESIDE
from nsbfgs.engine.method import Method, Process, to_the_end
from nsbfgs.engine.observers import Display, History, callback_observer
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.piece_differences import DifferencesOfPieces
from nsbfgs.engine.pieces import largest
from nsbfgs.engine.remarks import recent_fall, remarks
from nsbfgs.engine.search import Search, Stop
from nsbfgs.engine.verdict import verdict

_DOUBLE = np.dtype(float)


def _stop(reason: Reason, point: Point | None) -> None:
    raise Stop(reason)


class Run:
    """A minimization whose loop the caller owns. `Solver.start` makes one.

    While it is not `done`, `ask` for a point and `tell` what the objective gives there.

    Examples
    --------
    >>> run = nsbfgs.Auto().start([3.0, 0.0])
    >>> while not run.done:
    ...     x = run.ask()
    ...     run.tell(abs(x - 1).sum(), np.sign(x - 1))
    >>> run.result.x.round(6)
    array([1., 1.])
    """

    #: What cut the run short, or None once it has come to its own end.
    _stop: Reason | None = Reason.UNFINISHED
    _asked = _done = _is_last_call = False
    #: Whether a float and an array of doubles need no further look.
    _is_routine = False
    #: A gradient to which nothing else refers, and which therefore needs no copy.
    _unshared: Vector | None = None
    #: What the result shows for an f that was never finite, and the type in which it shows f.
    _first_f = math.nan
    _float: Callable[[float], float] = float
    _steps: Steps[None] | None = None
    _history: History | None = None
    _display: Display | None = None
    #: For a checkpoint: what copies the state, and the check of the objective while that lasts.
    _at_rest: Callable[[], None] | None = None
    _check: Steps[str | None] | None = None

    def __init__(
        self,
        method: Method,
        options: RunOptions,
        search: Search,
        jac: bool | str | None = True,
        callback: Any = None,
    ) -> None:
        self._options = options
        self._method = method
        self._search = search
        self._shape = search.x0.shape
        self._x = search.x0
        self._wants_gradient = False
        self._ftarget = -inf if options.ftarget is None else options.ftarget
        kind = Differences if search.pieces is None else DifferencesOfPieces
        self._differences = None if jac is True else kind(search, jac, options)
        self._process: Process | None = method.begin(search)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {validation.brief(callback)}")
        self._start()
        self._history = History(self._search) if options.history else None
        self._display = Display(self._search, method.name) if options.disp else None
        observers = (
            self._history,
            self._display,
            callback_observer(callback, self._search, method.name),
        )
        self._search.observers.extend(filter(None, observers))

    def _start(self) -> None:
        assert self._process is not None
        steps = to_the_end(self._process, self._at_rest)
        if self._differences is not None:
            steps = relay(steps, self._differences.answer)
        self._steps = steps
        # The methods test for overflow where it matters, so they run without NumPy's warnings.
        quiet: Any = contextvars.copy_context()
        quiet.run(np.seterr, all="ignore")
        self._resume: Callable[[Point | None], Any] = partial(quiet.run, steps.send)
        self._send(None)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._done

    def ask(self) -> Vector:
        """The point to evaluate next. It is the caller's to keep, and the same until `tell`."""
        if self._done:
            raise RuntimeError("ask() on a run that is done; read its result")
        self._asked = True
        return self._x.copy()

    def tell(self, f: Any, g: Any = None) -> None:
        """Give what the objective returned at the point that was asked for.

        Parameters
        ----------
        f : float
            It may be NaN or infinite.
        g : array_like, optional
            The gradient, if the run began with ``jac=True``.
        """
        search = self._search
        budget = search.budget
        is_usual = type(g) is np.ndarray and g.dtype is _DOUBLE and g.shape == self._shape
        is_expected = self._is_routine and self._asked and self._wants_gradient
        if is_usual and is_expected and isinstance(f, float):
            own: Any = g if g is self._unshared else g.copy()
            point = Point(self._x, float(f), own, norm(own), budget.nfev)
            search.record(point, True)
            self._asked = False
        else:
            point = self._record(self._read(f, g))
        if search.best.f <= self._ftarget and search.is_feasible:
            self._finish(Reason.FTARGET)
        elif budget.maxiter == 0 and point.is_finite:
            self._finish(Reason.MAXITER)
        else:
            self._pass_on(point)
            if budget.nfev >= budget.maxfun or budget.deadline is not None:
                self._stop_if_spent()

    def _pass_on(self, point: Point) -> None:
        """To the method, which sees f = inf wherever the call has failed."""
        search = self._search
        failures = search.failures
        if failures.unmended is not None:
            point = self._mended(failures.unmended, point)
        elif not point.g_norm < inf and search.pieces is None and failures.may_mend(point):
            failures.unmended = point
            sizes = np.isnan(point.g) * search.landscape.sizes(point.x)
            self._x = search.box.reflect(point.x, search.landscape.random_step(sizes, BESIDE))
            return
        origin = search.landscape.origin
        if not -inf < point.f < inf > point.g_norm:
            point = Point(point.x, inf)
        elif point.f > origin.f and failures.is_stand_in(
            point.f, max(abs(search.best.f), origin.f)
        ):
            search.last_undefined = search.budget.nfev
            point = Point(point.x, inf)
        self._send(point)

    def _mended(self, waiting: Point, beside: Point) -> Point:
        search = self._search
        g = beside.g
        if search.l1 is not None and g.size:
            g = g - search.l1.slope(beside.x) + search.l1.slope(waiting.x)
        point = search.failures.mended(g, beside.call)
        if search.best is waiting:
            search.best = point
        return point

    def _send(self, point: Point | None) -> None:
        """Give the method the point that it asked for, and take its next request."""
        try:
            request = self._resume(point)
        except StopIteration:
            self._finish(None)
        except Stop as stop:
            if not (stop.reason is Reason.MAXITER and self._asks_last_point(stop.reason)):
                self._finish(stop.reason)
        except BaseException:
            self._finish(Reason.UNFINISHED)  # the method cannot go on
            raise
        else:
            self._wants_gradient = type(request) is np.ndarray  # or else it is a ValueOnly
            self._x = request if self._wants_gradient else request.x

    def _stop_if_spent(self) -> None:
        budget = self._search.budget
        limit = budget.limit_reached()
        if limit is None or self._done or self._is_last_call or self._asks_last_point(limit):
            return
        if budget.limit_reached():  # or else the spare call goes to the method
            self._finish(limit)

    def _asks_last_point(self, limit: Reason) -> bool:
        """At a limit, the search may spend a spare call to keep what its work so far gives."""
        x = self._search.last_point() if self._search.budget.release_call() else None
        if x is not None:
            self._x = x
            self._wants_gradient = self._search.exact_gradient
            self._resume = partial(_stop, limit)
            self._is_last_call = True
        return x is not None

    @property
    def result(self) -> Result:
        """The outcome; before the run is done, the best point so far."""
        search = self._search
        method = self._method
        evidence = self._search.evidence()
        best = search.best
        budget = search.budget
        stages = search.stages()
        reason, message = verdict(evidence, self._stop)
        certified = reason is Reason.CERTIFIED
        has_cut = method.forms_cut and search.exact_gradient
        names = "+".join(dict.fromkeys(stage.method for stage in stages))
        result = new_result(
            message=message + recent_fall(search) * (reason.status == 1),
            success=reason.status == 0,
            status=reason.status,
            reason=reason,
            method=names if method.names_stages and names else method.name,
            fun=self._float(best.f if best.f < inf else self._first_f),
            x=best.x.copy(),
            jac=best.g.copy() if best.g.size else None,
            nit=budget.nit,
            nfev=budget.nfev,
            njev=budget.njev,
            certified=certified,
            certificate=evidence.certificate if certified else None,
            cut=search.cuts.at(best) if has_cut else None,
            hess_inv=search.model.inverse() if search.model else method.first_inverse(),
            maxcv=0.0,
            multipliers=None,
            stages=stages,
            history=None if self._history is None else self._history.table(),
        )
        if search.pieces is not None:
            result.weights = search.piece_weights()
        search.finish(result)
        if method.translate is not None:
            method.translate(result, search)
        result.message = " ".join([result.message, *remarks(self._options, search, result)])
        return result

    def _read(self, f: Any, g: Any) -> Point:
        """Check what the objective returned, in any form."""
        if not self._asked:
            raise RuntimeError(
                "tell() on a run that is done" if self._done else "each tell() must follow an ask()"
            )
        if (maximum := self._search.pieces) is not None:
            point = maximum.read(self._x, f, g, self._wants_gradient)
            self._asked = False
            return point
        if isinstance(f, np.generic):
            self._float = np.float64
        if self._x.dtype != _DOUBLE:  # a complex step
            f = np.imag(f)
        f = float(f) if isinstance(f, float) else self._scalar(f)
        point = self._with_gradient(f, g) if self._wants_gradient else Point(self._x, f)
        self._asked = False
        return point

    def _record(self, point: Point) -> Point:
        search = self._search
        landscape = search.landscape
        is_real = point.x.dtype == _DOUBLE
        if search.pieces is not None:
            search.pieces.note(point, self._wants_gradient)
        if is_real and not landscape.precision_known:
            landscape.note_value(point.f)
        point = self._completed(point) if is_real else point
        if not search.budget.nfev:
            self._first_f = point.f
        search.record(point if is_real else Point(point.x, inf), point.g.size > 0)
        self._is_routine = landscape.precision_known and not (search.l1 or search.pieces)
        return point

    def _completed(self, call: Point) -> Point:
        """f as the run sees it: the largest piece, with the L1 penalty."""
        search = self._search
        if search.pieces is not None:
            pieces = search.pieces.split(call, self._wants_gradient)
            call = largest(call, pieces, search.budget.nfev)
        return call if search.l1 is None else search.l1.added_to(call)

    def _scalar(self, f: Any) -> float:
        array = np.asarray(f, object if isinstance(f, tuple) else None)
        if array.size != 1 or array.dtype.kind not in "fiubO" or f is None:
            hint = "; pass jac=True if fun returns (f, g)" if isinstance(f, tuple) else ""
            if not hint and array.ndim == 1 and array.size > 1:
                hint = "; to minimize the largest of these values, use nsbfgs.minimize_max"
            raise ValueError(
                f"the objective must return a real scalar value, not {validation.brief(f)}{hint}"
            )
        if array.dtype.kind == "f" and array.dtype.itemsize < _DOUBLE.itemsize:
            self._search.landscape.note_precision(float(np.finfo(array.dtype).eps))
        return float(array.item())

    def _with_gradient(self, f: float, g: Any) -> Point:
        if not math.isfinite(f) and (g is None or np.size(g) != self._x.size):
            return Point(self._x, f)  # a placeholder, where f is undefined
        if g is None:
            raise ValueError("the gradient is missing; for finite differences, use jac=None")
        array = validation.real_array("the gradient", g)
        if array.size != self._x.size or array.squeeze().ndim > 1:
            raise ValueError(f"the gradient has shape {array.shape}, but x has {self._shape}")
        return Point(self._x, f, array.ravel(), norm(array.ravel()), self._search.budget.nfev)

    def _probes_due(self) -> Iterator[Vector] | None:
        """The finite-difference probes that `ask` will give next, within the budget."""
        is_aside = self._check is not None or self._is_last_call
        if self._differences is None or self._differences.due is None or is_aside:
            return None
        left = self._search.budget.maxfun - self._search.budget.nfev
        return islice(self._differences.due(), None if left == inf else int(left))

    def _drive(self) -> None:
        """Our own loop takes the run over, and will see it to an end."""

    def _abandon(self) -> None:
        """After an exception outside the run, keep what it has found."""
        if not self._done:
            self._finish(Reason.UNFINISHED)

    def _finish(self, stop: Reason | None) -> None:
        if self._steps is not None:
            self._steps.close()
        self._process = None  # the result needs the memory that its descents hold
        self._stop = stop
        self._done = True
        self._asked = False
        if self._display is not None:
            self._display.finish(verdict(self._search.evidence(), stop).message)
        cuts = self._search.cuts
        if cuts.gaptol is not None and cuts.are_exact and not cuts.may_be_convex:
            warnings.warn(
                "gaptol was dropped, because the problem is not convex",
                RuntimeWarning,
                stacklevel=2,
            )
