"""What the methods of one run share: the problem, the best point, and what is known of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.l1_penalty import L1Penalty
from nsbfgs.base.memory import VAST
from nsbfgs.base.metric import Metric
from nsbfgs.base.operators import InverseHessian
from nsbfgs.base.point import Point, ValueOnly, Vector
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.result import Reason, Result, Stage
from nsbfgs.base.state import stored
from nsbfgs.engine.budget import Budget
from nsbfgs.engine.cuts import Cuts, Plane
from nsbfgs.engine.failures import Failures
from nsbfgs.engine.findings import Findings
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.pieces import Maximum
from nsbfgs.engine.progress import Progress
from nsbfgs.engine.stopping import LEAST_STEPS, StoppingRule
from nsbfgs.engine.verdict import Evidence

#: A descent that betters another by less than this fraction of f has found the same point.
_SAME_MINIMUM = 1e-10


class Stop(Exception):
    """Cuts a run short from any depth of a method: at a limit, a fault or a proof."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Model(Protocol):
    def inverse(self) -> Any:
        """The inverse Hessian, as a result holds it."""


@stored
class WarmStart(NamedTuple):
    """Where the first descent begins, and with what."""

    x: Vector
    matrix: InverseHessian | None = None


@stored
class _Loaded(NamedTuple):
    """The model of an earlier run."""

    hess_inv: InverseHessian

    def inverse(self) -> InverseHessian:
        return self.hess_inv


@stored
class Search:
    """The run loop reports each call to `record`, and a method each iterate to `accept`."""

    is_feasible = True
    #: Whether f includes a penalty, each of whose active rows is a stiff direction.
    is_penalized = False
    #: The linear constraints that hold at every call, if there are any.
    polytope: Polytope | None = None

    def __init__(
        self,
        options: RunOptions,
        x0: Vector,
        box: Box,
        exact_gradient: bool,
        rule: StoppingRule,
        landscape: Landscape | None = None,
        pieces: Maximum | None = None,
    ) -> None:
        self.x0 = x0
        self.box = box
        self.exact_gradient = exact_gradient
        #: Fewer than the variables, if an L1 penalty has split some.
        self.unknowns = box.size
        self.rule = rule
        #: The change of variables that the user gave, or that momentum has learnt.
        self.metric: Metric | None = getattr(options, "precondition", None)
        #: The option `l1`. It is part of f in every `Point`.
        self.l1 = None if options.l1 is None else L1Penalty.within(box, options.l1)
        #: The pieces of f, if each call gives them.
        self.pieces = pieces
        self.recovers = getattr(options, "recovery", True) and not box.all_fixed
        self.budget = Budget(options, 1 if exact_gradient else box.size + 1)
        self.landscape = landscape or Landscape(x0, box, options.seed)
        self.findings = Findings(self.landscape, rule)
        self.progress = Progress()
        self.failures = Failures()
        self.cuts = Cuts(box, x0, self.landscape, getattr(options, "gaptol", None))
        self.cuts.are_exact = exact_gradient
        #: The latest mean of the calls that a method or a check has formed, convex or not.
        self.mean: Plane | None = None
        self.best = Point(x0, math.inf)
        #: The latest call at which f was not finite, or stood for "undefined".
        self.last_undefined = 0
        #: A bundle jams x among many kinks, where momentum would stick. It begins here instead.
        self.before_bundle: Point | None = None
        self.warm_start: WarmStart | None = None
        #: What `Descent.learnt` gave in an earlier run, until a descent takes it over.
        self.learnt: dict[str, Any] = {}
        #: The model of the descent that found the best point, and the f that it reached.
        self.model: Model | None = None
        self._model_f = math.inf
        self.ended_stages: list[Stage] = []
        #: The stage under way. It holds the counts and the best f at its beginning.
        self._stage: Stage | None = None
        self.observers: list[Callable[[Point], None]] = []

    @property
    def ftol(self) -> float:
        return self.rule.kink_ftol if self.landscape.kinked else self.rule.ftol

    @property
    def gtol(self) -> float | None:
        return self.rule.kink_gtol if self.landscape.kinked else self.rule.gtol

    def is_clear(self, decrease: float) -> bool:
        """Whether it is more than a run this long would gain while it is stuck."""
        relative = self.rule.kink_ftol * max(self.budget.gradients, LEAST_STEPS)
        return decrease > self.landscape.tolerance(self.best.f, relative)

    def record(self, point: Point, gradients: int) -> None:
        """Count a call of the objective."""
        budget = self.budget
        budget.nfev += 1
        budget.njev += gradients
        self.cuts.calls.append(point)
        if self.cuts.gaptol is not None:
            self.cuts.confront(point, self.best)
        if -math.inf < point.f < self.best.f:
            self.best = point
        elif not point.f < math.inf:
            self.last_undefined = budget.nfev

    def record_differences(self, point: Point, g: Vector, g_norm: float) -> None:
        """Count a gradient formed at this point. It also serves a probe that was lower still."""
        self.budget.njev += 1
        best = self.best
        if best is point or (best.g.size == 0 and best.f <= point.f):
            self.best = Point(best.x, best.f, g, g_norm)

    def accept(self, point: Point, model: Model | None = None) -> None:
        """Count an iteration that ended at this point, with the method's model there."""
        if point.f == self.best.f:  # below the rounding of f, the later iterate is the better
            self.best = point
        if model is self.model and point.f < self._model_f:  # the usual case, spared a call
            self._model_f = point.f if model is not None else math.inf
        elif model is not None:
            self.offer_model(point, model)
        self._count_iteration(point)

    def _count_iteration(self, point: Point) -> None:
        budget = self.budget
        budget.nit += 1
        if budget.nfev >= self.progress.next_mark and self.is_feasible:
            self.progress.mark(budget.nfev, self.best.f)
        for observe in self.observers:
            observe(point)
        if self.cuts.gaptol is not None:
            self.stop_if_proved()
        if budget.nit >= budget.maxiter:
            raise Stop(Reason.MAXITER)

    def offer_model(self, point: Point, model: Model) -> None:
        """It becomes the result's if this point is clearly lower than the last model's."""
        f = point.f
        if model is not self.model:
            f += self.landscape.tolerance(f, _SAME_MINIMUM) + _SAME_MINIMUM * abs(f)
        if f < self._model_f:
            self.model = model
            self._model_f = point.f

    def offer_matrix(self, hess_inv: InverseHessian) -> None:
        self.offer_model(self.best, _Loaded(hess_inv))

    def make_room_for_model(self) -> None:
        """At a vast n the run cannot afford two, so the next descent's will be the result's."""
        if self.box.size >= VAST:
            self.model = None
            self._model_f = math.inf

    def offer_cut(self, plane: Plane) -> None:
        self.mean = plane
        if self.cuts.are_exact:
            self.cuts.offer(plane, self.best)
        self.stop_if_proved()

    def stop_if_proved(self) -> None:
        if self.cuts.gaptol is not None and self.cuts.proves(self.best):
            raise Stop(Reason.PROVED)

    def begin_at(self, point: Point) -> None:
        """Note the start of a descent."""
        self.landscape.note_start(point, self.best)
        self.cuts.witness(point, replaces=self.landscape.origin is point)

    def value_at(self, x: Vector) -> Vector | ValueOnly:
        """A request that spares the differences, and still takes a gradient that comes free."""
        return x if self.exact_gradient else ValueOnly(x)

    def box_around(self, x: Vector) -> Box:
        """Within which a difference may move one variable of x."""
        return self.box

    def last_point(self) -> Vector | None:
        """Where to make the budget's spare call, if anywhere."""
        return None

    def signature(self) -> tuple[Vector, Vector]:
        """Numbers by which a checkpoint knows the constraints again, and their tolerances."""
        return np.empty(0), np.empty(0)

    def evidence(self) -> Evidence:
        return self.findings.at(self.best)

    def piece_weights(self) -> Vector | None:
        assert self.pieces is not None
        return self.pieces.weights_in(self.mean, self.best)

    def finish(self, result: Result) -> None:
        """Add to a result what only this kind of run knows."""

    @property
    def stage_name(self) -> str | None:
        return self._stage.method if self._stage else None

    def begin_stage(self, method: str) -> None:
        """The calls from here to the next stage are put down to this method."""
        budget = self.budget
        self.ended_stages = [*self.stages()]
        nit, nfev = (budget.nit, budget.nfev) if self.ended_stages else (0, 0)
        self._stage = Stage(method, nit, nfev, self.best.f, 0.0, first_call=nfev)

    def stages(self) -> tuple[Stage, ...]:
        """Each stage so far, with what it spent and gained."""
        begun = self._stage
        budget = self.budget
        f = self.best.f
        if begun is None:
            return tuple(self.ended_stages)
        gain = min(begun.fun, max(self.landscape.origin.f, f)) - f
        counts = budget.nit - begun.nit, budget.nfev - begun.nfev
        return (*self.ended_stages, Stage(begun.method, *counts, f, gain, begun.first_call))

    def take_over(self, best: Point) -> None:
        """The best point of an earlier run, if it is lower."""
        self.best = best if best.f < self.best.f else self.best
