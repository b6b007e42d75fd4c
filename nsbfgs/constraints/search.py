"""The state of a constrained run, in which feasibility comes before f."""

import math
from typing import Any

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Steps, Vector, dot
from nsbfgs.base.result import Reason, Result
from nsbfgs.base.state import stored
from nsbfgs.constraints.domain import Domain
from nsbfgs.constraints.restoration import Restoration
from nsbfgs.constraints.system import System, over_rows
from nsbfgs.engine.cuts import Plane
from nsbfgs.engine.findings import CLEARLY_LOWER
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.pieces import Maximum, Pieces
from nsbfgs.engine.search import Model, Search
from nsbfgs.engine.stopping import StoppingRule
from nsbfgs.engine.verdict import Evidence

#: Past `maxtime`, the last restoration may take this fraction of the time so far.
_OVERTIME = 0.1
#: From this value up, a level f may stand for "undefined".
_LARGE_NUMBER = 1e3
#: A multiplier may be this many times its estimate.
_OVER_ESTIMATE = 2


@stored
class Evaluation(Point):
    """A call of f, with the values of the constraints there."""

    __slots__ = ("values",)

    def __init__(self, point: Point, values: Vector) -> None:
        super().__init__(point.x, point.f, point.g, point.g_norm, point.call)
        self.values = values


@stored
class ConstrainedSearch(Search):
    """`best` is the lowest feasible point, or until there is one, the least infeasible."""

    #: `prepare` sets these.
    system: System
    restoration: Restoration
    #: Where the run begins: x0, or its projection on the linear constraints.
    first_x: Vector
    #: None if the problem is too large for a projection at each call.
    domain: Domain | None = None

    def __init__(
        self,
        options: RunOptions,
        x0: Vector,
        box: Box,
        exact_gradient: bool,
        rule: StoppingRule,
        pieces: Maximum | None,
    ) -> None:
        super().__init__(options, x0, box, exact_gradient, rule, pieces=pieces)
        self.budget.set_call_aside()
        self.is_feasible = False
        self._violation = math.inf
        #: The point that f is being asked for. The probes of a difference are not candidates.
        self.asked: Vector | None = None
        self._first: Evaluation | None = None
        #: The latest iterate; and where the descent stands, which may be lower but not feasible.
        self.iterate = self.best
        self.promising = x0
        #: The latest estimate of the multipliers, and those that belong to the evidence.
        self.estimate: Vector | None = None
        self._multipliers: Vector | None = None
        #: Among kinks, the mean of gradients that has come nearest to showing a minimum.
        self.balance: Plane | None = None
        #: The lowest feasible f at which a descent has begun or ended.
        self._explored = math.inf
        self._least_violated: Vector | None = None
        #: Whether a step has cast doubt on the derivatives, and which constraint has a wrong one.
        self.doubts_derivatives = False
        self.wrong_jacobian: str | None = None

    def begin_with(self, system: System, x: Vector) -> None:
        self.system = system
        self.first_x = self.promising = x
        self.best = self.iterate = Point(x, math.inf)

    def evaluation_of(self, point: Point) -> Evaluation:
        if isinstance(point, Evaluation):
            return point
        return Evaluation(point, self.system.values(point.x))

    def evaluate(self, request: Any) -> Steps[Evaluation]:
        return self.evaluation_of((yield request))

    def record(self, point: Point, gradients: int) -> None:
        self.budget.nfev += 1
        self.budget.njev += gradients
        if point.x is self.asked:
            self.asked = None
            self.take_over(point)

    def record_differences(self, point: Point, g: Vector, g_norm: float) -> None:
        self.budget.njev += 1

    def take_over(self, best: Point) -> None:
        with np.errstate(all="ignore"):
            self.consider(self.evaluation_of(best))

    def consider(self, point: Evaluation) -> None:
        """Make it the best point, if it is."""
        system = self.system
        best = self.best
        tests_convexity = self.cuts.gaptol is not None
        is_better = point.f < best.f or not self.is_feasible
        if not (math.isfinite(point.f) and (is_better or tests_convexity)):
            return
        if system.holds(point.x, point.values):
            if not self.is_feasible:
                self.cuts.witness(point)
            elif tests_convexity:  # a plane need lie under f only where the constraints hold
                self.cuts.confront(point, best)
            self.best = point if is_better else best
            self.is_feasible = True
        elif not (self.is_feasible or self.is_infeasible):
            violation = system.maxcv(point.values)
            if (violation, point.f) < (self._violation, best.f):
                self.best = point
                self._violation = violation

    def accept(self, point: Point, model: Model | None = None) -> None:
        """A tie in f says nothing here, so the best point stays."""
        self.iterate = point
        self._count_iteration(point)

    def begin_at(self, point: Point) -> None:
        """From an infeasible start f may rise, and from the answer it will not decrease.

        So the scale of f is set by a height above x0 that covers its change and its terms.
        """
        first = self._first = self._first or self.evaluation_of(point)
        if first.g_norm == 0 and point.f < first.f:  # a large number that stood for "undefined"
            first = self._first = self.evaluation_of(point)
            self.landscape.origin = Point(self.x0, -math.inf)
        terms = dot(abs(point.g), abs(point.x)) if point.has_gradient else 0.0
        height = point.f + abs(point.f - first.f) + terms
        self.landscape.note_start(Point(self.x0, height, first.g, first.g_norm), point)
        self.landscape.note_slope(point.g_norm if point.has_gradient else 0.0)
        self.iterate = point
        self.promising = point.x
        if self.is_feasible and point.x is self.best.x:
            self._explored = point.f

    def note_balance(self, mean: Plane) -> None:
        system = self.system
        sides = np.zeros(system.side_rows.size)
        if np.size(mean.row_weights):
            sides[system.functions.is_linear[system.side_rows]] = mean.row_weights
        self.balance = mean
        self.estimate = mean.multipliers + system.by_row(sides)
        if self.pieces is not None:
            self.pieces.weights = self.pieces.weights_in(mean, self.best)

    @property
    def may_release_rows(self) -> bool:
        return self.domain is not None and not self.domain.is_kept

    def release_rows(self) -> None:
        """From now on a penalty stands for the linear constraints, and calls may break them."""
        assert self.domain is not None
        self.domain.holds_rows = False
        self.polytope = self.balance = None

    def pieces_at(self, point: Point) -> Pieces:
        """Those of f without the L1 penalty, at one of the latest calls. Most f have just one."""
        if self.pieces is not None:
            return self.pieces.at(point.x)
        rest = point if self.l1 is None else self.l1.added_to(point, -1)
        return Pieces(np.array([rest.f]), rest.g[None])

    def box_around(self, x: Vector) -> Box:
        return self.box if self.domain is None else self.domain.box_around(x)

    def profit(self, multipliers: Vector) -> float:
        """How far f may lie below its minimum at a point that counts as feasible."""
        return _OVER_ESTIMATE * over_rows(abs(multipliers), self.system.leeway())

    def offer_cut(self, plane: Plane) -> None:
        """It lies under f where the constraints hold exactly, so it is lowered for the rest."""
        profit = 0.0 if self.estimate is None else self.profit(self.estimate)
        super().offer_cut(plane._replace(constant=plane.constant - profit))

    def stop_if_proved(self) -> None:
        if self.is_feasible:
            super().stop_if_proved()

    def restore(self, point: Evaluation) -> Steps[Evaluation | None]:
        """This point if it is feasible, or else a feasible one near it, or None."""
        if not self.system.holds(point.x, point.values):
            x, holds, _ = self.restoration(self.system, point.x)
            if not holds:
                return None
            point = point if x is point.x else (yield from self.evaluate(self.value_at(x)))
        self.consider(point)
        return point if point.f < math.inf else None

    def last_point(self) -> Vector | None:
        """Where the descent stands, made feasible."""
        budget = self.budget
        system = self.system
        x = self.promising
        if budget.is_out_of_time():
            budget.deadline = budget.started + (1 + _OVERTIME) * budget.seconds
        with np.errstate(all="ignore"):
            if self._first is None or system.holds(x, system.values(x)):
                return None
            x, holds, _ = self.restoration(system, x)
            self.asked = x if self.domain is None else self.domain.admitted(x)
        return self.asked if holds else None

    def conclude(self, f: float, multipliers: Vector | None, **seen: Any) -> None:
        """A descent has ended at this f. What it saw counts, unless the best point is lower."""
        allowed = self.findings.allowed(f)
        allowed += 0.0 if multipliers is None else self.profit(multipliers)
        if self._may_be_minimum() and f - self.best.f <= allowed:
            self._explored = self.best.f
            self._multipliers = multipliers
            self.findings.note(self.best.f, **seen)

    def is_far_above_best(self, point: Point) -> bool:
        return self.is_feasible and not self.findings.agree(self.best.f, point.f - self.best.f)

    def _may_be_minimum(self) -> bool:
        return self.is_feasible and not self.may_be_undefined(self.evaluation_of(self.best))

    def may_be_undefined(self, point: Evaluation) -> bool:
        """Whether f is large and level, just beyond an inequality."""
        is_level = point.has_gradient and not point.g.any()
        return is_level and point.f >= _LARGE_NUMBER and self.system.breaks_inequality(point.values)

    @property
    def is_unexplored(self) -> bool:
        """Whether the best point is feasible, and clearly lower than where any descent has been."""
        f = self.best.f
        return self.is_feasible and self._explored - f > self.landscape.tolerance(f, CLEARLY_LOWER)

    def note_least_violation(self, point: Evaluation) -> None:
        if not self.is_feasible:
            self.best = point
            self._violation = self.system.maxcv(point.values)
            self._least_violated = point.x

    @property
    def is_infeasible(self) -> bool:
        """Whether the violation is at a local minimum at the best point."""
        return self._least_violated is self.best.x

    def evidence(self) -> Evidence:
        best = self.best
        ctol = self.system.ctol
        evidence = self.findings.at(best) if self._may_be_minimum() else Evidence()
        evidence = evidence._replace(wrong_jacobian=self.wrong_jacobian)
        is_within_ctol = ctol is not None and self._violation <= ctol
        if self.is_feasible or is_within_ctol or not isinstance(best, Evaluation):
            return evidence
        violation = self.system.worst(best.values)
        return evidence._replace(violation=violation, least_violation=self.is_infeasible)

    def piece_weights(self) -> Vector | None:
        assert self.pieces is not None
        return self.pieces.weights_in(None, self.best)

    def finish(self, result: Result) -> None:
        system = self.system
        best = self.best
        values = best.values if isinstance(best, Evaluation) else system.functions.first_values
        result.maxcv = system.maxcv(values)
        multipliers = self._multipliers
        if result.reason in (Reason.PROVED, Reason.FTARGET):
            multipliers = 0 * values if self.estimate is None else self.estimate
        if multipliers is not None and result.success and system.functions.blocks:
            result.multipliers = [multipliers[rows].copy() for rows in system.functions.rows]
        if self.cuts.gaptol is None or not self.is_feasible:
            result.cut = None

    def take_up(self, learnt: dict[str, Any]) -> None:
        """What `estimates` gave in an earlier run."""
        self.system.conceded = learnt.pop("conceded", self.system.conceded)
        self.estimate = self._multipliers = learnt.pop("multipliers", None)

    def estimates(self) -> dict[str, Any]:
        is_final = self.evidence().shows_minimum and self._multipliers is not None
        multipliers = self._multipliers if is_final else self.estimate
        estimates = {"conceded": self.system.conceded}
        return estimates if multipliers is None else estimates | {"multipliers": multipliers}

    def signature(self) -> tuple[Vector, Vector]:
        with np.errstate(all="ignore"):
            return self.system.signature(self.first_x)
