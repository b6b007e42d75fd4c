"""Sets the changes of the Lagrangian against its slopes, to find kinks and wrong derivatives."""

import math

import numpy as np

from nsbfgs.base.point import Point, Steps, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.constraints.iterate import Iterate
from nsbfgs.constraints.merit import MeritSearch, Taken
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.system import over_rows
from nsbfgs.engine.pieces import Pieces

#: A step is rough if the trapezoid rule errs by this fraction of s'y, and this many times chance.
_ROUGH = 0.1
_OVER_CHANCE = 10
#: So is one that had to be shortened, though the slope changed by less than this fraction over it.
_STRAIGHT = 1e-3
#: After this many rough steps, and twice as many each time, one is bisected.
_FIRST_TEST = 4
#: For that the gradient must change by this many times the errors of differences.
_OVER_ERRORS = 100
#: Over a short step, of this fraction of the sizes, true slopes explain all but this fraction.
_SHORT_STEP = 1e-2
_UNEXPLAINED = 1e-3
#: Where no step is found, a kink is sought within this fraction of the sizes.
_TRIAL = 1e-3


@stored
class Watch:
    def __init__(self, search: ConstrainedSearch) -> None:
        self._search = search
        self._rough_steps = 0
        self._next_test = _FIRST_TEST
        self._fell_short = False

    def inspect(self, line: MeritSearch, taken: Taken) -> None:
        search = self._search
        start = line.start.point
        end = taken.end.point
        s = end.x - start.x
        multipliers = line.direction.multipliers
        chance = line.chance
        lagrangian = line.direction.lagrangian
        change = dot(lagrangian.weights, taken.end.pieces.values - line.start.pieces.values)
        change += float(np.sum(lagrangian.l1_slope * s))
        change += over_rows(multipliers, end.values - start.values)
        leaving = dot(lagrangian.gradient(line.start.pieces, line.start.jacobian), s)
        sy = dot(s, taken.y)
        if search.cuts.gaptol is not None and search.system.functions.are_exact:
            search.cuts.compare(
                start, Point(end.x, start.f + change), leaving - chance, leaving + sy + chance
            )
        error = abs(change - leaving - sy / 2) - _OVER_CHANCE * chance
        error -= dot(line.start.errors(multipliers) + taken.end.errors(multipliers), abs(s))
        is_short = abs(s / search.system.sizes(end.x)).max() < _SHORT_STEP
        is_unexplained = error > abs(sy) + _UNEXPLAINED * dot(abs(start.g), abs(s))
        search.doubts_derivatives |= bool(is_short and is_unexplained)
        self._fell_short = taken.t < 1 and abs(sy) < _STRAIGHT * abs(leaving)
        self._rough_steps += self._fell_short or error > _ROUGH * abs(sy)

    def finds_kink_in(self, line: MeritSearch, taken: Taken) -> Steps[bool]:
        """In this step or just beyond it, if a test is due."""
        if self._rough_steps < self._next_test:
            return False
        self._next_test *= 2
        if self._fell_short:
            return (yield from self.finds_kink_ahead(line))
        return (yield from self._bisect(line, taken.end, line.start.point, line.start.pieces))

    def finds_kink_ahead(self, line: MeritSearch) -> Steps[bool]:
        """Along a direction in which no step was found, or only a short one."""
        search = self._search
        x = line.start.point.x
        direction = line.direction
        longest = abs(direction.d / search.system.sizes(x)).max()
        if direction.conflicts or not (search.recovers and 0 < longest < math.inf):
            return False
        other = yield from search.evaluate(search.box.project(x + _TRIAL * direction.d / longest))
        return other.f < math.inf and (yield from self._bisect(line, line.start, other))

    def _bisect(
        self, line: MeritSearch, at: Iterate, other: Evaluation, pieces: Pieces | None = None
    ) -> Steps[bool]:
        search = self._search
        lagrangian = line.direction.lagrangian
        here = lagrangian.at(search, at.point, at.pieces)
        beside = lagrangian.at(search, other, pieces)
        sizes = search.system.sizes(other.x)
        jump = norm(sizes * (beside.g - here.g)) if beside.has_gradient else 0.0
        if not jump > _OVER_ERRORS * norm(sizes * at.errors(lagrangian.multipliers)):
            return False
        return (yield from lagrangian.has_kink(search, beside, here))
