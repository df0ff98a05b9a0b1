"""What solves a method's equations for a whole state."""
