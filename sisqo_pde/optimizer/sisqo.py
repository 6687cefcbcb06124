"""One iteration of Algorithm 1 in Curtis, Robinson and Zhou."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

from sisqo_pde.optimizer import rules
from sisqo_pde.optimizer.blocks import applied, shell, transposed_product
from sisqo_pde.optimizer.breakdown import Breakdown
from sisqo_pde.optimizer.lipschitz import Line, Move
from sisqo_pde.optimizer.metric import Weighed
from sisqo_pde.optimizer.model import Batch, Model
from sisqo_pde.optimizer.parameters import Parameters
from sisqo_pde.optimizer.steps import StepSolver
from sisqo_pde.optimizer.subproblem import Accuracy, Candidate, Point, Subproblem

_BLENDS = (*(10.0**-power for power in range(1, 11)), 0.0)  # iota, section 4.5


@dataclass
class Adaptive:
    """The numbers that one iteration hands to the next."""

    merit: float = math.nan  # tau
    ratio: float = math.nan  # xi
    unit: float = 1.0
    previous_residual: float = math.inf  # |(g + J'y, c)| with the last g, J and c
    iteration: int = 0
    normal_iterations: int = 0
    tangential_iterations: int = 0
    term_gradients: int = 0


@dataclass(frozen=True)
class Step:
    """An accepted step and how it was found."""

    subproblem: Subproblem
    candidate: Candidate
    move: Move
    y: PETSc.Vec
    modifications: int


def _blend_may_help(subproblem: Subproblem, candidate: Candidate, iterations: int) -> bool:
    """A solve that breaks down early, far from a solution, has met a singular Hessian."""
    far = candidate.direction.dual_residual > 1e-3 * subproblem.point.residual
    return candidate.lacks_curvature or (far and iterations < subproblem.max_iterations)


class Sisqo:
    """Call `restart` first, and again whenever the metric changes."""

    steps: StepSolver

    def __init__(
        self, model: Model, parameters: Parameters, seed: int, krylov_budget: int | None = None
    ) -> None:
        self.model, self.parameters, self.state = model, parameters, Adaptive()
        self._seed, self._krylov_budget = seed, krylov_budget

    def restart(self, unit: float) -> None:
        """Start a new merit function, for gradients of about the size `unit`."""
        state, parameters = self.state, self.parameters
        state.unit = unit if parameters.relative_constants and unit > 0 else 1.0
        state.merit = parameters.initial_merit_parameter / state.unit
        state.ratio = parameters.initial_ratio_parameter
        state.previous_residual = math.inf

    def measure(self, x: PETSc.Vec, y: PETSc.Vec, gradient: PETSc.Vec) -> Point:
        metric = self.steps.metric
        c, jacobian = self.model.constraints(x), self.model.jacobian(x)
        weighed = metric.weigh(c)
        y = self.steps.multipliers(gradient, y)
        dual = gradient + transposed_product(jacobian, y)
        held = self.steps.bound_multipliers(x, dual)
        norms = weighed.norm(), metric.dual_norm(dual + held), metric.norm(x)
        return Point(x, y, gradient, c, jacobian, dual, held, weighed, *norms)

    def step(self, point: Point, batch: Batch, batch_is_exact: bool, accuracy: Accuracy) -> Step:
        """`batch` supplies second-order information, and is drawn apart from the gradient."""
        state, parameters = self.state, self.parameters
        beta = rules.step_scale(state.iteration, parameters)
        with PETSc.Log.Stage("sisqo normal step"):
            v, change = self._normal_step(point, accuracy)
        with PETSc.Log.Stage("sisqo tangential step"):
            subproblem, candidate, modifications = self._tangential_step(
                point, batch, v, change, beta, accuracy
            )
        direction = candidate.direction
        if candidate.test == 2:
            state.merit = rules.merit_parameter(direction, state.merit, parameters)
        if not (direction.length**2 > 0 and direction.model_reduction(state.merit) > 0):
            raise Breakdown("stalled")
        state.ratio = rules.ratio_parameter(direction, state.merit, state.ratio, parameters)
        rule = rules.StepSizeRule(
            direction, state.merit, state.ratio, beta, parameters, self.steps.longest_step
        )
        line = Line(self.model, self.steps, point, v + candidate.u, rule, batch, batch_is_exact)
        with PETSc.Log.Stage("sisqo step size"):
            move = line.move(self._seed, state.iteration)
            if modifications and move.size >= 1 and line.unbounded():
                raise Breakdown("unbounded")
        state.normal_iterations += line.normal_iterations
        state.term_gradients += line.term_gradients
        state.previous_residual = math.hypot(candidate.dual_norm, point.feasibility)
        state.iteration += 1
        return Step(subproblem, candidate, move, point.y + candidate.delta, modifications)

    def _normal_step(self, point: Point, accuracy: Accuracy) -> tuple[PETSc.Vec, Weighed]:
        if point.feasibility == 0:
            return 0 * point.x, point.weighed
        v, change, iterations = self.steps.normal(point.jacobian, point.weighed, accuracy)
        self.state.normal_iterations += iterations
        stuck = (point.weighed + change).norm() >= (1 - 1e-12) * point.feasibility
        if stuck and point.feasibility > max(1e3 * point.rounding, accuracy.enough):
            raise Breakdown("infeasible")
        return v, change

    def _tangential_step(
        self,
        point: Point,
        batch: Batch,
        v: PETSc.Vec,
        change: Weighed,
        beta: float,
        accuracy: Accuracy,
    ) -> tuple[Subproblem, Candidate, int]:
        state, parameters = self.state, self.parameters
        for modifications, hessian in enumerate(self._hessians(point, batch)):
            left = math.inf if self._krylov_budget is None else self._krylov_budget
            left -= state.tangential_iterations
            if left <= 0:
                raise Breakdown("max_krylov_iterations")
            subproblem = Subproblem(
                point=point,
                hessian=hessian,
                v=v,
                normal_change=change,
                metric=self.steps.metric,
                parameters=parameters,
                accuracy=accuracy,
                merit=state.merit,
                beta=beta,
                unit=max(state.unit, point.residual) if parameters.relative_constants else 1.0,
                previous_residual=state.previous_residual,
                max_iterations=int(min(parameters.max_krylov_per_step, left)),
            )
            candidate, iterations, failure = self.steps.tangential(subproblem)
            state.tangential_iterations += iterations
            if failure and iterations >= left:
                raise Breakdown("max_krylov_iterations")
            if candidate and candidate.test:
                return subproblem, candidate, modifications
            if failure and not (candidate and _blend_may_help(subproblem, candidate, iterations)):
                raise failure
        raise failure or Breakdown("stalled")

    def _hessians(self, point: Point, batch: Batch) -> Iterator[PETSc.Mat]:
        """The Hessian of the Lagrangian, then ever more convex stand-ins."""
        model, metric = self.model, self.steps.metric
        hessian = model.hessian(point.x, point.y, batch)
        yield hessian
        if model.gauss_newton and not model.linear:
            hessian = model.hessian(point.x, None, batch)
            yield hessian
        for share in _BLENDS:

            def blend(x: PETSc.Vec, y: PETSc.Vec, share: float = share) -> None:
                hessian.mult(x, y)
                y.axpby(1 - share, share, applied(metric.matrix, x))

            yield shell(model.comm, point.x.sizes, point.x.sizes, blend)
