"""The metric of the solvers on the controls alone, and the other parts that they are built from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Layout, applied, block_diagonal, filled
from sisqo_pde.linalg.elimination import Elimination
from sisqo_pde.plan import SolverPlan
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.metric import Metric, WeightedResidual, root_of_product, scaling
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import StepSolver
from sisqo_pde.steps.full_space.gmres import KktPreconditioner


class ReducedPreconditioner(Protocol):
    def __call__(
        self, held: np.ndarray | None, shift: float, diagonal: np.ndarray | None = None
    ) -> Apply:
        """An approximate inverse of the reduced Hessian + shift Rz + diagonal.

        It is zero on the entries that the mask `held` fixes.
        """


@dataclass(frozen=True, kw_only=True)
class ControlMetric:
    """Rz, the metric of the control."""

    matrix: Apply
    inverse: Apply  # approximate
    diagonal: PETSc.Vec
    precondition: ReducedPreconditioner
    parts: list[np.ndarray]  # masks of the entries that share a unit
    smooth: PETSc.Vec  # a change to probe the problem with
    definite: bool  # Rz is the Hessian of the regularization
    # Whether the reduced Hessian may be far below Rz, so that the first steps need damping.
    ill_posed: bool = False

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        return filled(self.diagonal, values)


@dataclass(frozen=True, kw_only=True)
class ProjectedMetric(Metric):
    """R = diag(W, Rz) with a diagonal W, and S^-1 = A^-T W A^-1.

    A constraint residual is then as large as the error in the state that causes it.
    """

    elimination: Elimination
    state_weights: PETSc.Vec
    control: ControlMetric

    @classmethod
    def of(cls, elimination: Elimination, weights: PETSc.Vec, control: ControlMetric) -> Self:
        layout, solver = elimination.layout, elimination.state_solver

        def constraint_inverse(x: PETSc.Vec, y: PETSc.Vec) -> None:
            solver.solve_transposed(weights * solver.solve(x)).copy(y)

        return cls(
            block_diagonal(layout, [scaling(weights), control.matrix]),
            block_diagonal(layout, [scaling(1 / weights), control.inverse]),
            constraint_inverse,
            elimination=elimination,
            state_weights=weights,
            control=control,
        )

    @property
    def layout(self) -> Layout:
        return self.elimination.layout

    def weigh(self, residual: PETSc.Vec) -> WeightedResidual:
        error = self.elimination.state_solver.solve(residual)
        return WeightedResidual(error, self.state_weights * error)

    def damping(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Acts on the control alone. Damping the state would hold back what the data determine."""
        self.layout.join(None, applied(self.control.matrix, self.layout.part(x, 1))).copy(y)

    def multiplier_size(self, gradient: PETSc.Vec) -> float:
        part = self.layout.part(gradient, 0)
        return root_of_product(part, part / self.state_weights)


@dataclass(frozen=True)
class ReducedParts:
    """All that a plan's step solver on the controls is made of."""

    plan: SolverPlan
    metric: ProjectedMetric
    precondition: ReducedPreconditioner
    two_level: KktPreconditioner | None = None
    under_state_bounds: Callable[["ReducedParts", Parameters, Controls], StepSolver] | None = None
