"""A preconditioner of the reduced Hessian from one factorization of the whole KKT matrix.

A large penalty on the state makes most modes of the control stiff, and CG would need an iteration
for each of them.
"""

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.fem.matrices import diagonal_matrix, merged
from sisqo_pde.linalg.blocks import Apply, Block, Layout, applied
from sisqo_pde.linalg.krylov import configure
from sisqo_pde.precondition.control_metric import ControlBlock, masked, without_held
from sisqo_pde.precondition.inverses import mumps_ordering
from sisqo_pde.precondition.operators import Operators
from sisqo_pde.steps.reduced.projected_metric import ReducedPreconditioner

_MOST = {2: 600_000, 3: 30_000}  # unknowns of the state, by dimension
_OPTIONS: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 300,
    # Pair each zero on the diagonal with a large entry before ordering, so no pivot has to wait.
    "mat_mumps_icntl_6": 5,
    "mat_mumps_icntl_12": 2,
    "mat_mumps_cntl_1": 1e-8,
}


def is_affordable(forms: Discretization) -> bool:
    return forms.state.size[1] <= _MOST.get(forms.mesh.topology.dim, np.inf)


def preconditioner(
    forms: Discretization,
    operators: Operators,
    pieces: list[ControlBlock],
    weights: PETSc.Vec,
    stiffness: PETSc.Vec,
) -> ReducedPreconditioner:
    """For the Hessian `weights + stiffness` on the state, both diagonal."""
    layout = Layout(forms.comm, [*forms.layout.sizes, forms.state.size])
    last, controls = len(layout.sizes) - 1, forms.halves.slices[CONTROL]

    def precondition(
        held: np.ndarray | None, shift: float, diagonal: np.ndarray | None = None
    ) -> Apply:
        fixed = np.zeros(forms.control_layout.size[0], dtype=bool) if held is None else held
        masks = [fixed[where] for where in forms.control_layout.slices]
        blocks = [Block(STATE, STATE, diagonal_matrix(weights + stiffness))]
        for part, (piece, mask) in enumerate(zip(pieces, masks, strict=True), start=CONTROL):
            blocks.append(Block(part, part, without_held(piece.hessian(shift), mask)))
        for _, part, matrix, _ in [Block(0, STATE, operators.state.matrix), *operators.coupling]:
            if part != STATE:
                matrix = matrix.copy()
                matrix.diagonalScale(
                    None, pieces[part - CONTROL].control.unknown.vector(~masks[part - CONTROL])
                )
            blocks += [Block(last, part, matrix), Block(part, last, matrix, transposed=True)]
        kkt = merged(layout, layout, blocks)
        kkt.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        PETSc.garbage_cleanup(forms.comm)
        ksp = PETSc.KSP().create(forms.comm)
        ksp.setOperators(kkt)
        configure(ksp, "sisqo_kkt_", _OPTIONS | mumps_ordering(forms.mesh.topology.dim))

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            rhs = layout.join()
            rhs.array[controls] = x.array_r
            y.array[:] = applied(ksp.solve, rhs).array_r[controls]

        return masked(apply, held)

    return precondition
