"""Multigrid on the optimality system [K -S; S K] of a control that acts and is observed everywhere.

K is the state operator and S a multiple of the mass matrix. The levels are those of F = K + S. Each
is smoothed by Axelsson's PRESB, with a sweep in place of each of its two solves with F. That suits
any ratio of S to K, and needs no matrix of the whole system.
"""

from typing import Self

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import diagonal_matrix
from sisqo_pde.linalg.blocks import Apply, transposed_product
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.hierarchy import Hierarchy
from sisqo_pde.state_solvers.lattice import Lattice

type Pair = tuple[PETSc.Vec, PETSc.Vec]

# Where S is below this share of F, lumping it does no harm, and saves a product of matrices.
_FAINT = 0.01
_COARSEST_STEPS = 4  # each halves the error, or better


class CoupledCycle:
    """One V-cycle from `given` to `found`. `sweeps` has one for F and for each level `below`."""

    def __init__(
        self, shifted: PETSc.Mat, mass: PETSc.Mat, below: Hierarchy, sweeps: list[Apply]
    ) -> None:
        self._shifted, self._mass, self._sweep = shifted, mass, sweeps[0]
        self.given, self.found, self._left = (shifted.createVecs() for _ in range(3))
        self._work = shifted.createVecRight()
        self._below = None
        if below:
            self._prolongation, operator = below[0]
            if (mass.getDiagonal() / shifted.getDiagonal()).max()[1] < _FAINT:
                coarse = diagonal_matrix(transposed_product(self._prolongation, mass.getRowSum()))
            else:
                [(_, coarse)] = Hierarchy.galerkin(mass, [self._prolongation])
            self._below = CoupledCycle(operator, coarse, Hierarchy(below[1:]), sweeps[1:])

    @classmethod
    def on(cls, solver: StateSolver, shift: PETSc.Vec) -> Self:
        """`solver` has F, and `shift` is the diagonal of S.

        Unless its levels are lattices, it is quicker to take all of it as the sweep of one level.
        """
        mass = diagonal_matrix(shift)
        if isinstance(solver, Lattice) and solver.coarsenings == {"lattices"}:
            return cls(solver.matrix, mass, solver.hierarchy(), solver.sweeps())
        return cls(solver.matrix, mass, Hierarchy(), [solver.apply])

    @property
    def has_levels(self) -> bool:
        return self._below is not None

    def __call__(self, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """The state and the adjoint, until the next call overwrites them."""
        self.given[0].array_w[:], self.given[1].array_w[:] = first, second
        self.run(1)
        if not self._below:  # PRESB with 2K, not 2S, on its diagonal bears a poor solver better
            self.found[0].axpy(2.0, self.found[1])
        return [part.array_r for part in self.found]

    def run(self, sweeps: int) -> None:
        """The coarse correction, and then sweeps. One before it would gain nothing."""
        if below := self._below:
            for given, coarse in zip(self.given, below.given, strict=True):
                self._prolongation.multTranspose(given, coarse)
            below.run(1 if below.has_levels else _COARSEST_STEPS)
            for coarse, found in zip(below.found, self.found, strict=True):
                self._prolongation.mult(coarse, found)
        else:
            for found, given, left in zip(self.found, self.given, self._left, strict=True):
                found.zeroEntries()
                given.copy(left)
        for done in range(sweeps):
            if below or done:
                self._update_residual()
            self._smooth()

    def _smooth(self) -> None:
        """It spoils the residual."""
        (first, second), (state, adjoint), work = self._left, self.found, self._work
        first += second
        work.zeroEntries()
        self._sweep(first, work)
        state += work
        self._mass.mult(work, first)
        second -= first
        work.zeroEntries()
        self._sweep(second, work)
        state -= work
        adjoint += work

    def _update_residual(self) -> None:
        (first, second), (state, adjoint), work = self._left, self.found, self._work
        work.waxpy(1.0, state, adjoint)
        self._mass.multAdd(work, self.given[0], first)
        work.waxpy(-1.0, state, adjoint)
        self._mass.multAdd(work, self.given[1], second)
        for found, left in zip(self.found, self._left, strict=True):
            self._shifted.mult(found, work)
            left -= work
