"""Solvers with the state operator, and with other elliptic matrices. Each method is a class."""

from petsc4py import PETSc

from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.state_solvers import chebyshev, factor, lattice, saddle  # noqa: F401 - they register
from sisqo_pde.state_solvers.base import StateSolver, Use


def build_solver(
    matrix: PETSc.Mat, prefix: str, method: str, unknown: Unknown, use: Use = "normal"
) -> StateSolver:
    return StateSolver.known[method](matrix, prefix, unknown, use)
