"""What a run returns, and why it stopped."""

import functools
import sys
import textwrap
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.history_plot import plot_history
from nsbfgs.base.point import Matrix, Vector
from nsbfgs.base.state import stored

_LINE = 100  # characters in a line of a printed result


@stored
class Reason(str, Enum):
    """Why a run stopped. Each reason is a string, and has SciPy's `status` and a `message`.

    Status 0, which is success: "certified", "stalled", "proved" and "ftarget". Status 1, a limit:
    "maxiter", "maxfun" and "maxtime". Status 2: "breakdown", "not-finite", "unbounded",
    "wrong-gradient", "infeasible" and "unfinished". Status 99: "callback".
    """

    status: int
    message: str

    def __new__(cls, value: str, status: int = 2, message: str = "") -> "Reason":
        member = str.__new__(cls, value)
        member._value_ = value
        member.status = status
        member.message = message
        return member

    def __str__(self) -> str:
        return str(self.value)

    CERTIFIED = (
        "certified",
        0,
        "Converged: a convex combination of the gradients near x is close to zero.",
    )
    STALLED = "stalled", 0, "Converged, though not certified."
    PROVED = "proved", 0, "Converged: if f is convex, its minimum is within gaptol of fun."
    FTARGET = "ftarget", 0, "Converged: f reached ftarget."
    MAXITER = "maxiter", 1, "Stopped at the limit on iterations. Raise maxiter to go on."
    MAXFUN = "maxfun", 1, "Stopped at the limit on evaluations. Raise maxfun to go on."
    MAXTIME = "maxtime", 1, "Stopped at the limit on time. Raise maxtime to go on."
    BREAKDOWN = (
        "breakdown",
        2,
        "The method can make no more progress, and nothing shows that x is a minimum. "
        "Try another method or another start, and check whether f jumps near x.",
    )
    NOT_FINITE = (
        "not-finite",
        2,
        "f or its gradient is not finite at x, or at the points next to x that might lower f. "
        "Set bounds or constraints that keep x where f is defined, or try another start.",
    )
    UNBOUNDED = (
        "unbounded",
        2,
        "f appears to be unbounded below. Check its sign, or add the bounds that are missing.",
    )
    WRONG_GRADIENT = (
        "wrong-gradient",
        2,
        "The gradient does not match the changes in f. Test it with nsbfgs.check_gradient.",
    )
    INFEASIBLE = (
        "infeasible",
        2,
        "No point was found that meets the constraints, and no step from x lowers their violation. "
        "Check that they do not conflict, or start closer to them.",
    )
    UNFINISHED = (
        "unfinished",
        2,
        "The run has not finished. x is the best point so far; start from it to go on.",
    )
    CALLBACK = "callback", 99, "`callback` raised `StopIteration`."


class _Record(dict[str, Any]):
    """A frozen dataclass that is also a dictionary of its fields, so that JSON can hold it."""

    def __post_init__(self) -> None:
        self.update(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.update(state)


class _ArrayRecord(_Record):
    """A record of arrays, which is equal only to itself."""

    __eq__ = object.__eq__
    __ne__ = object.__ne__
    __hash__ = object.__hash__  # type: ignore[assignment]


@stored
@dataclass(frozen=True, eq=False)
class Certificate(_ArrayRecord):
    """Evidence that x is nearly stationary, which can be checked without this library.

    Attributes
    ----------
    points : ndarray
        In its rows, points within `radius` of x.
    weights : ndarray
        Non-negative, with a sum of 1.
    radius : float
        The distance of the furthest point.
    norm : float
        The length of the weighted sum of the gradients at the points, less the components that a
        bound holds at x.

    References
    ----------
    Lewis and Overton (2013), doi:10.1007/s10107-012-0514-2, section 6.3.
    """

    points: Matrix
    weights: Vector
    radius: float
    norm: float

    def __repr__(self) -> str:
        sizes = f"radius={self.radius:.3g}, norm={self.norm:.3g}"
        return f"Certificate({len(self.weights)} points, {sizes})"


@dataclass(frozen=True, eq=False)
class Cut(_ArrayRecord):
    """A cutting plane. If f is convex, ``f(y) >= fun - error + slope @ (y - x)`` for every y.

    It is a weighted mean of the linearizations of f at earlier calls.

    Attributes
    ----------
    x, fun
        Those of the result.
    error : float
        How far the plane lies below f at x.
    slope : ndarray
        The weighted mean of the gradients.
    calls, weights : ndarray
        The calls of the objective, numbered from 0, and their weights, which sum to 1.
    lower_bound : float
        The least value of the plane within the bounds. It may be -inf.

    References
    ----------
    Barahona and Anbil (2000), doi:10.1007/s101070050002, for the use of the weights in a dual.
    """

    x: Vector
    fun: float
    error: float
    slope: Vector
    calls: NDArray[np.int64]
    weights: Vector
    lower_bound: float

    def __repr__(self) -> str:
        sizes = f"error={self.error:.3g}, lower_bound={self.lower_bound:.10g}"
        return f"Cut({len(self.calls)} calls, {sizes})"


@stored
@dataclass(frozen=True)
class Stage(_Record):
    """One stage of a hybrid, or of a constrained solve.

    Attributes
    ----------
    method : str
        What ran.
    nit, nfev : int
        Its iterations and its calls.
    fun, gain : float
        The best f after it, and by how much it lowered that.
    first_call : int
        The calls before it.
    """

    method: str
    nit: int
    nfev: int
    fun: float
    gain: float
    first_call: int = 0


def calls_by_method(stages: Iterable[Stage]) -> str:
    """Such as "l-bfgs-b-ns (40 calls), momentum (260 calls)"."""
    calls: Counter[str] = Counter()
    for stage in stages:
        calls[stage["method"]] += stage["nfev"]
    return ", ".join(f"{method} ({count} calls)" for method, count in calls.items())


class Result(dict[str, Any]):
    """The outcome of a run, readable by attribute and by key.

    In a program that has imported `scipy.optimize`, it is an `OptimizeResult` too.

    Attributes
    ----------
    x, fun, jac
        The best point seen, and f and the gradient there. `jac` is None if none was formed.
    success, status, reason, message
        Why the run stopped: see `Reason`. `success` means that `status` is 0.
    nit, nfev, njev : int
        The iterations, the calls of the objective, and the gradients.
    certified, certificate
        Whether x was shown to be stationary, and the `Certificate` that shows it.
    cut : Cut or None
        A linear lower bound on a convex f, from `auto`, `bundle` or `momentum`.
    maxcv : float
        The largest violation of a constraint at x, in that constraint's units.
    multipliers : list of ndarray, or None
        On success, for each constraint c, the v with which the gradient of f + v'c vanishes.
    weights : ndarray or None
        From `minimize_max` only: the multiplier of each piece.
    hess_inv : operator or None
        The inverse Hessian of the descent that found x, with ``@`` and ``todense()``.
    method, stages
        What ran, and for a hybrid a `Stage` for each part.
    history : numpy.recarray or None
        With ``history=True``: `nit`, `nfev`, the best `fun` and the `seconds` at each iteration.
    """

    x: Vector
    fun: float
    jac: Vector | None
    hess_inv: Any
    nit: int
    nfev: int
    njev: int
    success: bool
    status: int
    message: str
    reason: Reason
    method: str
    certified: bool
    certificate: Certificate | None
    cut: Cut | None
    maxcv: float
    multipliers: list[Vector] | None
    stages: tuple[Stage, ...]
    history: np.recarray[Any, Any] | None

    def plot(self, path: Any = None, *, ax: Any = None) -> Any:
        """Draw the best f against the calls, with the stages shaded. It needs `history=True`.

        Parameters
        ----------
        path : str or path, optional
            A file to save the picture in, such as "run.png".
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_history(
            self.get("history"), self.get("stages", ()), self.get("method", ""), ax, path
        )

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        try:
            del self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return new_result, (), None, None, iter(self.items())

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.items() if value is not None}
        for name in "stages", "maxcv":
            if not shown.get(name):
                shown.pop(name, None)
        if "stages" in shown:
            shown["stages"] = calls_by_method(shown["stages"])
        if "history" in shown:
            shown["history"] = f"{len(shown['history'])} records"
        with np.printoptions(threshold=8, precision=6):
            return "\n".join(
                textwrap.fill(
                    " ".join(str(value).split()),
                    _LINE,
                    initial_indent=f"{name:>12}: ",
                    subsequent_indent=" " * 14,
                    break_on_hyphens=False,
                )
                for name, value in shown.items()
            )


def new_result(**fields: Any) -> Result:
    """A `Result`. In a program that has imported `scipy.optimize`, an `OptimizeResult` too."""
    theirs = getattr(sys.modules.get("scipy.optimize"), "OptimizeResult", None)
    return (Result if theirs is None else _both(theirs))(**fields)


@functools.cache
def _both(theirs: type) -> type[Result]:
    return type("Result", (Result, theirs), {"__doc__": Result.__doc__, "__module__": __name__})
