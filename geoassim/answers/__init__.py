"""Answers from an analysis: values at places, means over regions and periods, and draws."""
