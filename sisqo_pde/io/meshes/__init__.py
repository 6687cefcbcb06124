"""Mesh files of all formats."""
