"""A preconditioner of the whole KKT system: a V-cycle for the state, one for the adjoint, and then
the coarse problem.

V-cycles remove the rough errors, which the control hardly feels. The coarse problem removes the
smooth ones, through which state, control and adjoint depend on each other.
"""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Layout, transposed_product
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.precondition.coarse_problem import CoarseProblem
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.spaces.base import ControlBlock
from sisqo_pde.state_solvers.diagnosis import probe
from sisqo_pde.steps.full_space.gmres import KktPreconditioner
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric


def two_level(
    coarse: CoarseProblem,
    problem: LinearizedProblem,
    blocks: list[ControlBlock],
    metric: ProjectedMetric,
) -> KktPreconditioner:
    operator, coupling = problem.operator, metric.elimination.coupling
    layout = Layout(metric.layout.comm, [*metric.layout.sizes, metric.layout.sizes[STATE]])
    correct, tracking = coarse.correction(blocks), problem.diagonal(STATE)

    def precondition(residual: PETSc.Vec, change: PETSc.Vec) -> None:
        by_state, by_control, by_adjoint = (layout.part(residual, i) for i in range(3))
        state = operator.cycle(by_adjoint)
        by_adjoint -= operator.matrix @ state
        for term in tracking:
            by_state -= term @ state
        adjoint = operator.cycle(by_state, transposed=True)
        by_state -= transposed_product(operator.matrix, adjoint)
        by_control -= transposed_product(coupling, adjoint)
        more = correct(by_state, by_control, by_adjoint)
        layout.join(state + more[0], more[1], adjoint + more[2]).copy(change)

    # The adjoint counts as much as the control that it causes.
    weights, diagonal, field = metric.state_weights, metric.control.diagonal, probe(operator.matrix)
    pull = transposed_product(coupling, field)
    share = pull.dot(pull / diagonal) / field.dot(weights * field)
    scales = layout.join(weights, diagonal, share * weights)
    scales.sqrtabs()
    return KktPreconditioner(precondition, scales)
