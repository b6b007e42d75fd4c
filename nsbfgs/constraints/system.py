"""lower <= c(x) <= upper, and whether that holds: row by row, at x, in the user's units.

A row is judged against its *terms*, |J| |x| + |limit|. They set its rounding, and follow its unit.
"""

import math
from typing import Any

import numpy as np

from nsbfgs.base.point import EPSILON, Matrix, Vector, dot
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.state import stored
from nsbfgs.constraints.functions import HUGE, Functions, Probing
from nsbfgs.constraints.jacobian import Jacobian
from nsbfgs.constraints.precision import ROUNDINGS, Precision
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.search import Search

#: A row may be off by this fraction of its terms, which is too little for f to profit from.
_ALLOWED = 1e-10
#: If no step can do better, as when limits were typed to a few decimals, by this fraction.
_CONCEDED = 1e-6
#: Neither may be more than this in the row's own units, unless its precision forbids that.
_USUAL_CTOL = 1e-6
#: A variable counts in the terms as at least this fraction of its size.
_LEAST_SIZE = 1e-3
#: A row that is off by this fraction of its last known terms needs no new Jacobian to fail.
_PLAINLY_OFF = 1e-4
#: A checkpoint knows the constraints by their values this fraction of the sizes from the start.
_BESIDE = 1e-3
#: They may differ from today's by this fraction; or if they are random,
#: by this many times the difference of two calls.
_SAME_VALUES = 1e-5
_SPREADS = 100


def over_rows(weights: Vector, values: Vector) -> float:
    """The weighted sum. A maximum of pieces may have no rows at all."""
    return dot(weights, values) if values.size else 0.0


@stored
class System:
    def __init__(self, functions: Functions, search: Search, ctol: float | None) -> None:
        self.functions = functions
        self.box = search.box
        self.budget = search.budget
        self.landscape = search.landscape
        self.ctol = ctol
        self._lower = lower = functions.lower
        self._upper = upper = functions.upper
        above = np.flatnonzero(upper < math.inf)
        below = np.flatnonzero((-math.inf < lower) & (lower < upper))
        #: A row has a *side* for each finite limit, sign c <= sign limit. An equation has just one.
        self.side_rows = np.concatenate([above, below])
        self._signs = np.concatenate([np.ones(above.size), -np.ones(below.size)])
        self.precision = Precision(functions)
        #: By how much each row has been let off.
        self.conceded = np.zeros(lower.size)
        self._known_terms = np.full(lower.size, math.inf)
        #: Whether forward differences have proved too rough.
        self.is_central = False

    def values(self, x: Vector) -> Vector:
        values = self.functions.values(x)
        self.precision.observe(x, values)
        return values

    def jacobian(self, x: Vector) -> Jacobian:
        return self.functions.jacobian(x, self.probing(x))

    def probing(self, x: Vector) -> Probing:
        landscape = self.landscape
        precisions = self.precision.of_blocks()
        return Probing(landscape.sizes(x), precisions, self.is_central, landscape.kinked)

    def sizes(self, x: Vector) -> Vector:
        """The landscape's, but never 0, which is that of a variable fixed at 0."""
        sizes = self.landscape.sizes(x)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def excess(self, values: Vector) -> Vector:
        """By how much each row lies above its upper limit, or, negative, below its lower."""
        return values - np.minimum(np.maximum(values, self._lower), self._upper)

    def to_limits(self, values: Vector) -> Vector:
        """How far each row is from its nearer limit."""
        return np.minimum(abs(values - self._lower), abs(values - self._upper))

    def maxcv(self, values: Vector) -> float:
        """Infinite where a constraint is not defined."""
        worst = float(abs(self.excess(values)).max(initial=0))
        return worst if worst < HUGE / 2 else math.inf

    def worst(self, values: Vector) -> str:
        excess = np.nan_to_num(abs(self.excess(values)), nan=math.inf)
        row = int(excess.argmax())
        return f"{self.functions.name_of(row)}, which is violated by {excess[row]:.3g}"

    def breaks_inequality(self, values: Vector) -> bool:
        """By however little."""
        return bool(self.excess(values)[self._lower < self._upper].any())

    def holds(self, x: Vector, values: Vector, fraction: float = 1.0) -> bool:
        """Whether no row is off by more than this fraction of what is allowed, beyond chance."""
        excess = abs(self.excess(values)) - self.conceded
        is_off = ~(excess <= 0)
        if not is_off.any():
            return True
        if not (excess <= np.maximum(_PLAINLY_OFF * self._known_terms, _USUAL_CTOL)).all():
            return False
        return bool((excess <= self.allowed(self.terms(x, values, is_off), fraction)).all())

    def concede(self, x: Vector, values: Vector) -> bool:
        """No step can lower the violation at x. Let it pass from now on, if it is slight."""
        excess = abs(self.excess(values))
        terms = self.terms(x, values)
        usual = np.minimum(_CONCEDED * terms, _USUAL_CTOL) + self.chance(terms)
        is_slight = bool((excess <= (usual if self.ctol is None else self.ctol)).all())
        if is_slight:
            self.conceded = np.maximum(self.conceded, excess)
        return is_slight

    def terms(self, x: Vector, values: Vector, wanted: Any = None) -> Vector:
        """At x for the rows that are wanted. Others may keep their last known terms."""
        sizes = np.maximum(abs(x), _LEAST_SIZE * self.landscape.least_sizes())
        terms = self.jacobian(x).terms(sizes, wanted) + abs(values - self.excess(values))
        self._known_terms = np.where(np.isnan(terms), self._known_terms, terms)
        return self._known_terms

    def allowed(self, terms: Vector, fraction: float = 1.0) -> Vector:
        allowed = fraction * np.minimum(_ALLOWED * terms, _USUAL_CTOL) + self.chance(terms)
        allowed = np.maximum(np.minimum(allowed, _USUAL_CTOL), ROUNDINGS * EPSILON * terms)
        return allowed if self.ctol is None else np.minimum(allowed, self.ctol)

    def leeway(self) -> Vector:
        """How far each row may be off and still hold, by its last known terms."""
        return np.nan_to_num(self.allowed(self._known_terms), posinf=0) + self.conceded

    def chance(self, terms: Vector) -> Vector:
        return self.precision.chance(terms)

    def measure_noise(self, x: Vector, wanted: Any) -> None:
        self.precision.measure(x, self.landscape, self.box, wanted)

    def slope_errors(self, x: Vector, values: Vector, terms: Vector) -> Matrix:
        """How far each entry of the Jacobian may be off, if it comes from a difference."""
        functions = self.functions
        probing = self.probing(x)
        errors = np.zeros((values.size, x.size))
        chance = self.chance(terms + abs(values))
        for k, rows in enumerate(functions.rows):
            if functions.blocks[k].jac is None:
                steps, _ = functions.steps_of(k, x, probing)
                errors[rows] = np.outer(chance[rows], np.where(steps > 0, 1 / steps, 0))
        return errors

    def linearized(self, values: Vector, jacobian: Matrix) -> Polytope:
        """What the sides ask of a step."""
        rows = self.side_rows
        signs = self._signs
        limits = np.where(signs > 0, self._upper[rows], self._lower[rows])
        is_equation = (self._lower == self._upper)[rows]
        return Polytope(
            signs[:, None] * jacobian[rows], signs * (limits - values[rows]), is_equation
        )

    def by_row(self, of_sides: Vector) -> Vector:
        """The multiplier of each row, from those of the sides."""
        return np.bincount(self.side_rows, self._signs * of_sides, self._lower.size).astype(float)

    def signature(self, x: Vector) -> tuple[Vector, Vector]:
        """The limits and the values near x, and by how much each may differ in another run."""
        functions = self.functions
        fresh = Landscape(x, self.box, 0)
        x = self.box.reflect(x, fresh.random_step(fresh.sizes(x), _BESIDE))
        values = functions.values_anew(x)
        again = functions.values_anew(x)
        allowed = _SAME_VALUES * abs(values) + _SPREADS * abs(values - again)
        numbers = np.nan_to_num([self._lower, self._upper, values], posinf=HUGE, neginf=-HUGE)
        return numbers.ravel(), np.concatenate([np.zeros(2 * values.size), np.nan_to_num(allowed)])
