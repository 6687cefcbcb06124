"""The space of a density. Its unknowns are the design, of which the forms see a filtered copy.

The filter is that of Lazarov and Sigmund (2011), with Dirichlet values at the solid and void nodes.
Its mass is lumped and its matrix is an M-matrix, so each filtered value is a mean of the design's,
and the design can be recovered from them by one product.
"""

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import diagonal_matrix, entrywise, pruned, summed
from sisqo_pde.linalg.blocks import Shell, transposed_product
from sisqo_pde.linalg.krylov import solve_definite
from sisqo_pde.spaces.base import Control, ControlSpace
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.base import StateSolver

_PREFIX = "sisqo_filter_"
_TOLERANCE = 1e-13
_MOST_FACTORED = 5000  # nodes in 3D


def _solve(solver: StateSolver, rhs: PETSc.Vec) -> PETSc.Vec:
    if solver.method == "factor":
        return solver.solve(rhs)
    solution, _, failure = solve_definite(
        f"{_PREFIX}outer_", solver.matrix, solver.apply, rhs, _TOLERANCE
    )
    if failure:
        raise failure
    return solution


class DensitySpace(ControlSpace):
    def __init__(self, control: Control, diffusion: PETSc.Mat, fixed: np.ndarray) -> None:
        """`diffusion` is the stiffness matrix times the squared length. The mass is diagonal."""
        super().__init__(control)
        unknown = self.unknown
        self._fixed = fixed
        self._volumes = control.mass.getDiagonal()
        links = pruned(entrywise(lambda values: np.minimum(values, 0), diffusion))
        diagonal = self._volumes - links.getRowSum()
        self._whole = summed([links, diagonal_matrix(diagonal)])
        free, held = unknown.vector(~fixed), unknown.vector(fixed)
        inside, across = links.copy(), -links
        inside.diagonalScale(free, free)
        across.diagonalScale(free, held)
        matrix = summed([pruned(inside), diagonal_matrix(free * diagonal + held * self._volumes)])
        source = pruned(summed([across, control.mass]))
        large = unknown.space.mesh.topology.dim == 3 and unknown.size[1] > _MOST_FACTORED
        method = "cycle" if large else "factor"
        solver = build_solver(matrix, _PREFIX, method, unknown, "heavy")

        def forward(design: PETSc.Vec, density: PETSc.Vec) -> None:
            _solve(solver, source @ design).copy(density)

        def backward(slopes: PETSc.Vec, result: PETSc.Vec) -> None:
            transposed_product(source, _solve(solver, slopes)).copy(result)

        self.linear_map = Shell.of(unknown.comm, unknown.size, unknown.size, forward, backward)

    def design_of(self, density: np.ndarray) -> np.ndarray:
        """The inverse of the filter."""
        product = self._whole @ self.unknown.vector(density)
        return np.where(self._fixed, density, product.array_r / self._volumes.array_r)
