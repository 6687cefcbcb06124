"""Assemble and factor a KKT matrix."""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Block
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.linalg.krylov import configure
from sisqo_pde.precondition.linearized import LinearizedProblem, Structure
from sisqo_pde.state_solvers.factor import mumps_ordering

_FACTOR: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 300,
}


def jacobian_blocks(problem: LinearizedProblem, row: int) -> list[Block]:
    """[A B] in this row of a KKT matrix, and its transpose in that column."""
    blocks = []
    for _, part, matrix, _ in [Block(0, STATE, problem.operator.matrix), *problem.coupling]:
        blocks += [Block(row, part, matrix), Block(part, row, matrix, transposed=True)]
    return blocks


def factor_kkt(structure: Structure, kkt: PETSc.Mat, options: dict[str, object]) -> PETSc.KSP:
    """MUMPS's LDL', with further `options`."""
    kkt.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    PETSc.garbage_cleanup(structure.comm)
    ksp = PETSc.KSP().create(structure.comm)
    ksp.setOperators(kkt)
    configure(ksp, "sisqo_kkt_", _FACTOR | options | mumps_ordering(structure.dim))
    return ksp
