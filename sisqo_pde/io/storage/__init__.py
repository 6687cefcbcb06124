"""Checkpoints, results and run files."""
