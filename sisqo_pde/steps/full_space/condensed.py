"""MINRES, or GMRES, on the KKT system with the control eliminated.

Where Hzz^-1 B' is sparse, as for a source in the state's own space, the control's rows can be
solved exactly. What is left is [Hww A'; A -C] with C = B Hzz^-1 B'. It is a third smaller, needs
no mass solve per iteration, and has its eigenvalues in two tighter clusters.
"""

from dataclasses import dataclass

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import (
    Apply,
    Block,
    Layout,
    block_diagonal,
    block_matrix,
)
from sisqo_pde.linalg.krylov import solve_definite
from sisqo_pde.plan import SolverPlan
from sisqo_pde.sqp.metric import Metric
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import Subproblem
from sisqo_pde.steps.full_space.gmres import KktPreconditioner, solve_by_gmres
from sisqo_pde.steps.full_space.minres import KktSystem, KrylovSteps


@dataclass(frozen=True)
class Condensation:
    layout: Layout  # state, control
    cost: PETSc.Mat  # Hzz
    cost_inverse: Apply  # approximate
    state_inverse: Apply  # the state's block of R^-1
    schur: PETSc.Mat  # -C
    response: Apply  # -Hzz^-1 B'


class CondensedSteps(KrylovSteps):
    """With a `coupled` preconditioner, it uses GMRES."""

    def __init__(
        self,
        metric: Metric,
        parameters: Parameters,
        condensation: Condensation,
        plan: SolverPlan,
        coupled: KktPreconditioner | None,
    ) -> None:
        super().__init__(metric, parameters)
        self._condensation, self._plan, self._coupled = condensation, plan, coupled

    def tangential(self, subproblem: Subproblem) -> Tangential:
        blocks, cost = subproblem.hessian.blocks, self._condensation.cost
        on_control = [block.matrix for block in blocks if block.row or block.column]
        if on_control != [cost]:  # a modified Hessian, say
            return super().tangential(subproblem)
        on_state = [block for block in blocks if block.matrix is not cost]
        system = self._condensed(subproblem, on_state)
        if not (self._coupled and subproblem.accuracy.final and system.rhs.norm() > 0):
            return self._minres(subproblem, system)
        return solve_by_gmres(subproblem, system, self._coupled, self._plan.gmres_iterations)

    def _condensed(self, subproblem: Subproblem, on_state: list[Block]) -> KktSystem:
        condensation, iterate = self._condensation, subproblem.iterate
        variables = condensation.layout
        operator, coupling = (block.matrix for block in iterate.point.jacobian.blocks)
        # The termination tests can ask for more than the residual bound, so leave them room.
        bound = subproblem.accuracy.bound(iterate.residual, self.parameters.krylov_tolerance)
        share = max(1e-4 * bound / (iterate.residual or 1.0), 1e-14)
        pull = variables.part(subproblem.gradient, 1)
        offset, *_ = solve_definite(
            "sisqo_cost_", condensation.cost, condensation.cost_inverse, pull, share
        )
        layout = Layout(variables.comm, [variables.sizes[0], iterate.y.sizes])
        blocks = [
            *on_state,
            Block(0, 1, operator, transposed=True),
            Block(1, 1, condensation.schur),
            Block(1, 0, operator),
        ]

        def unpack(solution: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
            delta, control = layout.part(solution, 1), offset.duplicate()
            condensation.response(delta, control)
            return variables.join(layout.part(solution, 0), control - offset), delta

        return KktSystem(
            block_matrix(layout, layout, blocks),
            layout.join(-variables.part(subproblem.gradient, 0), coupling @ offset),
            block_diagonal(layout, [condensation.state_inverse, self.metric.constraint_inverse]),
            unpack,
        )
