"""Krylov solvers of the whole KKT system."""
