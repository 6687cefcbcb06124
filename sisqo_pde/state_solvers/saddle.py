"""Block preconditioners for a state operator [F G; D C] of incompressible flow.

F gets a V-cycle for each component of the velocity. The Schur complement's inverse is that of its
diagonal, for viscosity, plus that of a Laplacian D Q^-1 G, where Q is the lumped term of order zero
in F (Cahouet and Chabard, 1988). All of it is read from the matrix, whatever the coefficients are.
"""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.flow import SaddleFields
from sisqo_pde.dofs.matrices import diagonal_matrix, matrix_bytes, pruned, same_entries, summed
from sisqo_pde.linalg.blocks import Shell, applied
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.linalg.looseness import wanted_share
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.lattice import VCycle
from sisqo_pde.state_solvers.properties import without_zeros

_VISCOUS = 0.6  # the weight of the inverse diagonal
_LOWEST = 4.0  # times viscosity over the square of the domain's size: the least Q per mass
_MOST_ITERATIONS = 400


class Blocks:
    """With `shift`, the diagonal blocks are definite: F is its symmetric part, plus shift."""

    def __init__(
        self, fields: SaddleFields, matrix: PETSc.Mat, shift: PETSc.Vec | None = None
    ) -> None:
        self.fields, pressure, moving = fields, fields.pressure, fields.moving
        self.velocity: list[VCycle] = []
        diagonals, masses = [], []
        for part, nodes in zip(fields.velocity, fields.nodes, strict=True):
            block = without_zeros(matrix.createSubMatrix(part.indices, part.indices))
            dim, diagonal = nodes.unknown.space.mesh.topology.dim, block.getDiagonal().array_r
            lowest = _LOWEST * diagonal * (nodes.lumps.array_r / nodes.volume) ** (2 / dim)
            masses.append(np.maximum((nodes.reaction(block) * nodes.lumps).array_r, lowest))
            if shift is not None:
                block.axpy(1.0, block.transpose(PETSc.Mat()))
                block.scale(0.5)
                block.setDiagonal(part.of(shift.array_r), PETSc.InsertMode.ADD)
                masses[-1] += shift.array_r[part.at]
            diagonals.append(block.getDiagonal().array_r.copy())
            alike = self.velocity and nodes is fields.nodes[0]
            if alike and same_entries(block, self.velocity[0].matrix):
                self.velocity.append(self.velocity[0])
            else:
                self.velocity.append(VCycle(block, "sisqo_velocity_", nodes.unknown))
        self.gradient = pruned(matrix.createSubMatrix(moving.indices, pressure.indices))
        divergence = matrix.createSubMatrix(pressure.indices, moving.indices)
        self.asymmetry = divergence.norm() / self.gradient.norm()  # in the units of the two
        self.diagonal, lumps = (self.gradient.createVecLeft() for _ in range(2))
        self.diagonal.array[:], lumps.array[:] = np.concatenate(diagonals), np.concatenate(masses)
        self.order_zero = lumps.sum()
        scaled = self.gradient.copy()
        scaled.diagonalScale(1 / self.diagonal)
        weights = divergence.matMult(scaled).getDiagonal()
        self.sign = -math.copysign(1, weights.sum())  # of the Schur complement
        scaled.diagonalScale(self.diagonal / lumps)
        laplacian = divergence.matMult(scaled)
        laplacian.scale(-self.sign)
        self.weights, own = abs(weights), abs(pressure.of(matrix.getDiagonal().array_r))
        if not self.weights.min()[1] > 0:
            raise Breakdown("singular_operator", "A node of the pressure acts on no free velocity.")
        held = laplacian.getDiagonal() * own / self.weights
        self.laplacian = summed([laplacian, diagonal_matrix(held)])
        self.smooth = VCycle(self.laplacian, "sisqo_pressure_", fields.pressure_nodes)

    @property
    def cycles(self) -> list[StateSolver]:
        return [*self.velocity, self.smooth]

    def on_pressure(self, residual: PETSc.Vec) -> PETSc.Vec:
        """About the inverse of the Schur complement, without its sign."""
        return applied(self.smooth.apply, residual) + (residual / self.weights) * _VISCOUS

    def on_velocity(self, residual: np.ndarray, found: np.ndarray) -> None:
        for part, cycle in zip(self.fields.velocity, self.velocity, strict=True):
            found[part.at] = applied(cycle.apply, part.of(residual)).array_r

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Block diagonal, and so definite."""
        pressure = self.fields.pressure
        self.on_velocity(x.array_r, y.array)
        y.array[pressure.at] = self.on_pressure(pressure.of(x.array_r)).array_r

    def norm(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The matrix that `apply` inverts, but too large on rough pressures."""
        fields = self.fields
        parts = [*fields.velocity, fields.pressure]
        for part, cycle in zip(parts, self.cycles, strict=True):
            y.array[part.at] = (cycle.matrix @ part.of(x.array_r)).array_r

    def triangular(self, residual: np.ndarray, found: np.ndarray) -> None:
        """It spoils `residual`."""
        fields = self.fields
        pressure = self.on_pressure(fields.pressure.of(residual)) * self.sign
        residual[fields.moving.at] -= (self.gradient @ pressure).array_r
        self.on_velocity(residual, found)
        found[fields.pressure.at] = pressure.array_r


class Saddle(StateSolver):
    """GMRES with the block triangular preconditioner."""

    method = "blocks"

    def set_up(self) -> None:
        matrix, fields = self.matrix, SaddleFields.of(self.unknown, self.matrix)
        assert fields
        self._blocks = blocks = Blocks(fields, matrix)
        self._units = matrix.createVecLeft()  # of the rows, so that no equation hides another
        self._units.array[fields.moving.at] = blocks.diagonal.array_r
        self._units.array[fields.pressure.at] = blocks.asymmetry * blocks.weights.array_r
        self._units.sqrtabs()

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        solver = self._mirror if transposed and not self.symmetric else self
        solution, count, failure = solver.iterate(rhs)
        self.iterations += count
        if failure:
            raise failure
        return solution

    def iterate(self, rhs: PETSc.Vec) -> tuple[PETSc.Vec, int, Breakdown | None]:
        if (size := (scaled := rhs / self._units).norm()) == 0:
            return rhs.duplicate(), 0, None
        units, bound = self._units, wanted_share() * size

        def product(x: PETSc.Vec, y: PETSc.Vec) -> None:
            self.matrix.mult(x, y)
            y.pointwiseDivide(y, units)

        def precondition(x: PETSc.Vec, y: PETSc.Vec) -> None:
            self._blocks.triangular(x.array_r * units.array_r, y.array)

        options: dict[str, object] = {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": 100,
        }
        options |= {
            "ksp_max_it": _MOST_ITERATIONS,
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        }
        operator = Shell.of(rhs.comm.tompi4py(), rhs.sizes, rhs.sizes, product)
        return run_krylov(
            "sisqo_saddle_", options, operator, precondition, scaled, lambda _, __, r: r <= bound
        )

    @property
    def inner(self) -> list[StateSolver]:
        return self._blocks.cycles

    @cached_property
    def _mirror(self) -> "Saddle":
        """Gauss-Seidel sweeps have no transpose in PETSc, so A' gets blocks of its own."""
        return Saddle(self.matrix.transpose(PETSc.Mat()), self.prefix, self.unknown)

    def bytes(self) -> float:
        return 5 * matrix_bytes(self.matrix)
