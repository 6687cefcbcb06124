"""What every solver with a sparse matrix offers, and the part of it that a PETSc KSP does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Literal

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import (
    matrix_bytes,
)
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import (
    applied,
)
from sisqo_pde.linalg.breakdown import Breakdown, krylov_breakdown
from sisqo_pde.linalg.krylov import configure
from sisqo_pde.linalg.looseness import EXACT, wanted_share
from sisqo_pde.plan.facts import Coarsening
from sisqo_pde.process.communicators import has_spare_communicators
from sisqo_pde.process.garbage import PacedCleanUp, clean_up
from sisqo_pde.state_solvers.properties import is_symmetric

type PetscOptions = dict[str, object]
# The solves that a solver serves: two or three, some tens, about 100, or several 100.
type Use = Literal["once", "brief", "normal", "heavy"]

FACTORS = ("lu", "cholesky", "redundant")


class StateSolver(ABC):
    """Solves with a matrix on `unknown`. Its PETSc options have the prefix `prefix`. Collective.

    Defining a subclass with a `method` makes that name known to `build_solver`.
    """

    method: ClassVar[str]
    known: ClassVar[dict[str, type["StateSolver"]]] = {}

    def __init_subclass__(cls) -> None:
        if "method" in vars(cls):
            cls.known[cls.method] = cls

    def __init__(
        self, matrix: PETSc.Mat, prefix: str, unknown: Unknown, use: Use = "normal"
    ) -> None:
        if not math.isfinite(matrix.norm()):
            raise Breakdown("not_finite")
        self.matrix = matrix
        self.prefix = prefix
        self.unknown = unknown
        self.use = use
        self.symmetric = is_symmetric(matrix, unknown.parts)
        self.iterations = 0
        clean_up(matrix.comm)
        self.set_up()

    @abstractmethod
    def set_up(self) -> None: ...

    @abstractmethod
    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        """An iterative method goes as far as `linalg.looseness` asks."""

    def solve_transposed(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return self.solve(rhs, transposed=True)

    @property
    def direct(self) -> bool:
        """Whether it solves by factors alone."""
        return self.method in ("factor", "band")

    @property
    def inner(self) -> list["StateSolver"]:
        """The solvers of its blocks."""
        return []

    @property
    def coarsenings(self) -> set[Coarsening]:
        """Of all multigrid hierarchies in it."""
        return {kind for solver in self.inner for kind in solver.coarsenings}

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x).copy(y)

    def cycle(self, rhs: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        """A cheap linear approximation of `solve`, if the method has one."""
        return self.solve(rhs, transposed)

    @property
    def block_size(self) -> int:
        """How many right-hand sides are worth solving at once."""
        return 1

    def solve_several(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For each column."""
        columns = (self.solve(self.unknown.vector(b), transposed) for b in rhs.T)
        return np.array([column.array_r.copy() for column in columns]).T

    def refactor(self, matrix: PETSc.Mat) -> bool:
        """Become the solver of a matrix of the same pattern, if that saves work."""
        return False

    def bytes(self) -> float:
        """About what it takes on this rank."""
        return 4 * matrix_bytes(self.matrix)

    def close(self) -> None:  # noqa: B027 - not every method holds something
        """Free its memory now."""


def krylov_options(definite: bool, most: int) -> PetscOptions:
    kind = "cg" if definite else "gmres"
    return {"ksp_type": kind, "ksp_rtol": EXACT, "ksp_atol": 0, "ksp_max_it": most}


class KspSolver(StateSolver):
    """One that is a KSP. `set_up` calls `_configure` with its options."""

    def __init__(
        self, matrix: PETSc.Mat, prefix: str, unknown: Unknown, use: Use = "normal"
    ) -> None:
        self._ksp, self._clean_up = PETSc.KSP(), PacedCleanUp(matrix)
        super().__init__(matrix, prefix, unknown, use)
        self._yield_communicators()

    def _yield_communicators(self) -> None:
        """Give up an external package's solver if MPI is about to run out of communicators."""
        pc = self._ksp.pc
        external = pc.getType() in ("redundant", "hypre", "telescope") or (
            pc.getType() in FACTORS and pc.getFactorSolverType() != "petsc"
        )
        del pc  # a reference would keep the factor alive
        if external and not has_spare_communicators(self.unknown.comm):
            self._ksp.destroy()

    @contextmanager
    def _solver(self) -> Iterator[PETSc.KSP]:
        """A solver that was given up is built again for each use."""
        self._clean_up()
        if self._ksp:
            yield self._ksp
            return
        self._configure(*self._recipe)
        try:
            yield self._ksp
        finally:
            self._ksp.destroy()

    def _configure(self, defaults: PetscOptions, stand_in: PETSc.Mat | None = None) -> None:
        self._recipe = defaults, stand_in
        self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._ksp.setOperators(self.matrix, stand_in)
        for matrix in self._ksp.getOperators():
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self._ksp.setOptionsPrefix(self.prefix)
        self._prepare(self._ksp.pc)
        configure(self._ksp, self.prefix, defaults)

    def _prepare(self, pc: PETSc.PC) -> None:
        """Give the preconditioner what no option can."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._solver() as ksp:
            ksp.solve(x, y)

    def _solver_of_transpose(self) -> PETSc.KSP | None:
        """If its own KSP cannot solve with the transpose."""
        return None

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        if rhs.norm() == 0:
            return rhs.duplicate()
        transposed = transposed and not self.symmetric
        with self._solver() as own:
            ksp = (transposed and self._solver_of_transpose()) or own
            iterative = ksp.getType() != "preonly"
            if iterative and not PETSc.Options(self.prefix).hasName("ksp_rtol"):
                ksp.setTolerances(rtol=wanted_share())
            solution = applied(ksp.solveTranspose if transposed and ksp is own else ksp.solve, rhs)
            if iterative:
                self.iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() < 0:
                raise krylov_breakdown(ksp)
        return solution

    def close(self) -> None:
        self._ksp.destroy()
