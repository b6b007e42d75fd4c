"""The functions that users call in place of SciPy's. `nsbfgs` exports them."""
