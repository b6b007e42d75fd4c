"""Test a gradient in a way that a kink does not fool."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsbfgs.base import validation
from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, Steps, T, Vector, norm
from nsbfgs.checks.gradient import gradient_error
from nsbfgs.checks.noise import noise_along
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.objective import as_tuple, split_pair

_TRIALS = 6


@dataclass(frozen=True)
class GradientCheck:
    """What `check_gradient` found. It is true when the gradient is correct.

    Attributes
    ----------
    verdict : str
        "correct", "kink" (correct, and f has a kink at x), "wrong" or "undecided".
    message : str
        The same in a sentence.
    error : float
        The relative error of a wrong gradient.
    index : int or None
        A variable at fault, if one stands out.
    """

    verdict: str
    message: str
    error: float = 0.0
    index: int | None = None

    def __bool__(self) -> bool:
        return self.verdict in ("correct", "kink")

    def __str__(self) -> str:
        return self.message


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    jac: bool | Callable[..., Any] = True,
    bounds: Any = None,
    seed: int = 0,
) -> GradientCheck:
    """Compare a gradient with secants of f near x, in a way that kinks and noise do not fool.

    It takes some tens of calls, whatever the number of variables.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives (f, gradient), or f alone if `jac` is a function.
    x : array_like
        The point near which to test.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    jac : True or callable, default True
        As for `minimize`.
    bounds : sequence of pairs, optional
        Every call stays within them.
    seed : int, default 0
        Seeds the directions of the secants.

    Returns
    -------
    GradientCheck

    References
    ----------
    Moré and Wild (2011), doi:10.1137/100786125, for the estimate of the noise.

    Examples
    --------
    >>> check = nsbfgs.check_gradient(lambda x: (x @ x, x * [2, 1, 2]), [1, 2, 3])
    >>> check.verdict, check.index
    ('wrong', 1)
    """
    jac = validation.objective(fun, jac)
    args = as_tuple(args)
    if not (jac is True or callable(jac)):
        raise ValueError(f"jac must be True or a callable, not {validation.brief(jac)}")
    x = validation.finite_vector("x", x)
    box = Box(bounds, x.size)
    x = box.project(x)
    landscape = Landscape(x, box, validation.count(0)("seed", seed))
    size = landscape.sizes(x)

    def evaluate(at: Vector) -> Point:
        returned = fun(at.copy(), *args)
        f, g = split_pair(returned) if jac is True else (returned, jac(at.copy(), *args))
        f = validation.real_array("f", f).item()
        g = validation.real_array("the gradient", g).ravel()
        if g.shape != at.shape:
            raise ValueError(f"the gradient has shape {g.shape}, but x has {at.shape}")
        if not landscape.precision_known:
            landscape.note_value(f)
        return Point(at, f if math.isfinite(f) and np.isfinite(g).all() else math.inf, g)

    def drive(steps: Steps[T]) -> T:
        try:
            request: Any = next(steps)
            while True:
                request = steps.send(evaluate(request))
        except StopIteration as stop:
            return stop.value

    noise: float | None = None

    def error_along(centre: Point, direction: Vector) -> float | None:
        nonlocal noise
        error = drive(
            gradient_error(centre, direction, box, max(noise or 0.0, landscape.noise_at(centre.f)))
        )
        if error and noise is None:  # before the gradient is blamed, see whether noise is at fault
            noise = drive(noise_along(centre, direction, box))
            return error_along(centre, direction)
        return error

    agreed = 0
    for _ in range(_TRIALS):
        direction = landscape.random_step(size)
        centre = evaluate(box.reflect(x, landscape.random_step(size, 1e-3)))
        error = error_along(centre, direction) if centre.f < math.inf else None
        if error:
            index = _culprit(centre, direction, error_along)
            where = "" if index is None else f"; look at component {index}"
            message = f"The gradient is wrong, by about {error:.1%} of a typical slope{where}."
            return GradientCheck("wrong", message, error, index)
        agreed += error is not None
    if agreed == 0:
        return GradientCheck("undecided", "f is too noisy, flat or undefined near x to tell.")

    # Where f is smooth, the change of g shrinks with the distance.
    jumps = [
        norm(evaluate(box.project(x + step)).g - evaluate(box.project(x - step)).g)
        for step in (1e-5 * direction, 1e-7 * direction)
    ]
    if jumps[1] > max(jumps[0] / 4, 1e-6 * norm(centre.g)):
        return GradientCheck("kink", "The gradient is correct, and f has a kink at x.")
    return GradientCheck("correct", "The gradient is correct.")


def _culprit(
    centre: Point, direction: Vector, error_along: Callable[[Point, Vector], float | None]
) -> int | None:
    """Bisect the variables, keeping a half in which the gradient is still wrong."""
    suspects = np.arange(direction.size)
    while suspects.size > 1:
        for half in np.array_split(suspects, 2):
            part = np.zeros(direction.size)
            part[half] = direction[half]
            if error_along(centre, part):
                suspects = half
                break
        else:
            return None
    return int(suspects[0])
