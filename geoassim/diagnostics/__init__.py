"""Scores, and checks that an analysis is as good as it says."""
