"""What passes between a method and the run loop.

An iteration is a generator. It yields a vector inside the box and is sent the `Point` there. It
never changes a vector that it has yielded or been sent, so nothing needs a defensive copy.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from nsbfgs._native import core
from nsbfgs.base.state import stored

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]

NO_GRADIENT: Vector = np.empty(0)
EPSILON = float(np.finfo(float).eps)


@stored
class Point:
    """An evaluation. A method sees f = +inf wherever f or g is not finite."""

    __slots__ = "call", "f", "g", "g_norm", "x"
    _is_constant = True  # so a saved state need not copy its vectors
    #: Under a penalty, g is the gradient of f + multipliers'c for the constraints c.
    multipliers: Vector | float = 0.0

    def __init__(
        self, x: Vector, f: float, g: Vector = NO_GRADIENT, g_norm: float = 0.0, call: int = -1
    ) -> None:
        self.x = x
        self.f = f
        self.g = g
        self.g_norm = g_norm
        #: Which call of the objective gave it, counting from 0.
        self.call = call

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f) and self.g_norm < math.inf

    @property
    def has_gradient(self) -> bool:
        return self.g.size > 0 and self.g_norm < math.inf


@stored
class Derived(Point):
    """A point of another function than f, with the call of f that it comes from."""

    __slots__ = "multipliers", "source"

    def __init__(self, point: Point, source: Point, multipliers: Vector | float) -> None:
        super().__init__(point.x, point.f, point.g, point.g_norm, point.call)
        self.source = source
        self.multipliers = multipliers


@dataclass(slots=True, eq=False)
class ValueOnly:
    """Yielded in place of x by a method that has no use for the gradient there."""

    x: Vector


@dataclass(slots=True, eq=False)
class IfLower:
    """Yielded in place of x when differences need be taken only if f there is at most `f`."""

    x: Vector
    f: float


T = TypeVar("T")
Request: TypeAlias = Vector | ValueOnly | IfLower
Steps: TypeAlias = Generator[Request, Point, T]


def relay(steps: Steps[T], answer: Callable[[Request], Steps[Point]]) -> Steps[T]:
    """Stand between these steps and the run loop, and answer each request by further steps."""
    try:
        request = next(steps)
        while True:
            request = steps.send((yield from answer(request)))
    except StopIteration as stop:
        return stop.value
    finally:
        steps.close()


def run_to_end(steps: Steps[T], function: Callable[[Vector], Point]) -> T:
    """Answer at once, from a function that is not the user's objective."""
    try:
        request = next(steps)
        while True:
            request = steps.send(function(x_of(request)))
    except StopIteration as stop:
        return stop.value


def moved_request(request: Request, x: Vector, excess: float) -> Request:
    """The same request at this x, for a function that is lower by `excess`."""
    if isinstance(request, IfLower):
        return IfLower(x, request.f - excess)
    return ValueOnly(x) if isinstance(request, ValueOnly) else x


def x_of(request: Request) -> Vector:
    return request if isinstance(request, np.ndarray) else request.x


#: Unlike the BLAS, these give the same bits however many threads the process has. The Euclidean
#: norm is free of overflow and underflow.
dot = core.dot_vectors
norm = core.vector_norm
