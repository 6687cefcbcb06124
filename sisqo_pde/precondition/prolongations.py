"""Bases of a few thousand smooth states, on any mesh: the columns of a matrix P."""

from petsc4py import PETSc

from sisqo_pde.dofs.lattices import lattices
from sisqo_pde.dofs.matrices import diagonal_matrix
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.state_solvers.multigrid import Multigrid


def lattice(unknown: Unknown, most: int) -> PETSc.Mat | None:
    """The hat functions of the finest box lattice that has at most so many."""
    if unknown.size[1] <= most:
        return diagonal_matrix(unknown.vector(1.0))
    return _level(lattices(unknown), most)


def aggregates(unknown: Unknown, matrix: PETSc.Mat, most: int) -> PETSc.Mat | None:
    """Likewise of algebraic multigrid, which follows slits and jumps."""
    levels = Multigrid(matrix, "sisqo_aggregates_", unknown).hierarchy()
    return _level([level.prolongation for level in levels], most)


def _level(prolongations: list[PETSc.Mat], most: int) -> PETSc.Mat | None:
    """The coarsest, if none is so small."""
    basis = None
    for prolongation in prolongations:
        basis = prolongation if basis is None else basis.matMult(prolongation)
        if basis.size[1] <= most:
            break
    return basis
