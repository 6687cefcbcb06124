"""Counts the work of Algorithm 1, holds it to its budget, and names its stages in PETSc's log."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import Batch, ModelPoint
from sisqo_pde.sqp.solver import StepSolver, Tangential
from sisqo_pde.sqp.subproblem import Accuracy, Iterate, Subproblem


@dataclass
class Work:
    normal_iterations: int = 0
    tangential_iterations: int = 0
    term_gradients: int = 0


class Meter:
    """Set `steps` first, and again whenever the metric changes."""

    steps: StepSolver

    def __init__(self, krylov_budget: int | None) -> None:
        self.work, self._budget = Work(), krylov_budget or math.inf

    def normal(
        self, iterate: Iterate, accuracy: Accuracy, c: WeightedResidual | None = None
    ) -> tuple[PETSc.Vec, WeightedResidual]:
        """For the point's own violation, or for another residual `c`."""
        with PETSc.Log.Stage("sisqo normal step"):
            if c is None:
                v, change, iterations = self.steps.normal_step(iterate, accuracy)
            else:
                v, change, iterations = self.steps.normal(iterate.point.jacobian, c, accuracy)
        self.work.normal_iterations += iterations
        return v, change

    def settle(self, point: ModelPoint, origin: ModelPoint, step: PETSc.Vec) -> ModelPoint | None:
        """`point`, moved to where the constraints are as their linear model at `origin` says."""
        if not self.steps.settles:
            return None
        point, solves = self.steps.settle(point, origin.constraints + origin.jacobian @ step)
        self.work.normal_iterations += solves
        return point

    def tangential(self, subproblem: Subproblem) -> Tangential:
        left = self._budget - self.work.tangential_iterations
        if left > 0:
            most = int(min(subproblem.max_iterations, left))
            with PETSc.Log.Stage("sisqo tangential step"):
                end = self.steps.tangential(replace(subproblem, max_iterations=most))
            self.work.tangential_iterations += end.iterations
            if not end.failure or end.iterations < left:
                return end
        raise Breakdown("max_krylov_iterations")

    def gradient(self, point: ModelPoint, batch: Batch) -> PETSc.Vec:
        self.work.term_gradients += len(batch)
        return point.gradient(batch)
