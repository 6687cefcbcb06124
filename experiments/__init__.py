"""Experiments that measure the toolkit. They are not part of the installed package."""
