"""Meshes, data, results, checkpoints and plots."""
