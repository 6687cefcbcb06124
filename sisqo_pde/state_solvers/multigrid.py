"""Algebraic multigrid, whose aggregates follow the entries of the matrix."""

from functools import cached_property

from petsc4py import PETSc

from sisqo_pde.dofs.matrices import thinned
from sisqo_pde.dofs.vertices import Vertices, onto_one_rank, vertices
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.krylov import configure
from sisqo_pde.state_solvers.base import KspSolver, PetscOptions, krylov_options
from sisqo_pde.state_solvers.diagnosis import low_energy_modes
from sisqo_pde.state_solvers.hierarchy import GIVEN_LEVELS, SWEEP, Hierarchy
from sisqo_pde.state_solvers.properties import diagonal_sign, without_zeros

_GAMG: PetscOptions = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 1000,
}
# Gauss-Seidel sweeps need no eigenvalues, and a rough largest one smooths the aggregates as well.
_ROUGH_ESTIMATE: PetscOptions = {
    "pc_gamg_esteig_ksp_type": "cg",
    "pc_gamg_esteig_ksp_max_it": 5,
}
# Across ranks, PETSc's default squares the graph more slowly than one rank does.
_SQUARE: PetscOptions = {"pc_gamg_square_0_mat_product_algorithm": "at*b"}
_TINY = 1e-3  # an entry beside the diagonal, as a share of the least one on it


class Multigrid(KspSolver):
    method = "algebraic"
    _given: Hierarchy | None = None  # else PETSc makes the levels

    def set_up(self) -> None:
        self._given, smoothed = None, self._smoothed()
        if not self._overruled and (below := vertices(self.unknown)):
            self._configure_levels(smoothed, self._through(below, smoothed))
        else:
            self._configure(self._outer_options() | self._gamg_options(), smoothed)

    @property
    def _overruled(self) -> bool:
        return bool(PETSc.Options(self.prefix).hasName("pc_type"))

    def _outer_options(self) -> PetscOptions:
        return krylov_options(self.symmetric, 500) | {"pc_use_amat": False}

    def _smoothed(self) -> PETSc.Mat:
        """A reaction term fills the zeros that right angles leave. The hierarchy does without."""
        scalar = self._elliptic and not self.unknown.function.ufl_shape
        return thinned(self.matrix, _TINY) if scalar else self.matrix

    def _through(self, below: Vertices, matrix: PETSc.Mat) -> Hierarchy:
        """GAMG is poor on higher degrees, so it gets the matrix of degree 1."""
        [first] = Hierarchy.galerkin(matrix, [below.prolongation])
        first = first._replace(operator=without_zeros(first.operator))
        rest = Multigrid(first.operator, self.prefix, below.unknown).hierarchy()
        rest = rest or Hierarchy.galerkin(first.operator, onto_one_rank(below.unknown))
        return Hierarchy([first, *rest])

    def _configure_levels(self, smoothed: PETSc.Mat, levels: Hierarchy) -> None:
        self._given, damping = levels, levels.damping(smoothed, self.symmetric)
        self._configure(self._outer_options() | GIVEN_LEVELS | SWEEP | damping, smoothed)

    def _prepare(self, pc: PETSc.PC) -> None:
        if self._given:
            self._given.give_to(pc)

    @cached_property
    def _sign(self) -> int:
        return diagonal_sign(self.matrix)

    @property
    def _elliptic(self) -> bool:
        return self.symmetric and self._sign != 0

    def _gamg_options(self) -> PetscOptions:
        space = self.unknown.space
        if space.dofmap.index_map_bs > 1:
            modes = low_energy_modes(self.unknown)
            self.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes))
        options = _GAMG | (_SQUARE if self.matrix.comm.size > 1 else {})
        if self.matrix.getNearNullSpace():
            return options
        if not self.symmetric:  # Chebyshev needs real eigenvalues
            return options | SWEEP
        # Across ranks the sweep is block Jacobi, which diverges undamped for higher degrees.
        if self.matrix.comm.size > 1 and space.ufl_element().embedded_superdegree > 1:
            return options | SWEEP | {"mg_levels_ksp_type": "chebyshev"}
        return options | SWEEP | (_ROUGH_ESTIMATE if self._sign > 0 else {})

    def hierarchy(self) -> Hierarchy:
        return Hierarchy.of(self._ksp.pc) if self._ksp else Hierarchy()

    def cycle(self, rhs: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        """The preconditioner of an iterative solve, once."""
        with self._solver() as ksp:
            pc = self._mirror.pc if transposed and not self.symmetric else ksp.pc
            return applied(pc.apply, rhs)

    @cached_property
    def _mirror(self) -> PETSc.KSP:
        """Gauss-Seidel sweeps have no transpose in PETSc, so A' gets a solver of its own.

        It shares the prolongations, and its coarse operators are the transposes of those of A.
        """
        ksp, options = PETSc.KSP().create(self.matrix.comm), self._recipe[0]
        ksp.setOperators(transposed := self.matrix.transpose(PETSc.Mat()))
        if modes := self.matrix.getNearNullSpace():
            transposed.setNearNullSpace(modes)
        ksp.setOptionsPrefix(self.prefix)
        if (levels := self.hierarchy()) and not self._overruled:
            levels.transposed().give_to(ksp.pc)
            options = {"mg_levels_pc_type": "jacobi"} | options | GIVEN_LEVELS  # GAMG's default
        configure(ksp, self.prefix, options)
        return ksp

    def _solver_of_transpose(self) -> PETSc.KSP | None:
        return self._mirror if self._ksp and self._ksp.pc.getType() in ("mg", "gamg") else None

    def close(self) -> None:
        super().close()
        self._given = None
        vars(self).pop("_mirror", None)
