"""The table of observations, its readers, and the operators that tie it to a state."""
