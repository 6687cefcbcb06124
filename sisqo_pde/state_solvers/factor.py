"""A sparse factorization, by PETSc itself or by a package that pivots."""

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import (
    matrix_bytes,
)
from sisqo_pde.dofs.patterns import compressed_rows
from sisqo_pde.errors import InputError
from sisqo_pde.linalg.blocks import (
    applied,
)
from sisqo_pde.process.runtime import direct_solver
from sisqo_pde.state_solvers.base import FACTORS, PetscOptions, Use, krylov_options
from sisqo_pde.state_solvers.diagnosis import inverts, probe, why_singular
from sisqo_pde.state_solvers.multigrid import Multigrid
from sisqo_pde.state_solvers.properties import is_symmetric

# In 2D, PETSc's own factor is four times quicker to apply than that of MUMPS, but slow to compute.
# It pays up to these numbers of unknowns.
_OWN_FACTOR: dict[Use, int] = {"once": 2000, "brief": 30_000, "normal": 150_000, "heavy": 1_200_000}
_PRECONDITIONERS = ("sisqo_metric_", "sisqo_control_", "sisqo_modes_")  # need not be exact
_SMALL = 5000  # unknowns that each rank can factor for itself
_BLOCK = 16  # columns. MUMPS takes a quarter of the time for each, and more only cost memory
# MUMPS's codes for a workspace that it guessed too small, and for memory that it cannot get.
_WORKSPACE, _NO_MEMORY = (-8, -9, -11, -14, -15, -17, -20), (-5, -7, -13, -19)
_EXTRA_WORKSPACE = (100, 400, 1600)  # percent


def mumps_ordering(dim: int) -> PetscOptions:
    """In the plane, minimum fill orders as well as nested dissection, in a fraction of the time."""
    return {"mat_mumps_icntl_7": 2} if dim == 2 else {}


class Factor(Multigrid):
    """Multigrid stands in where a factor lacks memory or a package, or the user's options ask."""

    method = "factor"

    def set_up(self) -> None:
        chosen = PETSc.Options(self.prefix).getString("pc_type", "lu")
        if chosen in FACTORS:
            self._factor()
        elif self.prefix in _PRECONDITIONERS:
            self._configure({"ksp_type": "preonly"})
        else:  # the user's preconditioner is no solver by itself
            definite = self._elliptic and chosen in ("gamg", "hypre", "icc", "jacobi")
            hierarchy = self._gamg_options() if chosen == "gamg" else {}
            self._configure(krylov_options(definite, 10_000) | hierarchy)

    def _factor(self) -> None:
        """With PETSc's own factor where that pays and is accurate, else with one that pivots."""
        size, serial, package = self.matrix.size[0], self.matrix.comm.size == 1, direct_solver()
        dim = self.unknown.space.mesh.topology.dim
        kind = "cholesky" if self.symmetric else "lu"
        factor: PetscOptions = {"ksp_type": "preonly", "pc_type": kind}
        pays = self._sign and size <= (_SMALL if dim == 3 else _OWN_FACTOR[self.use])
        if serial and (pays or not package):
            self._configure(
                factor | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
            )
            if self._accurate():
                return
        if not package:
            self._do_without_package(serial)
            return
        options: PetscOptions = {**factor, "pc_factor_mat_solver_type": package}
        if package != "mumps":
            self._configure(options | {"pc_type": "lu"})
        elif not self._set_up_mumps(options, dim):
            self._do_without_memory()
            return
        if not self._accurate():
            self.close()
            raise why_singular(self.unknown, self.matrix)

    def _set_up_mumps(self, options: PetscOptions, dim: int) -> bool:
        """False if it ran out of memory."""
        for extra in _EXTRA_WORKSPACE:
            self._configure(options | mumps_ordering(dim) | {"mat_mumps_icntl_14": extra})
            if self._ksp.pc.getFactorSolverType() != "mumps":  # the user chose another
                return True
            code = self._ksp.pc.getFactorMatrix().getMumpsInfog(1)
            if code not in _WORKSPACE:
                return code not in _NO_MEMORY
        return False

    def _do_without_memory(self) -> None:
        self.close()
        if not self._elliptic or PETSc.Options(self.prefix).hasName("pc_type"):
            raise MemoryError(
                f"MUMPS has too little memory to factor {self.matrix.size[0]} unknowns (solver "
                f"{self.prefix}). Multigrid stands in only for a symmetric elliptic operator."
            )
        self._configure(krylov_options(True, 500) | self._gamg_options())

    def _do_without_package(self, serial: bool) -> None:
        if not serial and self.matrix.size[0] <= _SMALL:
            self._configure({"ksp_type": "preonly", "pc_type": "redundant"})
            if self._accurate():
                return
        elif not serial and self._elliptic:
            self._configure(krylov_options(True, 500) | self._gamg_options())
            return
        self.close()
        raise InputError(
            "Unless it is singular, this operator needs a direct solver that pivots or runs on "
            "several ranks. Use a PETSc with MUMPS or SuperLU_DIST (in Spack: petsc+mumps)."
        )

    def _accurate(self) -> bool:
        solve = partial(applied, self._ksp.solve)
        return inverts(probe(self.matrix), self.matrix.__matmul__, solve, PETSc.Vec.norm)

    def refactor(self, matrix: PETSc.Mat) -> bool:
        """Become the factor of a matrix of the same pattern, with the symbolic work kept.

        It overwrites its own matrix. If it fails, it is of no more use.
        """
        if not self._ksp or self._ksp.getType() != "preonly":
            return False
        patterns = (compressed_rows(m)[:2] for m in (self.matrix, matrix))
        unlike = self.unknown.comm.allreduce(not all(map(np.array_equal, *patterns)))
        if (
            unlike
            or not math.isfinite(matrix.norm())
            or is_symmetric(matrix, self.unknown.parts) != self.symmetric
        ):
            return False
        matrix.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._accurate()

    def bytes(self) -> float:
        """About what it takes on this rank."""
        own = matrix_bytes(self.matrix)
        with self._solver() as ksp:
            if ksp.pc.getType() not in ("lu", "cholesky"):
                return 4 * own
            entries = ksp.pc.getFactorMatrix().getInfo()["nz_used"] / self.matrix.comm.size
            if ksp.pc.getFactorSolverType() == "petsc":
                return own + 12 * entries
            return 1e6 + 3 * own + 12 * entries  # a package copies the matrix, and needs room

    @property
    def block_size(self) -> int:
        """PETSc's own factor takes the columns one by one, and so does a Krylov method."""
        ksp = self._ksp
        direct = ksp and ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")
        return _BLOCK if direct and ksp.pc.getFactorSolverType() != "petsc" else 1

    def solve_several(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For each column. A factor is then read once for all of them."""
        sizes = self.unknown.size, (PETSc.DECIDE, rhs.shape[1])
        given = PETSc.Mat().createDense(sizes, comm=self.matrix.comm)
        given.setUp().getDenseArray()[:] = rhs
        given.assemble()
        found = given.duplicate()
        with self._solver() as ksp:
            solve = ksp.matSolveTranspose if transposed and not self.symmetric else ksp.matSolve
            solve(given, found)
        return np.array(found.getDenseArray())
