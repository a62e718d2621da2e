"""The ways to take a step, one to a file."""
