"""Covariances and observation errors that are estimated from the observations."""
