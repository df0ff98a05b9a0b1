"""The forms that an estimate takes, and its two steps: analysis and forecast."""
