"""The inverse of a prior's precision, as the preconditioner of its control."""

from petsc4py import PETSc

from sisqo_pde.fem.unknowns import Unknown
from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.precondition.inverses import Inverse
from sisqo_pde.statement.prior import Density


def inverse_with_prior(density: Density, unknown: Unknown, matrix: PETSc.Mat) -> Apply:
    """`matrix` is the precision, or that with a shift or with entries held."""
    if matrix is not density.precision:  # it is of fourth order, which multigrid does not suit
        return Inverse(matrix, "sisqo_control_", "factor", unknown).apply
    return lambda x, y: density.colour(density.colour(x, transposed=True)).copy(y)
