"""Steps for constraints J = [A B] whose state block A can be solved with.

The normal step is Newton's step for the state. The tangential step is CG in the null space
of J, which is CG with a constraint preconditioner. The same termination tests stop it.
"""

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import (
    applied,
    transposed_product,
)
from sisqo_pde.linalg.looseness import correcting, solves_to
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import ModelPoint
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import StepSolver, Tangential
from sisqo_pde.sqp.subproblem import Accuracy, Iterate, Subproblem
from sisqo_pde.steps.full_space.gmres import solve_by_gmres
from sisqo_pde.steps.full_space.minres import kkt_system
from sisqo_pde.steps.reduced.free import solve_free
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric, ReducedParts

_FIRST_ADJOINT = 1e-3


class ProjectedSteps(StepSolver):
    """`BoundedSteps` adds limits on the control."""

    metric: ProjectedMetric
    solves_state = True

    def __init__(self, parts: ReducedParts, parameters: Parameters) -> None:
        super().__init__(parts.metric, parameters)
        self.parts, self.elimination = parts, parts.metric.elimination
        if parts.metric.control.ill_posed:  # its reduced Hessian may be singular
            self.first_damping, self.least_damping = 1.0, 1e-6

    def part_lengths(self, x: PETSc.Vec) -> np.ndarray:
        control, metric = self.metric.layout.part(x, 1), self.metric.control
        control *= applied(metric.matrix, control)  # in place: long horizons peak here
        squares = np.array([control.array_r.sum(where=part) for part in metric.parts])
        return np.sqrt(abs(self.metric.layout.comm.allreduce(squares)))

    def balance(
        self, point: ModelPoint, y: PETSc.Vec, gradient: PETSc.Vec
    ) -> tuple[WeightedResidual, PETSc.Vec, PETSc.Vec]:
        """c, the exact multipliers and g + J'y. Only what is wrong in `y` costs work."""
        layout, c = self.metric.layout, point.constraints
        with correcting((point.jacobian @ layout.join(layout.part(point.x, 0))).norm(), c.norm()):
            weighed = self.metric.weigh(c)
        whole = self.metric.multiplier_size(gradient)
        dual = gradient + transposed_product(point.jacobian, y)
        if not (left := self.metric.multiplier_size(dual)) < 0.1 * whole:
            y, dual, left = y.duplicate(), gradient, whole
        if left <= 1e-14 * whole:  # a solve would leave as much
            return weighed, y, dual
        # A control of zero is far from any other optimum, and GMRES finds the adjoint anyway.
        rough = self.parts.two_level and layout.part(point.x, 1).norm() == 0
        with solves_to(_FIRST_ADJOINT) if rough else correcting(whole, left):
            y = y + self.elimination.adjoint(dual)
        return weighed, y, gradient + transposed_product(point.jacobian, y)

    def measure(self, point: ModelPoint, y: PETSc.Vec, gradient: PETSc.Vec) -> Iterate:
        weighed, y, dual = self.balance(point, y, gradient)
        norms = weighed.norm(), self.metric.dual_norm(dual), self.metric.norm(point.x)
        return Iterate(point, y, gradient, dual, dual.duplicate(), weighed, *norms)

    def normal(
        self, jacobian: PETSc.Mat, c: WeightedResidual, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        change = WeightedResidual(-c.left, -c.right)
        return self.metric.layout.join(change.left), change, 0

    def tangential(self, subproblem: Subproblem) -> Tangential:
        two_level = self.parts.two_level
        if not two_level or subproblem.shift or subproblem.gradient.norm() == 0:
            return solve_free(self.parts, subproblem)
        most = self.parts.plan.gmres_iterations
        return solve_by_gmres(subproblem, kkt_system(subproblem), two_level, most)
