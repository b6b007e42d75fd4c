"""The terms that are added to f. Each gives its value, and the w of its gradient J'w."""

from typing import NamedTuple, TypeAlias

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.base.state import stored
from nsbfgs.constraints.system import System, over_rows


@stored
class AugmentedLagrangian(NamedTuple):
    """The sum of (rho excess(c + v / rho)^2 - v^2 / rho) / 2, for multipliers v. It adds no kink.

    At its minimum, w holds the next multipliers (Rockafellar, 1973).
    """

    multipliers: Vector
    rho: Vector

    def at(self, system: System, values: Vector) -> tuple[float, Vector]:
        multipliers, rho = self
        weights = rho * system.excess(values + multipliers / rho)
        return over_rows((weights - multipliers) / rho, weights + multipliers) / 2, weights


@stored
class ExactPenalty(NamedTuple):
    """The weighted sum of the violations. Once the weights pass the multipliers, it is exact."""

    weights: Vector

    def at(self, system: System, values: Vector) -> tuple[float, Vector]:
        excess = system.excess(values)
        return over_rows(self.weights, abs(excess)), self.weights * np.sign(excess)


Penalty: TypeAlias = AugmentedLagrangian | ExactPenalty
