"""The compiled loops beneath the solvers."""
