"""What the command line does: every setting that is not given is taken from the data."""
