"""What every method shares. Private: the public names are those of `nsbfgs` itself."""
