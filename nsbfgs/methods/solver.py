"""The base of every method: frozen, checked options, and the three ways to run it."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from nsbfgs.base import validation
from nsbfgs.base.box import Box
from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.operators import InverseHessian, check_shape, first_inverse
from nsbfgs.base.point import Vector
from nsbfgs.base.preconditioner import preconditioner
from nsbfgs.base.result import Result
from nsbfgs.base.validation import count, flag, number, option, optional
from nsbfgs.checkpoints.run import CheckpointedRun
from nsbfgs.constraints.forms import blocks_of
from nsbfgs.constraints.preparation import Approach
from nsbfgs.constraints.search import ConstrainedSearch
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.descent.line_search import Wolfe
from nsbfgs.engine.method import Method, Process
from nsbfgs.engine.objective import drive
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.pieces import Maximum
from nsbfgs.engine.run import Run
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import FTOL, LEAST_STEPS, TOL, StoppingRule
from nsbfgs.l1.guess import GuessedPenalty
from nsbfgs.l1.phases import phases_for
from nsbfgs.l1.split import Split
from nsbfgs.methods.constrained import constrained_method
from nsbfgs.methods.docstrings import with_inherited_options
from nsbfgs.phases.phases import Plan, alone

AnySolver = TypeVar("AnySolver", bound="Solver")


#: From this ftol up, the user wants an early end, and one small decrease ends a smooth descent.
_LOOSE_FTOL = 1e-9
#: These options are stated in x, and do not fit the variables into which an L1 penalty splits it.
_IN_X = "precondition", "hess_inv0", "starts"


def _same_options(one: Any, other: Any) -> bool:
    """A dataclass's own comparison fails on an option that is an array."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, InverseHessian) and type(a) is type(b):
            return all(map(same, vars(a).values(), vars(b).values()))
        return (
            np.array_equal(a, b)
            if isinstance(a, np.ndarray) or isinstance(b, np.ndarray)
            else a == b
        )

    names = (field.name for field in dataclasses.fields(one))
    return type(one) is type(other) and all(
        same(getattr(one, name), getattr(other, name)) for name in names
    )


@dataclass(frozen=True, kw_only=True)
class Solver(RunOptions, ABC):
    """The base of the methods: frozen, checked options, and three ways to run them.

    Call `minimize`, drive a run from `start`, or pass the solver to SciPy as its `method`. A solver
    keeps nothing of a run, so threads may share one.
    """

    name: ClassVar[str]
    #: How it prefers to meet constraints.
    _approach = Approach.PENALTY
    _takes_bounds = True
    #: Whether it looks for an L1 penalty inside f.
    _guesses_penalty = False

    def __init_subclass__(cls) -> None:
        cls.__eq__ = _same_options  # type: ignore[method-assign]
        cls.__doc__ = with_inherited_options(cls)

    def __new__(cls: type[AnySolver], **options: Any) -> AnySolver:
        known = cls.__dataclass_fields__.keys() - {"name"}
        for name in options.keys() - known:
            raise validation.unknown_name(f"{cls.name} option", name, known)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not field.default:
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))
            elif field.name in ("ftol", "gtol") and self.tol is not None:
                object.__setattr__(self, field.name, validation.number(0)("tol", self.tol))

    def minimize(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        *,
        jac: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
    ) -> Result:
        """Minimize ``fun(x, *args)`` from x0.

        Parameters
        ----------
        fun, x0, args, jac, bounds, constraints, callback
            As for `nsbfgs.minimize`.

        Returns
        -------
        Result
        """
        return self._solve(fun, x0, args, jac, bounds, constraints, callback)

    def start(
        self, x0: Any, *, bounds: Any = None, jac: bool | str | None = True, constraints: Any = ()
    ) -> Run:
        """Begin a run whose loop the caller owns.

        Parameters
        ----------
        x0, bounds, constraints
            As for `nsbfgs.minimize`. The run calls the constraints itself.
        jac : bool or str, default True
            With True, `Run.tell` takes f and the gradient. With None or the name of a scheme of
            differences, it takes f alone.

        Returns
        -------
        Run
        """
        return self._run(x0, bounds, jac, None, constraints)

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> Result:
        """The protocol of a custom `method` in `scipy.optimize.minimize`."""
        self._warn_of_hessian(hess, hessp, stacklevel=4)
        solver = self._with_options(options)
        return solver.minimize(
            fun, x0, args, jac=jac, bounds=bounds, constraints=constraints, callback=callback
        )

    def lower(self) -> str:
        """Not for users. SciPy's `shgo` calls `method.lower()`, and knows callables by this key."""
        return "_custom"

    def _warn_of_hessian(self, hess: Any, hessp: Any, stacklevel: int) -> None:
        if hess is not None or hessp is not None:
            warnings.warn(f"{self.name} does not use hess or hessp", RuntimeWarning, stacklevel)

    def _solve(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any,
        jac: Any,
        bounds: Any,
        constraints: Any,
        callback: Any,
        has_pieces: bool = False,
    ) -> Result:
        jac = validation.objective(fun, jac)
        kind = True if callable(jac) else jac
        run = self._run(x0, bounds, kind, callback, constraints, has_pieces)
        return drive(run, fun, args, jac, self.workers)

    def _run(
        self,
        x0: Any,
        bounds: Any,
        jac: bool | str | None,
        callback: Any,
        constraints: Any = (),
        has_pieces: bool = False,
    ) -> Run:
        self._check_gradient(jac is True)
        x0 = validation.finite_vector("x0", x0)
        box = Box(bounds, x0.size, self.threads)
        self._check_problem(box if self.l1 is None else self._split_box(box, self.l1))
        x0 = box.project(x0)
        kind = Run if self.checkpoint is None else CheckpointedRun
        method = self._method(x0.size)
        blocks = blocks_of(constraints, x0.size)
        pieces = Maximum() if has_pieces else None
        if blocks or has_pieces:
            search = ConstrainedSearch(self, x0, box, jac is True, self._rule(), pieces)
            own = self._plan()
            constrained = constrained_method(method, own, self, search, blocks, self._approach)
            if constrained is not None:
                return kind(constrained, self, search, jac, callback)
        plain = Search(self, x0, box, jac is True, self._rule(), pieces=pieces)
        return kind(method, self, plain, jac, callback)

    def _method(self, n: int) -> Method:
        plan = self._plan()
        method = Method(self.name, partial(self._phases, plan=plan), (plan, *plan.racers))
        if hasattr(self, "hess_inv0"):
            return method._replace(first_inverse=partial(first_inverse, self.hess_inv0, n))
        return method

    def _phases(self, search: Search, plan: Plan) -> Process:
        has_own_variables = any(getattr(self, name, None) is not None for name in _IN_X)
        may_guess = self._guesses_penalty and search.exact_gradient and search.recovers
        # A guess could not vouch for a proof.
        if may_guess and search.l1 is None and search.cuts.gaptol is None and not has_own_variables:
            return GuessedPenalty(search, plan)
        return phases_for(search, plan)

    def _split_box(self, box: Box, l1: float | Vector) -> Box:
        """That in which the method will step."""
        if np.ndim(l1) and np.size(l1) != box.size:
            raise ValueError(f"l1 has {np.size(l1)} weights, but x0 has {box.size} variables")
        if not self._takes_bounds:
            raise ValueError(f"{self.name} takes no l1, since it takes no bounds; use 'auto'")
        for name in _IN_X:
            if getattr(self, name, None) is not None:
                raise ValueError(f"l1 cannot be given with {name}; leave {name} out")
        return Split(L1Penalty.within(box, l1), box).box

    def _with_options(self: AnySolver, options: Mapping[str, Any]) -> AnySolver:
        """A copy with these options, among which SciPy's `tol` and `iprint` may be."""
        changes = dict(options)
        tol = changes.pop("tol", None)
        iprint = changes.pop("iprint", None)
        if tol is not None:
            names = [name for name in ("tol", "ftol", "gtol") if hasattr(self, name)]
            changes = dict.fromkeys(names, number(0)("tol", tol)) | changes
        if iprint is not None and changes.get("disp") is None:
            changes["disp"] = (
                iprint if isinstance(iprint, bool) else number()("iprint", iprint) >= 0
            )
        return dataclasses.replace(self, **changes) if changes else self

    def _check_gradient(self, is_given: bool) -> None:
        """Refuse finite differences, if these options cannot take them."""

    def _check_problem(self, box: Box) -> None:
        """Refuse, before any evaluation, a problem that these options cannot take."""
        if box.bounded and not self._takes_bounds:
            raise ValueError(f"{self.name} takes no bounds; use 'bfgs' or 'l-bfgs-b-ns'")

    @abstractmethod
    def _rule(self) -> StoppingRule: ...

    @abstractmethod
    def _descent(self, search: Search, start: Start) -> Descent:
        """The method's state at this start."""

    def _plan(self) -> Plan:
        return alone(self._descent)


@dataclass(frozen=True, kw_only=True)
class CertifyingSolver(Solver):
    """A method that stops on a certificate, or when f no longer decreases.

    Parameters
    ----------
    ftol : float, default 1e-11
        A smooth descent ends when three iterations in a row lower f by less than `ftol` times its
        scale, or from 1e-9 up when one does. The scale is abs(f), but at most the decrease so far.
        Among kinks, unless `tol` is given, it asks for an accuracy of 100 `ftol`.
    gtol : float, optional
        The largest norm of a certificate. By default it follows the scales of f and x, up to 1e-5.
    radius : float, optional
        The largest radius of a certificate. By default it follows the scale of f, up to 1e-4.
    ngrad : int, optional
        The most gradients in a certificate. By default min(100, 2n, n + 10), and fewer above
        n = 2000.
    recovery : bool, default True
        If False, run one descent, with no check of its end point and no restart.
    precondition : array_like, sparse matrix or LinearOperator, optional
        A nonsingular n-by-n W. The method steps as if its variables were z, where x = W z, and
        learns no preconditioner itself. An operator needs `matvec` and `rmatvec`. LMBM, gradient
        sampling and the trust region method refuse it.
    """

    _takes_precondition = True

    ftol: float = option(FTOL, number(0))
    gtol: float | None = option(None, optional(number(0)))
    radius: float | None = option(None, optional(number(0)))
    ngrad: int | None = option(None, optional(count(1)))
    recovery: bool = option(True, flag)
    precondition: Any = option(None, optional(preconditioner))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precondition is None:
            return
        if not self._takes_precondition:
            raise ValueError(f"{self.name} takes no precondition; use 'auto' or 'l-bfgs-b-ns'")
        if getattr(self, "hess_inv0", None) is not None:
            raise ValueError("precondition and hess_inv0 both set the first matrix; give only one")

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        check_shape("precondition", self.precondition, box.size)

    def _rule(self) -> StoppingRule:
        """With recovery, a loose tolerance says when to stop among kinks, and changes no step."""
        ftol = self.ftol
        gtol = self.gtol
        rule = StoppingRule(
            ftol, ftol, 0.0, gtol, gtol, self.radius, self.ngrad, ftol >= _LOOSE_FTOL
        )
        if not self.recovery:
            return rule
        tol = self.tol
        if tol is None:
            tol = max(LEAST_STEPS * ftol, TOL if ftol >= FTOL else 0)
        return dataclasses.replace(
            rule,
            kink_ftol=min(ftol, type(self).ftol, tol / LEAST_STEPS),
            tol=tol,
            kink_gtol=None if gtol == self.tol else gtol,
        )


@dataclass(frozen=True, kw_only=True)
class ProvingSolver(CertifyingSolver):
    """A method that forms `result.cut`, and with it a lower bound on a convex f.

    Parameters
    ----------
    gaptol : float, optional
        Stop, as "proved", once ``fun - cut.lower_bound <= gaptol * (1 + abs(fun))``. That needs
        a gradient, and as a rule both bounds on every variable. To give it is to state that f is
        convex. If f shows that it is not, the option is dropped with a warning.
    """

    gaptol: float | None = option(None, optional(number(0)))

    def _check_gradient(self, is_given: bool) -> None:
        if self.gaptol is not None and not is_given:
            raise ValueError(
                "gaptol needs the gradient, since differences prove no bound; give jac"
            )

    def _method(self, n: int) -> Method:
        return super()._method(n)._replace(forms_cut=True)


@dataclass(frozen=True, kw_only=True)
class LineSearchSolver(CertifyingSolver):
    """A method that takes weak-Wolfe steps.

    Parameters
    ----------
    c1, c2 : float
        The constants of sufficient decrease and of curvature. By default 1e-4, and 0.9 with limited
        memory or 0.5 with a full matrix.
    maxls : int, default 60
        The most trials in a line search.
    """

    c1: float = option(1e-4, number(0, 1))
    c2: float = option(0.9, number(0, 1, strict=True))
    maxls: int = option(60, count(1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c1 >= self.c2:
            raise ValueError(f"c1 must be less than c2, but c1 = {self.c1} and c2 = {self.c2}")

    @property
    def _wolfe(self) -> Wolfe:
        return Wolfe(self.c1, self.c2, self.maxls)
