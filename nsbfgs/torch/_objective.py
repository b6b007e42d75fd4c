"""A loss, as f and its gradient at x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from nsbfgs.base.point import Vector
from nsbfgs.base.validation import brief
from nsbfgs.torch._variables import Variables, as_array


class Objective:
    """An entry whose gradient has always been exactly zero is held at its start.

    PyTorch's own optimizers never move one, and models count on that: a padding row, a masked
    weight, the signs of an orthogonal layer. But it may also lie on a ridge, so when the solver
    tries a new value for it, that is evaluated once, to see whether a slope appears.
    """

    def __init__(
        self, loss: Callable[..., Any], variables: Variables, start: Vector, l1: Any
    ) -> None:
        self._loss = loss
        self.variables = variables
        self.start = self._tried = start
        is_drawn_to_zero = l1 is not None and np.shape(l1) in ((), start.shape) and start * l1 != 0
        self.is_held = np.ones(start.size, bool) & np.logical_not(is_drawn_to_zero)
        #: The entries of the parameters that have had a part in the loss. Others need no trial.
        self._is_used = np.zeros(start.size, bool)

    def __call__(self, x: Vector, *args: Any) -> tuple[Any, Vector]:
        if not self.is_held.any():
            return self._evaluate(x, args)
        is_on_trial = self.is_held & self._is_used
        is_new = (x != self._tried)[is_on_trial].any()
        written = np.where(self.is_held & ~(is_on_trial & is_new), self.start, x)
        self._tried = x
        while True:
            f, g = self._evaluate(written, args)
            self.is_held &= ~(abs(g) > 0)
            wanted = np.where(self.is_held, self.start, x)
            if np.array_equal(written, wanted):
                return f, g
            written = wanted

    def _evaluate(self, x: Vector, args: tuple[Any, ...]) -> tuple[Any, Vector]:
        variables = self.variables
        variables.write(x)
        with torch.enable_grad():
            value, derivatives = variables.accumulated(lambda: self._loss(*args))
        has_called_backward = any(each is not None for each in derivatives)
        if has_called_backward and isinstance(value, float):
            value = torch.tensor(value, dtype=torch.float64)
        if not (isinstance(value, torch.Tensor) and value.numel() == 1):
            raise ValueError(f"loss must return a tensor of one number, not {brief(value)}")
        if value.is_complex():
            raise ValueError("loss must be real, not complex")
        is_first = not self._is_used.any()
        if not has_called_backward:
            derivatives = self._derivatives(value, is_first)
        for derivative, part in zip(derivatives, variables.parts, strict=True):
            if derivative is not None and part.stop > part.start and not self._is_used[part.start]:
                self._is_used[part] = True
        if value.isfinite() and not self._is_used.any():
            raise ValueError("loss does not depend on any of the parameters, or is detached")
        return as_array(value).reshape(())[()], variables.flattened(derivatives)

    def _derivatives(self, value: torch.Tensor, is_first: bool) -> Any:
        if is_first:
            self.variables.inspect(value)
        try:
            return self.variables.derivatives(value)
        except RuntimeError as error:
            if "a second time" not in str(error):
                raise
            raise ValueError("loss must compute its value anew from the parameters") from error
