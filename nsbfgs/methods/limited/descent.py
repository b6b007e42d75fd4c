"""The iteration of L-BFGS-B-NS: L-BFGS-B while f looks smooth, then weak-Wolfe steps."""

import math
from typing import TypeAlias

from nsbfgs.base.point import Point, Steps, Vector, dot, norm
from nsbfgs.checks.certificate import HARMLESS_CHANGE
from nsbfgs.checks.kinks import KinkWatch, find_kink
from nsbfgs.checks.noise import measure_noise
from nsbfgs.checks.runaway import RUNAWAY
from nsbfgs.checks.units import curvatures_differ
from nsbfgs.descent.descent import SMOOTH, Descent, Start
from nsbfgs.descent.line_search import Step, Wolfe, weak_wolfe
from nsbfgs.descent.strong_wolfe import Obstacle, StrongWolfe
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome
from nsbfgs.matrices.limited import LimitedMatrix, PairSizes
from nsbfgs.methods.limited.preconditioned import PreconditionedMatrix

AnyLimited: TypeAlias = LimitedMatrix | PreconditionedMatrix

#: The pairs at first, as in SciPy, and the steps for each further one among kinks or penalties.
FIRST_MAXCOR = 10
_STEPS_PER_PAIR = 50
#: A smooth run looks at its pairs after each this many steps, and may add this many.
_COUNT_PERIOD = 20
_MORE_PAIRS = 2
#: It does so if their overlap, averaged over this many looks, is above this. An evenly filled
#: spectrum gives about 0.8, and one with a few stiff directions 1.2 to 5.
_OVERLAP_MEMORY = 4
_LARGE_OVERLAP = 1.35
#: Over a step of fewer difference steps than this, y is mostly the error of the differences.
_RESOLVED = 10
#: Noise that is this many times what was known of is news.
_MORE_NOISE = 2
#: A long smooth run is tested for bad scaling each time its steps have grown by this factor.
_REVIEW_GROWTH = 4
#: It may never need a bundle, so the calls that it keeps for one hold only this many numbers.
#: More would push the pairs out of the cache.
_KEPT_NUMBERS = 10_000
#: It is also searched for kinks, now and then, while the mean of `Step.kink` is above this.
_ROUGH = 0.02
#: So is a single step above this.
_SHARP = 0.25
#: A decrease of this many times the tolerance can end nothing, and so needs no test.
_CLEAR_DECREASE = 20
#: The unit steps that are taken as one iteration, between which the state cannot be saved: few,
#: or as many as hold this many numbers, up to a limit.
_FEWEST_UNIT_STEPS = 10
_UNIT_NUMBERS = 200_000
_MOST_UNIT_STEPS = 60

#: Halvings that a healthy line search needs on average. More mean that the steps are too long.
_USUAL_HALVINGS = 1.0
#: A long run tolerates one more halving for each this many iterations.
_STEPS_PER_HALVING = 500
#: Iterations over which theta adapts. Shorter, and one bad search stalls the descent.
_ADAPTATION_STEPS = 50
#: One search counts for no more doublings and halvings than these.
_MOST_DOUBLINGS = 4
_MOST_HALVINGS = 8
#: The mean of `Step.kink` at which the rule for smooth functions has given way altogether.
_FULLY_KINKED = 0.1


class LimitedMemoryDescent(Descent):
    #: A smooth descent this long keeps more pairs, and learns the diagonal if f is badly scaled.
    long_run = 60
    #: Whether its smooth steps are those of L-BFGS-B 3.0 in every detail.
    is_original = False

    def __init__(self, search: Search, start: Start, wolfe: Wolfe, matrix: AnyLimited) -> None:
        super().__init__(search, start)
        self.wolfe = wolfe
        self.watch = KinkWatch()
        self.matrix = self.model = matrix
        self._next_review = self.long_run if search.recovers else math.inf
        self._next_count: float = self.long_run
        self._overlap = 1.0
        #: Among kinks, how far theta leans from 1 to |y| / |s|. None before that.
        self._caution: float | None = None
        #: The end of the next unit step, if the last one has found it.
        self._ahead: Vector | None = None

    def advance(self) -> Steps[Ending | None]:
        if self.search.landscape.kinked:
            return self._step_among_kinks()
        if self.steps >= self._next_count:
            self._count_pairs()
        if self.steps >= self._next_review:
            return self._review_long_run()
        x = self._ahead
        self._ahead = None
        return self._smooth_step() if x is None else self._unit_steps(x)

    @property
    def is_smooth(self) -> bool:
        return self.kinkiness < SMOOTH or not self.search.landscape.kinked

    def outcome(self, ending: Ending) -> Outcome:
        self.matrix.release()
        return super().outcome(ending)

    def _review_long_run(self) -> Steps[None]:
        self._next_review *= _REVIEW_GROWTH
        cuts = self.search.cuts
        cuts.keep_calls(min(cuts.calls.maxlen or 0, _KEPT_NUMBERS // self.point.x.size))
        if (yield from curvatures_differ(self.search, self.point)):
            self.matrix.learn_diagonal()

    def _count_pairs(self) -> None:
        """More pairs save calls only if the y's keep coming back to a few stiff directions."""
        self._next_count = self.steps + _COUNT_PERIOD if self.matrix.has_room else math.inf
        self._overlap += (self.matrix.overlap() - self._overlap) / _OVERLAP_MEMORY
        if self._overlap > _LARGE_OVERLAP:
            self.matrix.grow(self.matrix.limit + _MORE_PAIRS)
        if self.search.is_penalized:
            self._add_pairs_steadily()

    def _add_pairs_steadily(self) -> None:
        self.matrix.grow(FIRST_MAXCOR + self.search.budget.nit // _STEPS_PER_PAIR)

    def _smooth_step(self) -> Steps[Ending | None]:
        """A line search, after which the unit steps take over if they can."""
        is_projected = self.is_original and self.search.box.bounded
        step = yield from self._search_line(*self.matrix.direction(project=is_projected))
        return (yield from self._take(step))

    def _unit_steps(self, x: Vector) -> Steps[Ending | None]:
        """While t = 1 is plainly good, a step is one Fortran call, which gives the next trial."""
        search = self.search
        matrix = self.matrix
        c1, c2, _ = self.wolfe
        assert isinstance(matrix, LimitedMatrix)
        visible, clear = self._telling_decreases()
        most = min(max(_UNIT_NUMBERS // x.size, _FEWEST_UNIT_STEPS), _MOST_UNIT_STEPS)
        is_loose = self._is_loose
        outgrown = -2 * abs(self.point.f)  # below this f, those decreases are too small
        for _ in range(int(min(most, self._next_count - self.steps))):
            last = self.point
            trial = yield x
            decrease = last.f - trial.f
            taken = None
            if decrease > visible and trial.f > -RUNAWAY:
                taken = matrix.unit_step(last, trial, c1, c2, self.is_original)
            if taken is None:
                ending = yield from self._take((yield from self._search_towards(trial)), clear)
                ahead = self._ahead
                self._ahead = None
                is_suspect = False
            elif decrease > clear:
                self.point = trial
                self._small_decreases = 0
                ending = None
                ahead = taken[-1]
                self.steps += 1
                search.accept(trial, matrix)
                is_suspect = self.watch.suspects(taken[0])
                if is_loose and (ending := self._test_step(last.f, taken[1], None, decrease)):
                    is_suspect = self._may_be_jammed(ending)
            else:
                ratio, length, gs, sy, ahead = taken
                step = Step.of(last, trial, 1.0, length, gs, sy, search)
                step.decrease = decrease
                ending, is_suspect = self._test(step, ratio, clear)
            if is_suspect:
                ending = yield from self._bisect(last, ending)
            if ahead is None or ending is not None or search.landscape.kinked:
                return ending
            x = ahead
            if trial.f < outgrown:
                break
        self._ahead = x
        return None

    def _telling_decreases(self) -> tuple[float, float]:
        """The decrease that is no accident of rounding, and one that can end nothing."""
        landscape = self.search.landscape
        f = self.point.f
        visible = _CLEAR_DECREASE * landscape.tolerance(f)
        if self.is_original:
            return visible, math.inf
        return visible, visible + 2 * HARMLESS_CHANGE * (landscape.scale_of(f) + abs(f))

    @property
    def _is_loose(self) -> bool:
        """Whether the user's tolerances may end it after a clear decrease too."""
        rule = self.search.rule
        return bool(rule.gtol or rule.radius or rule.ftol > HARMLESS_CHANGE / 10)

    def _may_be_jammed(self, ending: Ending) -> bool:
        has_died = self.search.landscape.gradient_has_died(self.point)
        return not (ending is Ending.STATIONARY or has_died)

    def _search_towards(self, first: Point) -> Steps[Step | Obstacle]:
        way = first.x - self.point.x
        return self._search_line(way, dot(self.point.g, way), first)

    def _search_line(
        self, direction: Vector, slope: float, first: Point | None = None
    ) -> Steps[Step | Obstacle]:
        line = StrongWolfe(self.search, self.point, direction, slope, self.wolfe)
        return line.run(first=first, leap=self._leap(direction))

    def _leap(self, direction: Vector) -> float:
        """The t that changes x by its own size, if the direction has no scale and a box ends it."""
        if self.matrix.count or not self.search.box.closed:
            return 0.0
        length = norm(direction) or 1.0
        return dot(abs(self.point.x), abs(direction) / length) / length

    def _take(self, step: Step | Obstacle, clear: float = math.inf) -> Steps[Ending | None]:
        if isinstance(step, Obstacle):
            return (yield from self._after_failure(step))
        last = self.point
        ending, is_suspect = self._test(step, self._store_smooth_pair(step), clear)
        return (yield from self._bisect(last, ending)) if is_suspect else ending

    def _store_smooth_pair(self, step: Step) -> float | None:
        """Returns |y| / |s|. Unless f is about as low as its rounding shows, unit steps follow."""
        search = self.search
        matrix = self.matrix
        last = self.point
        is_telling = last.f - step.point.f > _CLEAR_DECREASE * search.landscape.noise_at(last.f)
        is_plain = is_telling and step.curvature and search.exact_gradient
        if is_plain and isinstance(matrix, LimitedMatrix):
            taken = matrix.unit_step(last, step.point, 0.0, 0.0, self.is_original)
            if taken is not None:
                self._ahead = taken[-1]
                return taken[0]
        is_resolved = self.is_original or step.length > _RESOLVED * search.landscape.resolution
        sizes = matrix.advance(last, step.point, step.curvature * is_resolved)
        if sizes is None:
            return None
        matrix.theta = (sizes.yy if self.is_original else sizes.yy_moved) / sizes.sy
        return math.sqrt(sizes.yy / sizes.ss)

    def _test(self, step: Step, ratio: float | None, clear: float) -> tuple[Ending | None, bool]:
        """Whether a smooth step ends the descent, and whether it may have met a kink."""
        if (step.decrease or 0) > clear and not self._is_loose:
            self._small_decreases = 0
            self._count_step(step.point, step.kink)
        elif ending := self.ending_at(step.point, step.length, step.kink, step.decrease):
            return ending, self._may_be_jammed(ending)
        is_rough = self.steps >= self.long_run and self.kinkiness > _ROUGH
        is_rough |= (step.kink or 0) > _SHARP
        return None, ratio is not None and self.watch.suspects(ratio, is_rough)

    def _bisect(self, last: Point, ending: Ending | None) -> Steps[Ending | None]:
        """A suspect step may show a kink, or noise. Otherwise the ending stands."""
        landscape = self.search.landscape
        noise = landscape.noise
        if (yield from self._meets_kink(last, is_jammed=ending is not None)):
            return None
        has_found_noise = landscape.noise > _MORE_NOISE * noise
        return Ending.OUTDATED if has_found_noise and not self.search.exact_gradient else ending

    def _meets_kink(self, last: Point, is_jammed: bool = False) -> Steps[bool]:
        """Without recovery no call is spent on the question, and the steps so far must answer."""
        if self.search.recovers:
            return (yield from find_kink(self.search, last, self.point))
        if self.kinkiness > (SMOOTH if is_jammed else _FULLY_KINKED):
            self.search.landscape.note_kink()
        return self.search.landscape.kinked

    def _after_failure(self, obstacle: Obstacle) -> Steps[Ending | None]:
        """Blame a kink, rounding, noise, then the pairs, and only then give up."""
        search = self.search
        landscape = search.landscape
        point = self.point
        self.matrix.move_to(point.x, point.g)
        if search.exact_gradient and obstacle is Obstacle.KINK:
            landscape.note_kink()
            return None
        if search.exact_gradient and obstacle is Obstacle.ROUNDING:
            return Ending.CONVERGED
        known = landscape.noise_at(point.f)
        yield from measure_noise(search, is_smooth=True)
        if landscape.noise_at(point.f) > _MORE_NOISE * known:
            return None if search.exact_gradient else Ending.OUTDATED
        if not search.exact_gradient and landscape.gradient_has_died(point):
            return Ending.CONVERGED  # as far as differences resolve it
        return self._drop_pairs()

    def _drop_pairs(self) -> Ending | None:
        if self.matrix.count == 0:
            return Ending.STUCK
        self.matrix.drop_pairs(self.point.x, self.point.g)
        return None

    def _step_among_kinks(self) -> Steps[Ending | None]:
        search = self.search
        matrix = self.matrix
        point = self.point
        if self._caution is None:
            self._caution = 1.0
            self._ahead = None
            matrix.learn_diagonal()
            matrix.move_to(point.x, point.g)
        self._add_pairs_steadily()
        direction, slope = matrix.direction()
        step = (yield from weak_wolfe(search, point, direction, self.wolfe)) if slope < 0 else None
        if step is None:
            return self._drop_pairs()
        sizes = matrix.advance(point, step.point, step.curvature)
        if sizes is not None:
            matrix.theta = self._theta_among_kinks(sizes, step.t, self._caution)
        return self.ending_at(step.point, step.length, step.kink)

    def _theta_among_kinks(self, sizes: PairSizes, t: float, caution: float) -> float:
        """The multiple of the diagonal on which the pairs are laid.

        y'y / s'y is best where f is smooth. Across a kink y does not shrink with s, so that rule
        shortens the steps until they stall. As kinks are met it gives way to a value between the
        cautious |y| / |s|, which suits kinks along the axes, and the bold 1, which suits the rest.
        """
        halvings = 0.0 if t == 1 else min(max(-math.log2(t), -_MOST_DOUBLINGS), _MOST_HALVINGS)
        usual = _USUAL_HALVINGS + self.search.budget.nit / _STEPS_PER_HALVING
        self._caution = min(max(caution + (halvings - usual) / _ADAPTATION_STEPS, 0), 1)
        rough = (sizes.yy_moved**0.5 / sizes.ss**0.5) ** self._caution
        weight = self.kinkiness / _FULLY_KINKED
        return rough if weight >= 1 else (sizes.yy_moved / sizes.sy) ** (1 - weight) * rough**weight
