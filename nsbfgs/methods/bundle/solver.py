"""The options of the method `bundle`."""

from dataclasses import dataclass

import numpy as np

from nsbfgs.base.box import Box
from nsbfgs.base.memory import require_memory
from nsbfgs.base.point import Steps
from nsbfgs.checks.inexact import check_refutation
from nsbfgs.checks.units import check_first_units, check_slope_units
from nsbfgs.constraints.preparation import Approach
from nsbfgs.descent.descent import Descent, Start
from nsbfgs.engine.search import Search
from nsbfgs.methods.bundle.descent import BundleDescent
from nsbfgs.methods.solver import ProvingSolver
from nsbfgs.phases.phases import Plan


@dataclass(frozen=True, kw_only=True)
class Bundle(ProvingSolver):
    """The proximal bundle method, for the fewest calls on a convex f or a maximum of many pieces.

    It keeps a cutting plane from each call, and steps to the minimum of the highest one, near x.
    A step costs O(m n + m^2) or more with m planes. It keeps up to 2n + 20 of them, in about 200 MB
    at most, but at least 10. It is slow if more pieces than that meet, or f is far from convex.

    References
    ----------
    Kiwiel (1990), doi:10.1007/BF01585731.

    Examples
    --------
    >>> solver = nsbfgs.Bundle()
    >>> solver.minimize(lambda x: (abs(x - 1).sum(), np.sign(x - 1)), [3, 0], jac=True).x.round(6)
    array([1., 1.])
    """

    name = "bundle"
    _approach = Approach.BUNDLE

    def _check_problem(self, box: Box) -> None:
        super()._check_problem(box)
        if self.precondition is not None:
            rows = int(np.isfinite(box.lower).sum() + np.isfinite(box.upper).sum())
            subject = "bundle, for which each bound is a row once there is a precondition,"
            require_memory(rows * (rows + box.size), subject, "use 'auto'")

    def _descent(self, search: Search, start: Start) -> Descent:
        return BundleDescent(search, start)

    def _plan(self) -> Plan:
        plan = super()._plan()
        return plan._replace(
            racers=(plan.racers[0]._replace(proves=True),),
            check_start=_check_start,
            check_concavity=check_refutation,
        )


def _check_start(search: Search) -> Steps[bool]:
    """The program squares the slopes, and so loses the variables whose slopes are slight."""
    return (yield from check_slope_units(search)) or (yield from check_first_units(search))
