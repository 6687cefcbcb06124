"""The metric of the projected solver, and what it asks of A and of the control's cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import (
    Apply,
    Layout,
    applied,
    block_diagonal,
    filled,
)
from sisqo_pde.sqp.metric import Metric, WeightedResidual, root_of_product, scaling


class StateSolver(Protocol):
    def solve(self, rhs: PETSc.Vec) -> PETSc.Vec: ...

    def solve_transposed(self, rhs: PETSc.Vec) -> PETSc.Vec: ...


# Gives an approximate inverse of the reduced Hessian plus a multiple of Rz. It is linear, and
# zero on the entries that a mask holds.
type Preconditioner = Callable[[np.ndarray | None, float], Apply]


@dataclass(frozen=True, kw_only=True)
class ControlMetric:
    """Rz, the metric of the control."""

    matrix: Apply
    inverse: Apply  # approximate
    diagonal: PETSc.Vec
    precondition: Preconditioner
    parts: list[np.ndarray]  # masks of the entries that share a unit
    definite: bool  # Rz is the Hessian of the control's cost
    # Whether the reduced Hessian may be far below Rz, so that the first steps need damping.
    ill_posed: bool = False

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        return filled(self.diagonal, values)


@dataclass(frozen=True, kw_only=True)
class ProjectedMetric(Metric):
    """R = diag(W, Rz) with a diagonal W, and S^-1 = A^-T W A^-1.

    A constraint residual is then as large as the error in the state that causes it.
    """

    layout: Layout
    state_solver: StateSolver
    state_weights: PETSc.Vec
    cost: ControlMetric

    @classmethod
    def of(
        cls, layout: Layout, state: StateSolver, weights: PETSc.Vec, cost: ControlMetric
    ) -> Self:
        def constraint_inverse(x: PETSc.Vec, y: PETSc.Vec) -> None:
            state.solve_transposed(weights * state.solve(x)).copy(y)

        return cls(
            block_diagonal(layout, [scaling(weights), cost.matrix]),
            block_diagonal(layout, [scaling(1 / weights), cost.inverse]),
            constraint_inverse,
            layout=layout,
            state_solver=state,
            state_weights=weights,
            cost=cost,
        )

    def weigh(self, residual: PETSc.Vec) -> WeightedResidual:
        error = self.state_solver.solve(residual)
        return WeightedResidual(error, self.state_weights * error)

    def damping(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The control alone. Damping the state would hold back what the data determine."""
        self.layout.join(None, applied(self.cost.matrix, self.layout.part(x, 1))).copy(y)

    def multiplier_size(self, gradient: PETSc.Vec) -> float:
        part = self.layout.part(gradient, 0)
        return root_of_product(part, part / self.state_weights)
