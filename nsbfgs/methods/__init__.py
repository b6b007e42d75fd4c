"""One file for each method. Private: `nsbfgs` exports the classes."""
