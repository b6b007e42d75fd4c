"""A bundle: the linearizations of f at earlier calls, as seen from a centre x.

Plane j is f(x) - e_j + g_j'd, with the error e_j = f(x) - f(y_j) - g_j'(x - y_j). No error of a
convex f is negative. Once one is, each plane is lowered to an error of at least gamma |x - y_j|^2,
so that those from far away lose their say.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsbfgs.base.point import Derived, Point, Vector, dot, norm
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.preconditioner import Preconditioner
from nsbfgs.base.state import stored
from nsbfgs.engine.cuts import Plane, mean_multipliers
from nsbfgs.engine.search import Search
from nsbfgs.matrices.program import QuadraticProgram

#: The slopes may hold this many numbers, or be this few. With the points and the calls that are
#: kept, that is up to five times as many.
_MOST_NUMBERS = 3_000_000
_FEWEST_PLANES = 10
#: gamma shrinks by this factor as the centre moves, since f may be concave only elsewhere.
_FADING = 0.9


def capacity(n: int) -> int:
    """A vertex needs n + 1 planes, and as many again save calls on the way to it."""
    return min(2 * n + 20, max(_MOST_NUMBERS // n, _FEWEST_PLANES))


class Proposal(NamedTuple):
    """The minimum of the highest plane plus |d|^2 / (2 t), and the mean plane that leads to it."""

    x: Vector
    #: The decrease that the planes predict there.
    predicted: float
    error: float
    slope: Vector
    #: |d|^2 / t, which is the part of that decrease that a larger t would add to.
    proximal: float
    #: If f is inexact, the decrease is from the highest plane at x, which is this far above f.
    raised: float


@stored
class Planes:
    def __init__(self, search: Search, centre: Point, points: Sequence[Point]) -> None:
        n = centre.x.size
        size = capacity(centre.x.size)
        scaling = search.landscape.scaling
        self._search = search
        self.centre = centre
        self._sizes = np.ones(n) if scaling is None else scaling
        # In a metric each bound is a row of the program, which only the user's is worth.
        is_given = isinstance(search.metric, Preconditioner)
        self.metric = search.metric if is_given or not search.box.bounded else None
        self._polytope = polytope = search.polytope or Polytope.without_rows(n)
        #: The program holds the rows of the polytope first, and the planes from this place on.
        self._first = polytope.limits.size
        self._program = QuadraticProgram(
            search.box, self.metric or self._sizes**2, self._first + size, polytope.equations
        )
        if self._first:
            self._program.set_rows(0, polytope.normals, polytope.limits, polytope.least, math.inf)
        #: The program sees f in this unit, so that the squares of its slopes cannot overflow.
        #: It is a power of 2, so the program's slopes are those of the calls to the last bit.
        self._unit = math.ldexp(0.5, math.frexp(norm(self._sizes * centre.g))[1])
        self._points: list[Point] = []
        self._errors = np.zeros(size)
        self._calls = np.zeros(size, np.int64)
        #: The solves so far, and the latest of them in which each plane had weight.
        self._solves = 0
        self._last_used = np.zeros(size, np.int64)
        #: How many had weight in the last.
        self.count_in_use = 0
        #: The size of the terms of each error, which sets its rounding.
        self._terms = np.zeros(size)
        #: When there is no room, plane 0 becomes this mean; and these are its calls and weights.
        self.mean: Point | None = None
        self._mean_of = np.zeros(0, np.int64), np.zeros(0)
        self.gamma = 0.0
        for point in points[:size]:
            self.add(point)

    @property
    def weights(self) -> Vector:
        return self._program.weights[self._first : self._program.count]

    @property
    def row_weights(self) -> Vector:
        """The multipliers of the polytope."""
        return self._unit * self._program.weights[: self._first]

    @property
    def operations(self) -> int:
        return self._program.operations

    def take_weights(self, other: "Planes") -> None:
        """Begin from the weights of a bundle whose planes in use correspond to these."""
        self.weights[:] = other.weights[other.weights > 0]
        self.count_in_use = other.count_in_use
        self._program.weights[: self._first] = other.row_weights / self._unit

    def add(self, point: Point) -> float:
        """Take in the plane of a call, and give its error."""
        j = self._vacancy()
        centre = self.centre
        s = point.x - centre.x
        error = centre.f - point.f + dot(point.g, s)
        self._last_used[j] = self._solves
        self._terms[j] = abs(point.f) + dot(abs(point.g), abs(point.x) + abs(s))
        self._store(j, point, error)
        if j == 0:
            self._mean_of = np.array([point.call]), np.ones(1)
        return error

    def move_to(self, centre: Point) -> None:
        m = len(self._points)
        rises = self._unit * self._program.products(centre.x - self.centre.x)[self._first :]
        self._errors[:m] += centre.f - self.centre.f - rises
        self.centre = centre
        self.gamma = _FADING * self.gamma

    def lie_above_f(self) -> NDArray[np.intp]:
        """The planes whose errors, as lowered, are negative by more than rounding and noise."""
        m = len(self._points)
        f = self.centre.f
        errors = self._errors[:m] + self._search.cuts.allowance(self._terms[:m] + abs(f), f)
        (above,) = (errors < 0).nonzero()
        if not (above.size and self.gamma):
            return above
        return above[errors[above] + self.gamma * self._distances(above) ** 2 < 0]

    def highest(self, planes: NDArray[np.intp]) -> Point:
        return self._points[planes[self._errors[planes].argmin()]]

    def lower(self, above: NDArray[np.intp]) -> None:
        """Raise gamma to the concavity that these planes show."""
        concavity = -self._errors[above] / self._distances(above) ** 2
        self.gamma = float(np.max(concavity, initial=self.gamma, where=np.isfinite(concavity)))

    def propose(self, t: float, accuracy: float) -> Proposal:
        """The planes may be out by this fraction of the decrease that they predict."""
        program = self._program
        box = self._search.box
        x = self.centre.x
        m = len(self._points)
        is_inexact = self._search.landscape.inexactness > 0
        raised = float(-self._errors[:m].min(initial=0)) if is_inexact else 0.0
        errors = abs(self._errors[:m] + raised)
        if self.gamma:
            errors = np.maximum(errors, self.gamma * self._distances(np.arange(m)) ** 2)
        if self._first:
            program.offsets[: self._first] = self._polytope.slack(x)
        program.offsets[self._first : program.count] = errors / self._unit
        step, _, squared_length = program.solve(
            x, t * self._unit, accuracy, self._search.budget.deadline
        )
        (used,) = self.weights.nonzero()
        self._solves += 1
        self._last_used[used] = self._solves
        self.count_in_use = used.size
        error = dot(self.weights[used], errors[used])
        slope = self._unit * program.weighted_sum()
        if self._first:  # the mean plane is then the Lagrangian's, and lies under f where rows hold
            error += dot(self.row_weights, program.offsets[: self._first])
        trial = box.moved(x, step)
        proximal = squared_length / t
        predicted = error + max(-dot(slope, step), proximal)
        return Proposal(trial, predicted, error, slope, proximal, raised)

    def cuts_off(self, trial: Point, proposal: Proposal) -> bool:
        """Whether the plane of this trial, as lowered, still rules out half of the prediction."""
        s = trial.x - self.centre.x
        rise = dot(trial.g, s)
        distance = norm(s / self._sizes)
        error = max(abs(self.centre.f - trial.f + rise), self.gamma * distance * distance)
        return rise - error > -proposal.predicted / 2

    def mean_plane(self, proposal: Proposal) -> Plane:
        weights = self.weights
        calls, in_mean = self._mean_of
        centre = self.centre
        used = 1 + np.flatnonzero(weights[1:])
        height = centre.f - dot(weights, self._errors[: weights.size])
        height -= float(self.row_weights @ self._polytope.slack(centre.x))
        terms = dot(weights, self._terms[: weights.size])
        terms += float(abs(self.row_weights) @ (abs(self._polytope.normals) @ abs(centre.x)))
        return Plane(
            height - dot(proposal.slope, centre.x),
            proposal.slope,
            np.concatenate([calls, self._calls[used]]),
            np.concatenate([weights[0] * in_mean, weights[used]]),
            mean_multipliers(self.in_use(), weights[weights > 0]),
            self.row_weights,
            terms,
        )

    def in_use(self) -> list[Point]:
        """The calls whose planes have weight."""
        return [self._points[j] for j in np.flatnonzero(self.weights)]

    def _distances(self, planes: NDArray[np.intp]) -> Vector:
        x = self.centre.x
        away = (np.reshape([self._points[j].x for j in planes], (-1, x.size)) - x) / self._sizes
        return np.sqrt(np.einsum("ji,ji->j", away, away))

    def _store(self, j: int, point: Point, error: float) -> None:
        self._points[j : j + 1] = [point]
        self._errors[j] = error
        self._calls[j] = point.call
        self._program.set_plane(self._first + j, point.g / self._unit, error / self._unit)

    def _vacancy(self) -> int:
        """A new place, or that of the plane that has been idle longest, or that of the lightest."""
        if len(self._points) < self._errors.size:
            return len(self._points)
        weights = self.weights
        if not weights.all():
            return int(np.where(weights > 0, math.inf, self._last_used).argmin())
        j = 1 + int(weights[1:].argmin())
        self._merge(j)
        return j

    def _merge(self, j: int) -> None:
        """Plane 0 takes over plane j and its weight, which leaves the mean plane as it is."""
        pair = [0, j]
        total = self.weights[0] + self.weights[j]
        fractions = self.weights[pair] / total
        calls, weights = self._mean_of
        self._mean_of = np.r_[calls, self._calls[j]], np.r_[fractions[0] * weights, fractions[1]]
        a, b = fractions
        one = self._points[0]
        other = self._points[j]
        g = a * one.g + b * other.g
        self._terms[0] = self._terms[pair].max()
        mean = Point(a * one.x + b * other.x, a * one.f + b * other.f, g, norm(g))
        self.mean = Derived(mean, mean, mean_multipliers((one, other), fractions))
        self._store(0, self.mean, dot(fractions, self._errors[pair]))
        self.weights[0] = total
