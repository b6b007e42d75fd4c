"""The options of the method `momentum`, and its table."""

from dataclasses import dataclass

from nsbfgs.checks.gradient import check_given_gradient
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.methods.momentum.descent import MomentumDescent
from nsbfgs.methods.solver import ProvingSolver
from nsbfgs.schedule import probes
from nsbfgs.schedule.schedule import Again, Row, Schedule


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
        return MomentumDescent(search, start, self._rule(search.box.size))

    def _table(self, n: int) -> list[Row]:
        """With no line search, nothing else would show bad units or a wrong gradient."""
        units = probes.FIRST_UNITS._replace(applies=probes.is_unscaled_start)
        gradient = Row(
            "early gradient",
            lambda run: check_given_gradient(run.search),
            _doubts_gradient,
            Again.NEVER,
        )
        table = [units if row is probes.FIRST_UNITS else row for row in super()._table(n)]
        again = probes.LAST_UNITS._replace(name="units again", applies=_has_scaling, due=0)
        return [*table, gradient, again]


def _has_scaling(schedule: Schedule) -> bool:
    """Sizes that were found far from the minimum may no longer hold."""
    return schedule.search.landscape.scaling is not None and probes.LAST_UNITS.applies(schedule)


def _doubts_gradient(schedule: Schedule) -> bool:
    return schedule.search.exact_gradient and not schedule.search.cuts.may_be_convex
