"""Keeps the calls of f where they belong, by moving each point that a descent asks for.

The linear constraints hold to their rounding. Their inequalities hold strictly if the user wants
them kept, and all the inequalities do once f has proved to be undefined beyond one of them.
"""

import math
from itertools import product

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.point import EPSILON, Point, Vector, dot
from nsbfgs.base.polytope import Polytope
from nsbfgs.base.state import stored
from nsbfgs.constraints.functions import Functions
from nsbfgs.constraints.projection import INSIDE, project
from nsbfgs.constraints.system import System

#: A point that must be strictly inside is so by this many roundings of x.
_ROUNDINGS = 16
#: Where there is no room for a margin, these fractions of it are tried.
_NARROWER = 1.0, 1e-3
#: Without a gradient at the new point, a rise of this many times |f| is taken to be explained.
_STEEP_RISE = 10
#: Each costs a call.
_MOST_FALSE_ALARMS = 3


@stored
class Domain:
    def __init__(self, linear: System, system: System, polytope: Polytope) -> None:
        self._linear = linear
        self._system = system
        self._polytope = polytope
        #: Those whose inequalities must hold strictly. If the first cannot, the next still must.
        self._strict = [linear] if self.is_kept else []
        self._false_alarms = 0
        #: False once a penalty stands for the linear constraints.
        self.holds_rows = True

    @property
    def constants(self) -> tuple[Functions, Polytope]:
        """What follows from the problem, and so is left out of a checkpoint."""
        return self._linear.functions, self._polytope

    @property
    def is_kept(self) -> bool:
        """Whether the user wants linear constraints to hold at every call."""
        return any(block.keep_feasible for block in self._linear.functions.blocks)

    def on_linear_rows(self, x: Vector) -> Vector:
        linear = self._linear
        is_off = self.holds_rows and not linear.holds(x, linear.values(x), INSIDE)
        projected = project(linear, x) if is_off else None
        return x if projected is None else projected

    def admitted(self, x: Vector) -> Vector:
        x = self.on_linear_rows(x)
        strict = self._strict[0] if self._strict else None
        if strict is not None and strict.breaks_inequality(strict.values(x)):
            x = self._inside(x, _ROUNDINGS * strict.precision.of_blocks().max(initial=EPSILON))
        return x

    def base_for_differences(self, x: Vector) -> Vector:
        """A point beside x, with room for a step in any variable."""
        return self._inside(x, math.sqrt(self._system.landscape.precision)) if self._strict else x

    def _inside(self, x: Vector, margin: float) -> Vector:
        reach = margin * self._system.landscape.sizes(x)
        tries = product(self._strict, _NARROWER)
        found = (project(strict, x, fraction * reach) for strict, fraction in tries)
        return next((each for each in found if each is not None), x)

    def box_around(self, x: Vector) -> Box:
        """A variable that the rows leave no room on either side must break them to be probed."""
        box = self._system.box
        if not (self._strict and self.holds_rows):
            return box
        down, up = self._polytope.room(x)
        lower = box.project(x - down / 2)
        upper = box.project(x + up / 2)
        return Box(np.where(lower < upper, [lower, upper], [box.lower, box.upper]).T, x.size)

    def suspects(self, point: Point, known: Point) -> bool:
        """Whether this call is a first sign that f is undefined beyond a constraint."""
        system = self._system
        if system in self._strict or self._false_alarms >= _MOST_FALSE_ALARMS:
            return False
        if self._is_undefined(point, known):
            return system.breaks_inequality(system.values(point.x))
        return self._has_tried_edge(point)

    def stay_inside(self) -> None:
        self._strict.insert(0, self._system)

    def confirms(self, suspect: Point, inside: Point, known: Point) -> bool:
        """By a call just inside. If f is no better there, the constraint was not the cause."""
        is_better = inside.f < suspect.f or self._has_tried_edge(suspect)
        is_cause = is_better and not self._is_undefined(inside, known)
        if not is_cause:
            self._strict.remove(self._system)
            self._false_alarms += inside is not suspect  # or else no way in was found
        return is_cause

    def _is_undefined(self, point: Point, known: Point) -> bool:
        """f may be NaN there, or a large number: level, or a jump from a known point."""
        if point.f == math.inf or (point.has_gradient and not point.g.any()):
            return True
        if not known.has_gradient:
            return False
        s = abs(point.x - known.x)
        arriving = dot(abs(point.g), s) if point.has_gradient else _STEEP_RISE * abs(known.f)
        explained = dot(abs(known.g), s) + arriving
        return point.f - known.f > self._system.landscape.least_jump(known.f, explained)

    def _has_tried_edge(self, point: Point) -> bool:
        """A difference across such a jump gives a slope that would undo f within its step."""
        if not point.has_gradient or point.call >= 0:
            return False
        landscape = self._system.landscape
        change = math.sqrt(landscape.precision) * dot(abs(point.g), landscape.sizes(point.x))
        return change > max(abs(point.f), landscape.scale_of(point.f)) > 0
