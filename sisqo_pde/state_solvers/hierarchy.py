"""The levels of a V-cycle, from whatever source, as PETSc's PCMG takes them. All is collective."""

from typing import NamedTuple, Self

from petsc4py import PETSc

from sisqo_pde.linalg.krylov import configure, quick_products
from sisqo_pde.state_solvers.base import PetscOptions
from sisqo_pde.state_solvers.diagnosis import probe

# One symmetric Gauss-Seidel sweep does the work of two Chebyshev steps.
SWEEP: PetscOptions = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# The coarsest matrix is on one rank.
GIVEN_LEVELS: PetscOptions = {
    "pc_type": "mg",
    "mg_coarse_pc_type": "bjacobi",
    "mg_coarse_sub_pc_type": "lu",
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}
_SHIFT = 1e-12  # of the diagonal: hats that agree at all nodes make a coarse matrix singular
_LARGEST = 1.6  # eigenvalue of a damped sweep. It diverges at 2, and the estimate is from below
_LANCZOS_STEPS = 6


class Level(NamedTuple):
    prolongation: PETSc.Mat  # to the level above
    operator: PETSc.Mat


class Hierarchy(list[Level]):
    """The levels below a matrix, from the finest down."""

    @classmethod
    def galerkin(cls, matrix: PETSc.Mat, prolongations: list[PETSc.Mat]) -> Self:
        levels = cls()
        for prolongation in prolongations:
            with quick_products(matrix):
                product = matrix.ptap(prolongation)
            matrix = product.copy()  # without the work space of the product
            product.destroy()
            levels.append(Level(prolongation, matrix))
        return levels

    @classmethod
    def of(cls, pc: PETSc.PC) -> Self:
        """That which PETSc has. Empty unless it is multigrid."""
        count = pc.getMGLevels() if pc.getType() in ("mg", "gamg") else 0
        return cls(
            Level(pc.getMGInterpolation(i), pc.getMGSmoother(i - 1).getOperators()[0])
            for i in range(count - 1, 0, -1)
        )

    def make_regular(self) -> None:
        coarsest = self[-1].operator
        coarsest.setDiagonal(coarsest.getDiagonal() * (1 + _SHIFT))

    def transposed(self) -> Self:
        return type(self)(Level(p, operator.transpose(PETSc.Mat())) for p, operator in self)

    def give_to(self, pc: PETSc.PC) -> None:
        """Its prefix has to be set by now, or the smoothers would ignore their options."""
        pc.setType("mg")
        pc.setMGLevels(len(self) + 1)
        for i, (prolongation, operator) in enumerate(reversed(self)):
            pc.getMGSmoother(i).setOperators(operator)
            pc.setMGInterpolation(i + 1, prolongation)
            pc.getMGSmootherUp(i + 1)  # once apart from it, the first sweep knows its start is zero

    def damping(self, matrix: PETSc.Mat, symmetric: bool) -> PetscOptions:
        """Across ranks a sweep is block Jacobi, which can diverge where three or more meet."""
        if matrix.comm.size < 3:
            return {}
        smoothed = [*(level.operator for level in reversed(self[:-1])), matrix]
        scales = (_LARGEST / _largest_eigenvalue(m, symmetric) for m in smoothed)
        return {f"mg_levels_{i}_ksp_richardson_scale": s for i, s in enumerate(scales, 1) if s < 1}


def _largest_eigenvalue(matrix: PETSc.Mat, symmetric: bool) -> float:
    """Of the matrix, preconditioned by a sweep."""
    ksp, rhs = PETSc.KSP().create(matrix.comm), probe(matrix)
    ksp.setOperators(matrix)
    ksp.setComputeEigenvalues(True)
    kind = "cg" if symmetric else "gmres"
    options = {"ksp_type": kind, "pc_type": "sor", "ksp_max_it": _LANCZOS_STEPS, "ksp_rtol": 1e-12}
    configure(ksp, "sisqo_sweep_", options)
    ksp.solve(rhs, rhs.duplicate())
    return float(ksp.computeEigenvalues().real.max(initial=1))
