"""A sample of the jumps of the gradient from one step to the next."""

import numpy as np

from nsbfgs.base.point import Matrix, Vector
from nsbfgs.base.state import stored

#: The steps from rest after which the jumps are typical.
_SETTLING_STEPS = 10


@stored
class Jumps:
    """A gradient that is longer than `length` is folded: its stretches are added with fixed signs.

    That keeps the angles between jumps, and the likeness of neighbouring variables.
    """

    def __init__(self, count: int, length: int) -> None:
        self._gradients = np.zeros((count and count + 1, length))
        self._steps = 0

    @property
    def steps_needed(self) -> int:
        return _SETTLING_STEPS + len(self._gradients)

    def count_step(self) -> bool:
        """Returns whether the gradient of this step is wanted."""
        self._steps += 1
        return _SETTLING_STEPS < self._steps <= self.steps_needed

    def add(self, g: Vector) -> None:
        row = self._gradients[self._steps - _SETTLING_STEPS - 1]
        whole, rest = divmod(g.size, row.size)
        signs = np.copysign(1.0, np.sin(np.arange(whole) ** 2.0))  # as good as random
        np.einsum("i,ij", signs, g[: g.size - rest].reshape(whole, -1), out=row)
        row[:rest] += g[g.size - rest :]

    def take(self) -> Matrix:
        """The jumps as rows. This frees the sample."""
        gradients = self._gradients[: max(self._steps - _SETTLING_STEPS, 0)]
        self._gradients = np.zeros((0, 0))
        return np.diff(gradients, axis=0)
