"""Modules that stored pickles name, and where their classes are now."""

import sys

from nsbfgs.base import operators, result
from nsbfgs.methods.dense import bfgs, hanso, linesearch_free, shor, sr1, sr1_trust_region
from nsbfgs.methods.limited import lbfgsbns, lmbm, scipy_lbfgsb

_FROM_ENGINE = operators, result
_FROM_METHODS = (
    *(bfgs, hanso, linesearch_free, shor, sr1, sr1_trust_region),
    *(lbfgsbns, lmbm, scipy_lbfgsb),
)

for _package, _modules in ("engine", _FROM_ENGINE), ("methods", _FROM_METHODS):
    for _module in _modules:
        sys.modules[f"nsbfgs.{_package}.{_module.__name__.rpartition('.')[2]}"] = _module
