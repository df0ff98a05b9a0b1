"""Axes, geometry and interpolation, and the passage from labelled to plain arrays."""
