"""The momentum method, and the metric that it learns."""

from nsbfgs.methods.momentum.solver import Momentum

__all__ = ["Momentum"]  # stored pickles name it here
