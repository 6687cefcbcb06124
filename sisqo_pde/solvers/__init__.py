"""Answers the planner's questions about a problem, and builds the solvers that its plan names."""
