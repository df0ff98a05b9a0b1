"""Covariance models, their sampling and fitting, and tapers."""
