"""A package for each family of methods, and the table of their names."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from nsbfgs.base.validation import brief, unknown_name
from nsbfgs.methods.auto import Auto
from nsbfgs.methods.bundle.solver import Bundle
from nsbfgs.methods.dense.bfgs import BFGS
from nsbfgs.methods.dense.hanso import HANSO
from nsbfgs.methods.dense.linesearch_free import LinesearchFreeBFGS
from nsbfgs.methods.dense.shor import ShorR
from nsbfgs.methods.dense.sr1 import SR1
from nsbfgs.methods.dense.sr1_trust_region import SR1TrustRegion
from nsbfgs.methods.gradient_sampling import GradientSampling
from nsbfgs.methods.limited.lbfgsbns import LBFGSBNS
from nsbfgs.methods.limited.lmbm import LMBM
from nsbfgs.methods.limited.scipy_lbfgsb import SciPyLBFGSB
from nsbfgs.methods.momentum.solver import Momentum
from nsbfgs.methods.nsqn import NSQN
from nsbfgs.methods.solver import Solver

__all__ = ["METHODS", "SciPyLBFGSB", "configured"]

METHODS: dict[str, Callable[[], Solver]] = {
    Auto.name: Auto,
    LBFGSBNS.name: LBFGSBNS,
    "l-bfgs-b": SciPyLBFGSB,
    "l-bfgs-b-ns-thesis": LBFGSBNS.thesis,
    BFGS.name: BFGS,
    Bundle.name: Bundle,
    GradientSampling.name: GradientSampling,
    HANSO.name: HANSO,
    LMBM.name: LMBM,
    Momentum.name: Momentum,
    NSQN.name: NSQN,
    SR1.name: SR1,
    SR1TrustRegion.name: SR1TrustRegion,
    ShorR.name: ShorR,
    LinesearchFreeBFGS.name: LinesearchFreeBFGS,
}


def configured(
    method: Solver | str | None, options: Mapping[str, Any] | None, tol: float | None = None
) -> Solver:
    """The solver that the arguments of `minimize` describe."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dictionary, not {brief(options)}")
    return _named(method)._with_options({"tol": tol, **(options or {})})


def _named(method: Solver | str | None) -> Solver:
    if isinstance(method, Solver):
        return method
    if method is None:
        return _with_defaults(Auto)
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name or a solver such as LBFGSBNS(), not {brief(method)}"
        )
    if method.lower() not in METHODS:
        raise unknown_name("method", method, METHODS)
    return _with_defaults(METHODS[method.lower()])


@cache
def _with_defaults(make: Callable[[], Solver]) -> Solver:
    return make()
