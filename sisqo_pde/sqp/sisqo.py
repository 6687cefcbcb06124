"""One iteration of Algorithm 1 in Curtis, Robinson and Zhou."""

import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.sqp import rules
from sisqo_pde.sqp.feasible_search import FeasibleSearch
from sisqo_pde.sqp.hessians import Hessians
from sisqo_pde.sqp.merit_search import MeritSearch, Move
from sisqo_pde.sqp.meter import Meter
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import Batch, Model
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import Accuracy, Candidate, Iterate, Subproblem

_FLAT = 99.0  # a step that a shift holds back this much has next to no curvature of its own


@dataclass(frozen=True)
class Adaptive:
    """The numbers that one iteration hands to the next."""

    merit: float = math.nan  # tau
    ratio: float = math.nan  # xi
    unit: float = 1.0
    previous_residual: float = math.inf  # |(g + J'y, c)| with the last g, J and c
    damping: float = 0.0  # the multiple of R that the next Hessian starts with
    iteration: int = 0
    violation_unit: float = 0.0  # of the step solver that tau refers to
    feasible: bool = False  # every iterate from here on solves the PDE

    def restarted(self, unit: float, parameters: Parameters) -> "Adaptive":
        """For a new merit function, with gradients of about the size `unit`."""
        unit = unit if parameters.relative_constants and unit > 0 else 1.0
        merit, ratio = parameters.initial_merit_parameter / unit, parameters.initial_ratio_parameter
        return replace(self, unit=unit, merit=merit, ratio=ratio, previous_residual=math.inf)


@dataclass(frozen=True)
class Step:
    """An accepted step and how it was found."""

    subproblem: Subproblem
    candidate: Candidate
    move: Move
    y: PETSc.Vec
    newton: bool  # with the true Hessian, and to its full length
    held_back: float  # the factor by which a shift has shortened it
    state: Adaptive  # for the next iteration


class Sisqo:
    """It keeps nothing from one step to the next. Restart the state whenever the metric changes."""

    def __init__(self, model: Model, meter: Meter, parameters: Parameters, seed: int) -> None:
        self.model, self.meter, self.parameters, self._seed = model, meter, parameters, seed

    def step(
        self,
        state: Adaptive,
        iterate: Iterate,
        batch: Batch,
        batch_is_exact: bool,
        accuracy: Accuracy,
        judge: Batch,
    ) -> Step:
        """`batch` supplies the Hessian and `judge` the step size. Neither is the gradient's."""
        p, steps = self.parameters, self.meter.steps
        beta = rules.step_scale(state.iteration, p)
        hessians = Hessians(self.model.traits, steps, iterate, batch, state.damping)

        v, change = self._normal_step(iterate, accuracy)
        subproblem, candidate = self._tangential_step(state, iterate, hessians, v, change, accuracy)
        d = candidate.direction
        if candidate.test == 2:
            state = replace(state, merit=rules.merit_parameter(d, state.merit, p))
        if not (d.length**2 > 0 and d.model_reduction(state.merit) > 0):
            raise Breakdown("stalled")
        state = replace(state, ratio=rules.ratio_parameter(d, state.merit, state.ratio, p))
        rule = rules.StepSizeRule(d, state.merit, state.ratio, beta, p, steps.longest_step)
        line = (FeasibleSearch if state.feasible else MeritSearch)(
            self.model, self.meter, iterate, v + candidate.u, rule, judge, batch_is_exact
        )
        move = line.move(self._seed, state.iteration)

        if move.size >= 1 and hessians.held_back(candidate) >= _FLAT and line.unbounded():
            raise Breakdown("unbounded")
        damping = state.damping
        if p.lipschitz == "step":
            damping = hessians.damping(candidate, move.size / (beta * rule.choose(0.0)), move.gain)
        residual = math.hypot(candidate.dual_norm, iterate.feasibility)
        return Step(
            subproblem,
            candidate,
            move,
            iterate.y + candidate.delta,
            move.size == 1 and hessians.newton,
            hessians.held_back(candidate),
            replace(
                state, previous_residual=residual, damping=damping, iteration=state.iteration + 1
            ),
        )

    def _normal_step(
        self, iterate: Iterate, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual]:
        if iterate.feasibility == 0:
            return 0 * iterate.x, iterate.weighed
        v, change = self.meter.normal(iterate, accuracy)
        stuck = (iterate.weighed + change).norm() >= (1 - 1e-12) * iterate.feasibility
        stuck = stuck and not self.meter.steps.any_rank
        if stuck and iterate.feasibility > max(1e3 * iterate.rounding, accuracy.enough):
            raise Breakdown("infeasible")
        return v, change

    def _tangential_step(
        self,
        state: Adaptive,
        iterate: Iterate,
        hessians: Hessians,
        v: PETSc.Vec,
        change: WeightedResidual,
        accuracy: Accuracy,
    ) -> tuple[Subproblem, Candidate]:
        """Modifies the Hessian until a step passes a termination test."""
        parameters = self.parameters
        subproblem = Subproblem(
            iterate=iterate,
            hessian=hessians.matrix(),
            v=v,
            normal_change=change,
            metric=self.meter.steps.metric,
            parameters=parameters,
            accuracy=accuracy,
            merit=state.merit,
            beta=rules.step_scale(state.iteration, parameters),
            unit=max(state.unit, iterate.residual) if parameters.relative_constants else 1.0,
            previous_residual=state.previous_residual,
            max_iterations=parameters.max_krylov_per_step,
            shift=hessians.shift,
            descent_suffices=state.feasible and accuracy.rough and not np.any(iterate.weighed.rows),
        )
        while True:
            end = self.meter.tangential(subproblem)
            if end.candidate and end.candidate.test:
                return subproblem, end.candidate
            if end.descent and end.descent.direction.slope < 0 and hessians.settle(end):
                return subproblem, end.descent
            if end.failure and not _modification_may_help(subproblem, end):
                raise end.failure
            if not hessians.modify(end):
                raise end.failure or Breakdown("stalled")
            subproblem = replace(subproblem, hessian=hessians.matrix(), shift=hessians.shift)


def _modification_may_help(subproblem: Subproblem, end: Tangential) -> bool:
    """A solve that overflows, or breaks down early and far off, has met a singular Hessian."""
    if end.candidate is None:
        return end.failure is not None and end.failure.status == "not_finite"
    far = end.candidate.direction.dual_residual > 1e-3 * subproblem.iterate.residual
    return end.candidate.lacks_curvature or (far and end.iterations < subproblem.max_iterations)
