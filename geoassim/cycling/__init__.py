"""Assimilation through time."""
