"""Step solvers that work in the null space of the linearized PDE."""
