"""The limited memory bundle method of Haarala, Miettinen and Mäkelä, with bounds (LMBM-B).

Equation numbers are those of their paper. The line search is that of Vlček and Lukšan.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from nsbfgs._native import core, double_pairs
from nsbfgs.base.box import Box
from nsbfgs.base.memory import require_memory
from nsbfgs.base.operators import LimitedInverse, as_limited
from nsbfgs.base.point import EPSILON, Point, Steps, Vector, dot
from nsbfgs.base.state import stored
from nsbfgs.base.validation import count, number, option, optional
from nsbfgs.checks.runaway import stop_if_unbounded
from nsbfgs.descent.descent import Descent, Start, first_diagonal
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending
from nsbfgs.matrices.limited import LimitedMatrix, check_capacity
from nsbfgs.methods.solver import CertifyingSolver

#: The fractions of the desired descent in the tests for a serious step (12) and a null step (14).
_EPSILON_L = 1e-4
_EPSILON_R = 0.25
#: The pairs at first, the fewest that the paper advises, and its larger number for the last digits.
_FIRST_MAXCOR = 7
_LAST_MAXCOR = 15
#: The further pairs are kept once w is within this factor of epsilon.
_NEAR_THE_END = 1e3
#: The default epsilon, as a fraction of f's scale. A small w often comes well before the minimum.
_DEFAULT_WTOL = 1e-13
#: The stopping test (22) allows q this multiple of epsilon.
_Q_FACTOR = 1e3
#: Halvings in search of a serious step, straight after a null one (section 2.2).
_EXTRA_HALVINGS = 10
#: A serious step is doubled while this fraction of the slope remains: Wolfe's usual constant.
_STILL_STEEP = 0.9
#: Beyond this many halvings the direction has the wrong scale, so each trial makes one more than
#: the last, up to the second number.
_PLAIN_HALVINGS = 11
_MOST_HALVINGS = 24


class _Trial(NamedTuple):
    """Where a line search ended, at a step s from x that changed the subgradient by u."""

    point: Point
    serious: bool
    t: float
    length: float
    #: The locality measure (15), and the linearization error inside it.
    locality: float
    error: float
    #: Conditions (32) and (31), which keep the BFGS and SR1 matrices positive definite.
    #: The first is given as s'u, or 0 if it fails.
    curvature: float
    suits_sr1: bool


@stored
@dataclass(slots=True)
class _Cut:
    """A stored subgradient, with its linearization error at x and a bound on its distance."""

    g: Vector
    error: float
    distance: float
    slope: float = 0.0


@dataclass(frozen=True, kw_only=True)
class LMBM(CertifyingSolver):
    """Serious and null steps on an aggregate of three subgradients, at O(n maxcor) a step.

    Parameters
    ----------
    ftol : float, default 1e-10
        A descent ends when its mean relative decrease in a step is below this.
    maxcor : int, optional
        The pairs (s, u) that are kept. By default 7, and 15 near the end.
    maxls : int, default 60
        The most trials of a line search.
    gamma : float, default 0.5
        The weight of distance in the locality measure. It may be 0 if f is convex.
    wtol : float, optional
        The paper's epsilon, which ends a descent. By default 1e-13 times the scale of f.
    bundle_size : int, default 4
        The earlier subgradients from which the first trial of a line search is chosen.
        Each costs n numbers, and one dot product a step.

    References
    ----------
    Haarala, Miettinen and Mäkelä, Large-scale nonsmooth optimization: new variable metric bundle
    algorithm with limited memory.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> nsbfgs.LMBM(gamma=0).minimize(fun, [3.3, 0.1], jac=True).x.round(4)
    array([1., 1.])
    """

    name = "lmbm"
    _takes_precondition = False

    ftol: float = option(1e-10, number(0))
    maxcor: int | None = option(None, optional(count(1)))
    maxls: int = option(60, count(1))
    gamma: float = option(0.5, number(0))
    wtol: float | None = option(None, optional(number(0)))
    bundle_size: int = option(4, count(1))

    def _check_problem(self, box: Box) -> None:
        check_capacity(box.size, self.maxcor or _LAST_MAXCOR)
        what = f"a bundle of {self.bundle_size} subgradients with n={box.size}"
        require_memory(self.bundle_size * box.size, what, "lower bundle_size")

    def _descent(self, search: Search, start: Start) -> Descent:
        return _BundleDescent(search, start, self)


class _BundleDescent(Descent):
    """Algorithm 1."""

    def __init__(self, search: Search, start: Start, options: LMBM) -> None:
        super().__init__(search, start)
        self.gamma = options.gamma
        self.wtol = options.wtol
        self.maxls = options.maxls
        given = as_limited(start.matrix, search.box.size) if start.matrix else None
        h = given.initial if given else first_diagonal(search, start)
        self.metric = _Metric(search, h, options.maxcor)
        self.model = self.metric.memory
        self._most_pairs = options.maxcor or _LAST_MAXCOR
        self.bundle: deque[_Cut] = deque(maxlen=options.bundle_size)
        self._restart(given)

    def _restart(self, pairs: LimitedInverse | None = None) -> None:
        self.aggregate = self.point.g
        self.locality = 0.0
        self.null_steps = 0
        self.direction, self.slope = self.metric.restart(self.point, pairs)

    def advance(self) -> Steps[Ending | None]:
        search = self.search
        point = self.point
        if not self.slope < 0 and self.metric.memory.count:
            self._restart()
        w = -2 * self.slope + 4 * self.locality  # (20)
        default = _DEFAULT_WTOL * search.landscape.scale_of(point.f)
        epsilon = default if self.wtol is None else self.wtol
        if w <= _NEAR_THE_END * epsilon:
            self.metric.pairs = self._most_pairs
        if w <= epsilon:
            length = core.projected_norms(point.x, self.aggregate, search.box.packed)[0]
            if length * length / 2 + self.locality <= _Q_FACTOR * epsilon:  # (21) and (22)
                return Ending.PUBLISHED_TEST
        trial = yield from self._search_line(self._first_step())
        if trial is None and self.metric.memory.count == 0 and self.null_steps == 0:
            return Ending.STUCK
        if trial is None:
            self._restart()
            return None
        if trial.serious:
            self._take_serious_step(trial)
            return self.ending_at(trial.point, trial.length)
        self._take_null_step(trial)
        return self.ending_at(point, math.inf)

    def _take_serious_step(self, trial: _Trial) -> None:
        for cut in self.bundle:
            cut.error += trial.point.f - self.point.f - trial.t * cut.slope
            cut.distance += trial.length
        self.bundle.append(_Cut(self.point.g, trial.error, trial.length))
        self.direction, self.slope = self.metric.after_serious_step(self.point, trial)
        self.aggregate = trial.point.g
        self.locality = 0.0
        self.null_steps = 0

    def _take_null_step(self, trial: _Trial) -> None:
        point = self.point
        metric = self.metric
        self.bundle.append(_Cut(trial.point.g, trial.error, trial.length))
        self.aggregate, self.locality, square = metric.memory.aggregate(
            (point.g, trial.point.g, self.aggregate),
            (0.0, trial.locality, self.locality),
            metric.sr1,
        )
        self.null_steps += 1
        ceiling = square if self.null_steps > 1 else math.inf
        self.direction, self.slope = metric.after_null_step(point, trial, self.aggregate, ceiling)

    def _locality(self, error: float, distance: float) -> float:
        return max(abs(error), self.gamma * distance * distance)

    def _first_step(self) -> float:
        if not self.bundle:
            return 1.0
        for cut in self.bundle:
            cut.slope = dot(cut.g, self.direction)
        slopes = [cut.slope for cut in self.bundle]
        localities = [self._locality(cut.error, cut.distance) for cut in self.bundle]
        return double_pairs.bundle_step(slopes, localities, self.slope, self.null_steps > 0)

    def _search_line(self, t: float) -> Steps[_Trial | None]:
        """Halve t until the step is serious (12) or null (14)."""
        point = self.point
        box = self.search.box
        direction = self.direction

        def slopes(g: Vector, end: Point) -> tuple[float, ...]:
            return core.measure_step(point.x, g, end.x, end.g, direction, box.packed, box.threads)

        found = None
        halvings = 0
        for _ in range(self.maxls):
            x, change = core.trial_point(point.x, direction, t, box.packed, box.threads)
            if change == 0:
                break
            end = (yield x) if change < math.inf else Point(x, math.inf)
            if end.f < math.inf:
                predicted, curvature, length, _ = slopes(self.aggregate, end)
                arriving = predicted + curvature  # s' (the new subgradient)
                leaving = slopes(point.g, end)[0] if self.null_steps else predicted
                # This is t w / 2, for the step that the box allowed.
                wanted = 2 * self.locality * t - min(predicted, 0.0)
                serious = end.f < point.f - _EPSILON_L * wanted
                error = end.f - point.f - leaving if serious else point.f - end.f + arriving
                su = arriving - leaving
                trial = _Trial(
                    end, serious, t, length, self._locality(error, length), error,
                    curvature=su * (su > EPSILON * abs(leaving)),
                    suits_sr1=su > -t * predicted > 0,
                )  # fmt: skip
                if serious:
                    stop_if_unbounded(self.search, end)
                    if halvings or arriving > _STILL_STEEP * predicted:
                        return trial
                    found = trial
                    t = 2 * t  # the slope has hardly changed, so go further
                    continue
            if found is not None and found.serious:
                break
            if end.f < math.inf and arriving - t * trial.locality >= -_EPSILON_R * wanted:
                found = trial
                if self.null_steps == 0 or end.f <= point.f or halvings >= _EXTRA_HALVINGS:
                    break
            halvings += 1
            t /= 2.0 ** min(max(1, halvings - _PLAIN_HALVINGS), _MOST_HALVINGS)
        return found


@stored
class _Metric:
    """Section 2.6: BFGS after a serious step and SR1 after a null one, from the same pairs."""

    def __init__(self, search: Search, h: float | Vector, maxcor: int | None) -> None:
        self.pairs = maxcor or _FIRST_MAXCOR
        self.memory = LimitedMatrix(
            search.box,
            (maxcor or _LAST_MAXCOR) + 1,
            h,
            rank_one=True,
        )
        self.sr1 = False
        self._bfgs_theta = 1.0
        #: Whether the newest pair fails (31), and so serves for one direction only.
        self._provisional = False

    def restart(self, point: Point, pairs: LimitedInverse | None = None) -> tuple[Vector, float]:
        self._provisional = False
        self._bfgs_theta = 1.0
        self.memory.drop_pairs(point.x, point.g)
        if pairs is not None:
            self.memory.load(pairs, point)
        return self._direction(sr1=False)

    def after_serious_step(self, old: Point, trial: _Trial) -> tuple[Vector, float]:
        """Algorithm 3."""
        self._withdraw()
        self.memory.limit = max(self.memory.count, self.pairs + (not trial.suits_sr1))
        sizes = self.memory.advance(old, trial.point, trial.curvature)
        if sizes is not None:
            self._bfgs_theta = sizes.yy_moved / sizes.sy  # (28)
            self._provisional = not trial.suits_sr1
        return self._direction(sr1=False)

    def after_null_step(
        self, point: Point, trial: _Trial, aggregate: Vector, ceiling: float
    ) -> tuple[Vector, float]:
        """Algorithm 2. The new pair is kept only if aggregate' D aggregate is below the ceiling."""
        self._withdraw()
        if trial.suits_sr1:
            self.memory.limit = max(self.memory.count, self.pairs)
            undo = self.memory.undo_point()
            if self.memory.update(point, trial.point, point.x, aggregate, trial.curvature):
                direction, slope = self._direction(sr1=True)
                if 0 < -slope <= ceiling:
                    return direction, slope
                undo()
        self.memory.move_to(point.x, aggregate)
        return self._direction(sr1=True)

    def _withdraw(self) -> None:
        if self._provisional:
            self.memory.drop_newest()
        self._provisional = False

    def _direction(self, sr1: bool) -> tuple[Vector, float]:
        self.sr1 = sr1
        self.memory.theta = 1.0 if sr1 else self._bfgs_theta
        return self.memory.direction(rank_one=sr1)
