"""Which solvers a problem gets, and why."""
