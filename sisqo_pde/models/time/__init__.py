"""A time-dependent problem as the optimizer sees it."""
