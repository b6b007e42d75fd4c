"""The options of the method `momentum`."""

from dataclasses import dataclass

from nsbfgs.checks.units import find_units
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.methods.momentum.descent import MomentumDescent
from nsbfgs.methods.solver import ProvingSolver
from nsbfgs.phases.phases import Plan


@dataclass(frozen=True, kw_only=True)
class Momentum(ProvingSolver):
    """Momentum with no line search, for large problems with many kinks in any direction.

    Its iterates may go uphill, so that their gradients average across the kinks. It finds its own
    step size, anneals it in cycles, and ends when a cycle gains nothing. A step costs O(n), or
    more if the kinks are so ill-conditioned that it learns a preconditioner. On a smooth f,
    `LBFGSBNS` is far better.

    References
    ----------
    Ma and Yarats (2019), arXiv:1810.06801, for the step.
    Polyak and Juditsky (1992), doi:10.1137/0330046, for the means.

    Examples
    --------
    >>> solver = nsbfgs.Momentum()
    >>> solver.minimize(lambda x: (abs(x - 1).sum(), np.sign(x - 1)), [3, 0], jac=True).x.round(6)
    array([1., 1.])
    """

    name = "momentum"

    def _descent(self, search: Search, start: Start) -> Descent:
        return MomentumDescent(search, start)

    def _plan(self) -> Plan:
        """With no line search, nothing else would show bad units."""
        return super()._plan()._replace(check_start=find_units)
