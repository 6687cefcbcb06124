"""Step solvers for a serial program without a mesh."""
