"""What a matrix's entries tell about the methods that suit it. All of it is collective."""

from petsc4py import PETSc

from sisqo_pde.dofs.matrices import pruned
from sisqo_pde.linalg.blocks import filled, transposed_product
from sisqo_pde.linalg.scales import Parts
from sisqo_pde.process.garbage import clean_up
from sisqo_pde.state_solvers.diagnosis import probe


def is_symmetric(matrix: PETSc.Mat, parts: Parts) -> bool:
    """Row by row and part by part, so that a penalty or other units hide nothing."""
    clean_up(matrix.comm)
    vector, scale = probe(matrix), abs(matrix.getDiagonal())
    image = matrix @ vector
    if scale.min()[1] == 0:
        scale += abs(matrix @ probe(matrix, 1))
    excess = abs(image - transposed_product(matrix, vector)) - 1e-11 * (scale + abs(image))
    if not excess.max()[1] <= 0:
        return False
    for mask in parts.masks if len(parts) > 1 else ():
        column = filled(vector, mask * vector.array_r)
        image = matrix @ column
        difference = image - transposed_product(matrix, column)
        if (parts.norms(difference) > 1e-11 * parts.norms(image)).any():
            return False
    return True


def diagonal_sign(matrix: PETSc.Mat) -> int:
    """1 or -1 if the whole diagonal has that sign, else 0."""
    diagonal = matrix.getDiagonal()
    return int(diagonal.min()[1] > 0) - int(diagonal.max()[1] < 0)


def without_zeros(matrix: PETSc.Mat, one_unit: bool = True) -> PETSc.Mat:
    """Right angles leave zeros in a stiffness matrix: half of its entries on a cube.

    Unless all unknowns have `one_unit`, a tiny entry may be a true one.
    """
    if matrix.getBlockSize() > 1 or not diagonal_sign(matrix):
        return matrix
    return pruned(matrix, one_unit * 1e-14 * abs(matrix.getDiagonal()).min()[1])
