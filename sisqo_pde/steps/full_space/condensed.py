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
from sisqo_pde.sqp.metric import Metric
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import Subproblem
from sisqo_pde.steps.full_space.gmres import solve_by_gmres
from sisqo_pde.steps.full_space.minres import KktSystem, KrylovSteps

_MARGIN = 20.0  # the metric weighs the rough errors more than GMRES does


@dataclass(frozen=True)
class Elimination:
    layout: Layout  # state, control
    cost: PETSc.Mat  # Hzz
    cost_inverse: Apply  # approximate
    state_inverse: Apply  # the state's block of R^-1
    schur: PETSc.Mat  # -C
    response: Apply  # -Hzz^-1 B'


class CondensedSteps(KrylovSteps):
    # A preconditioner for GMRES, with the scales of the unknowns. It halves the iterations.
    coupled: tuple[Apply, PETSc.Vec] | None = None

    def __init__(self, metric: Metric, parameters: Parameters, elimination: Elimination) -> None:
        super().__init__(metric, parameters)
        self._elimination = elimination

    def tangential(self, subproblem: Subproblem) -> Tangential:
        blocks, cost = subproblem.hessian.blocks, self._elimination.cost
        on_control = [block.matrix for block in blocks if block.row or block.column]
        if on_control != [cost]:  # a modified Hessian, say
            return super().tangential(subproblem)
        on_state = [block for block in blocks if block.matrix is not cost]
        system, spent = self._condensed(subproblem, on_state), 0
        if self.coupled and subproblem.accuracy.final and system.rhs.norm() > 0:
            inverse, scales = self.coupled
            end = solve_by_gmres(subproblem, system._replace(inverse=inverse), scales, _MARGIN)
            if end.candidate:
                return end
            self.coupled, spent = None, end.iterations
        end = self._minres(subproblem, system)
        return end._replace(iterations=spent + end.iterations)

    def _condensed(self, subproblem: Subproblem, on_state: list[Block]) -> KktSystem:
        elimination, iterate = self._elimination, subproblem.iterate
        variables = elimination.layout
        operator, coupling = (block.matrix for block in iterate.point.jacobian.blocks)
        # The termination tests can ask for more than the residual bound, so leave them room.
        bound = subproblem.accuracy.bound(iterate.residual, self.parameters.krylov_tolerance)
        share = max(1e-4 * bound / (iterate.residual or 1.0), 1e-14)
        pull = variables.part(subproblem.gradient, 1)
        offset, *_ = solve_definite(
            "sisqo_cost_", elimination.cost, elimination.cost_inverse, pull, share
        )
        layout = Layout(variables.comm, [variables.sizes[0], iterate.y.sizes])
        blocks = [
            *on_state,
            Block(0, 1, operator, transposed=True),
            Block(1, 1, elimination.schur),
            Block(1, 0, operator),
        ]

        def unpack(solution: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
            delta, control = layout.part(solution, 1), offset.duplicate()
            elimination.response(delta, control)
            return variables.join(layout.part(solution, 0), control - offset), delta

        return KktSystem(
            block_matrix(layout, layout, blocks),
            layout.join(-variables.part(subproblem.gradient, 0), coupling @ offset),
            block_diagonal(layout, [elimination.state_inverse, self.metric.constraint_inverse]),
            unpack,
        )
