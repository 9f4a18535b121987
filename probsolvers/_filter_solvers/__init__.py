"""The solver classes that join a filter to its smoother."""
