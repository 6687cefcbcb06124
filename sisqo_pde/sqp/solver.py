"""What the optimizer asks of the solvers of its two subproblems."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.sqp.metric import Metric, WeightedResidual
from sisqo_pde.sqp.model import Batch, ModelPoint
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.subproblem import Accuracy, Candidate, Iterate, Subproblem

EXHAUSTED = 1e-15  # a Krylov residual below this share of the first one means nothing


class Tangential(NamedTuple):
    """The end of a tangential solve. Neither a candidate nor a failure: negative curvature."""

    candidate: Candidate | None
    iterations: int
    failure: Breakdown | None = None
    shift: float = 0.0  # that the Hessian seems to need
    descent: Candidate | None = None  # passes no test, but lowers the model


class Errors(NamedTuple):
    """Relative measures of one point."""

    feasibility: float
    stationarity: float
    step: float  # the error of the worst variable, as a Newton step tells it


class StepSolver(ABC):
    """A metric, and solvers that suit it."""

    longest_step = math.inf
    restarts_cheaply = False  # its tangential solver converges at a steady rate
    any_rank = False  # where no normal step helps, a tangential one may lead on
    settles = False  # `settle` replaces the second-order correction
    violation_unit = 0.0  # if positive, |c| over this is one norm in all metrics of the run
    solves_state = False  # it has an exact solver with A, so a feasible point is cheap
    first_damping = least_damping = 0.0

    def __init__(self, metric: Metric, parameters: Parameters) -> None:
        self.metric, self.parameters = metric, parameters

    def multipliers(self, gradient: PETSc.Vec, y: PETSc.Vec) -> PETSc.Vec:
        """`y`, or better multipliers if they are cheap."""
        return y

    def measure(self, point: ModelPoint, y: PETSc.Vec, gradient: PETSc.Vec) -> Iterate:
        weighed, y = self.metric.weigh(point.constraints), self.multipliers(gradient, y)
        dual = gradient + transposed_product(point.jacobian, y)
        norms = weighed.norm(), self.metric.dual_norm(dual), self.metric.norm(point.x)
        return Iterate(point, y, gradient, dual, dual.duplicate(), weighed, *norms)

    def part_lengths(self, x: PETSc.Vec) -> np.ndarray | None:
        """Of each part of the control that has a unit of its own, if they are known."""
        return None

    def hessian(self, iterate: Iterate, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        return iterate.point.hessian(y, batch)

    def restore(self, iterate: Iterate, trial: ModelPoint, step: PETSc.Vec) -> PETSc.Vec | None:
        """A change of `trial` that brings what has limits back to the values of `step`."""
        return None

    def normal_step(
        self, iterate: Iterate, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        return self.normal(iterate.point.jacobian, iterate.weighed, accuracy)

    def settle(self, point: ModelPoint, wanted: PETSc.Vec) -> tuple[ModelPoint, int]:
        """A point near this one whose constraints are nearer to `wanted`, and its solves."""
        return point, 0

    def errors(self, iterate: Iterate, tol: float) -> Errors | None:
        """If the solver has a stopping test of its own."""
        return None

    @abstractmethod
    def normal(
        self, jacobian: PETSc.Mat, c: WeightedResidual, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        """v, Jv and the number of iterations."""

    @abstractmethod
    def tangential(self, subproblem: Subproblem) -> Tangential: ...
