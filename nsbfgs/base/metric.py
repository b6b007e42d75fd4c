"""A change of variables x = W z, in which a method takes its steps."""

from abc import ABC, abstractmethod

import numpy as np

from nsbfgs.base.point import Matrix, Vector


class Metric(ABC):
    """Both maps take a vector, or a matrix with one in each row."""

    #: The lengths of x and of z.
    shape: tuple[int, int]

    @property
    def suits_clipping(self) -> bool:
        """Whether a bound on one variable has little to do with those far from it."""
        return False

    @abstractmethod
    def pull(self, g: Vector) -> Vector:
        """W'g, the gradient with respect to z."""

    @abstractmethod
    def push(self, z: Vector) -> Vector:
        """W z, the move of x."""

    def rows(self, indices: np.ndarray[tuple[int, ...], np.dtype[np.int64]]) -> Matrix:
        """These rows of W W'."""
        units = np.zeros((len(indices), self.shape[0]))
        units[np.arange(len(indices)), indices] = 1
        return self.push(self.pull(units))
