"""The proximal bundle method."""

from nsbfgs.methods.bundle.solver import Bundle

__all__ = ["Bundle"]  # stored pickles name it here
