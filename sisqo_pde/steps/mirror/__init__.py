"""Entropic mirror descent between bounds, under a few constraints."""
