"""Inverses, metrics and coarse spaces for a PDE."""
