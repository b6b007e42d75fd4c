"""Minimize large nonsmooth functions under bounds, with SciPy's interface.

The names here, and those that `problems`, `separation` and `experiments` list, are the public ones.
"""

from nsbfgs import _moved, experiments, problems, separation  # noqa: F401
from nsbfgs._native import VERSION as __version__
from nsbfgs.base.result import Certificate, Cut, Reason, Result, Stage
from nsbfgs.engine.run import Run
from nsbfgs.experiments import compare
from nsbfgs.interface.check_gradient import GradientCheck, check_gradient
from nsbfgs.interface.many import minimize_many
from nsbfgs.interface.minimize import fmin_l_bfgs_b, minimize
from nsbfgs.interface.minimize_max import minimize_max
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
from nsbfgs.methods.momentum.solver import Momentum
from nsbfgs.methods.nsqn import NSQN
from nsbfgs.methods.solver import Solver

__all__ = [
    "BFGS",
    "HANSO",
    "LBFGSBNS",
    "LMBM",
    "NSQN",
    "SR1",
    "Auto",
    "Bundle",
    "Certificate",
    "Cut",
    "GradientCheck",
    "GradientSampling",
    "LinesearchFreeBFGS",
    "Momentum",
    "Reason",
    "Result",
    "Run",
    "SR1TrustRegion",
    "ShorR",
    "Solver",
    "Stage",
    "__version__",
    "check_gradient",
    "compare",
    "experiments",
    "fmin_l_bfgs_b",
    "minimize",
    "minimize_many",
    "minimize_max",
    "problems",
    "separation",
]
