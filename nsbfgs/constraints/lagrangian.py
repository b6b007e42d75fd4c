"""The smooth function whose gradient vanishes at a minimum, and a test of whether it is smooth."""

import math
from typing import NamedTuple

import numpy as np

from nsbfgs.base.point import Matrix, Point, Request, Steps, Vector, dot, norm, relay
from nsbfgs.checks.kinks import find_kink
from nsbfgs.constraints.search import ConstrainedSearch, Evaluation
from nsbfgs.constraints.system import over_rows
from nsbfgs.engine.pieces import Pieces
from nsbfgs.phases.subproblem import nested_search

_BISECTIONS = 8


class Lagrangian(NamedTuple):
    """weights'pieces + l1_slope'x + multipliers'(c - its limits).

    It lies under f wherever the constraints hold.
    """

    multipliers: Vector
    weights: Vector = np.ones(1)
    l1_slope: Vector | float = 0.0

    def gradient(self, pieces: Pieces, jacobian: Matrix) -> Vector:
        return self.weights @ pieces.slopes + self.l1_slope + self.multipliers @ jacobian

    def at(
        self, search: ConstrainedSearch, point: Evaluation, pieces: Pieces | None = None
    ) -> Point:
        """`pieces` are needed unless the point is one of the latest calls."""
        if point.f == math.inf:
            return Point(point.x, math.inf)
        functions = search.system.functions
        values, slopes = pieces or search.pieces_at(point)
        limits = np.where(self.multipliers > 0, functions.upper, functions.lower)
        f = dot(self.weights, values) + float(np.sum(self.l1_slope * point.x))
        f += over_rows(self.multipliers, np.where(self.multipliers == 0, 0, point.values - limits))
        if not point.has_gradient:
            return Point(point.x, f)
        g = self.weights @ slopes + self.l1_slope
        g += search.system.jacobian(point.x).gradient(self.multipliers)
        return Point(point.x, f, g, norm(g), point.call)

    def has_kink(self, search: ConstrainedSearch, one: Point, other: Point) -> Steps[bool]:
        """Between two of its points."""

        def answer(request: Request) -> Steps[Point]:
            point = self.at(search, (yield from search.evaluate(request)))
            return point if point.is_finite else Point(point.x, math.inf)

        view = nested_search(search, search.x0, search.box, search.landscape)
        view.best = other
        return (yield from relay(find_kink(view, one, other, _BISECTIONS), answer))
