"""Steps under bounds on the control, an L1 cost, and limits on a few integrals.

The subproblems keep the bounds, the L1 cost and the linearized limits as they are. So every point
between x and x + d is admissible, and the rest of Algorithm 1 does not change. The violation of
the limits counts as a few more rows of c.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell
from sisqo_pde.sqp.controls import Controls, IntegralLimits
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import Batch, ModelPoint, sizes_of_integrals
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import StepSolver, Tangential
from sisqo_pde.sqp.subproblem import ROUNDING, Accuracy, Iterate, Subproblem
from sisqo_pde.steps.reduced.active_set import ActiveSetSolve
from sisqo_pde.steps.reduced.feasible_set import FeasibleSet
from sisqo_pde.steps.reduced.projected import ProjectedSteps
from sisqo_pde.steps.reduced.projected_metric import ReducedParts


@dataclass(frozen=True, kw_only=True)
class BoundedIterate(Iterate):
    region: FeasibleSet  # of the changes of the control, after Newton's step for the state


def _region_of(iterate: Iterate) -> FeasibleSet:
    assert isinstance(iterate, BoundedIterate)
    return iterate.region


class BoundedSteps(ProjectedSteps):
    longest_step = 1.0

    def __init__(self, parts: ReducedParts, parameters: Parameters, controls: Controls) -> None:
        super().__init__(parts, parameters)
        self._controls, self._limits = controls, controls.limits
        self._gradients: list[PETSc.Vec] = []  # of the integrals
        self._rows = np.zeros((0, parts.metric.layout.sizes[1][0]))  # the same, reduced

    def measure(self, point: ModelPoint, y: PETSc.Vec, gradient: PETSc.Vec) -> BoundedIterate:
        metric, layout = self.metric, self.metric.layout
        weighed, y, dual = self.balance(point, y, gradient)
        region, noise = self._region(point, layout.join(-weighed.left))
        here = np.zeros_like(region.zero)
        found = region.stationarity(here, dual.array_r[layout.slices[1]])
        if self._limits:
            unset = (self._limits.scales == 0) & (region.lengths > 0)
            self._limits.scales[unset] = 1 / region.lengths[unset]
            weighed = replace(weighed, rows=self._limits.scales * region.excess(here))
            forces = dual.duplicate()
            forces.maxpy(found.multipliers, self._gradients)
            y = y + self.elimination.adjoint(forces)
            dual = dual + layout.join(None, found.multipliers @ self._rows)
        pull = dual.array_r[layout.slices[1]]
        pull = pull + np.clip(-pull, *region.cost_slopes(here))
        at_bound = found.held & ((region.lower >= 0) | (region.upper <= 0))
        held = layout.join(None, np.where(at_bound, -pull, 0.0))
        left = metric.dual_norm(layout.join(layout.part(dual, 0), found.residual))
        norms = weighed.norm(), left, metric.norm(point.x)
        rows = found.multipliers, noise
        return BoundedIterate(point, y, gradient, dual, held, weighed, *norms, *rows, region=region)

    def _region(self, point: ModelPoint, newton: PETSc.Vec) -> tuple[FeasibleSet, np.ndarray]:
        """With the rounding error of each integral."""
        controls, limits, entries = self._controls, self._limits, self.metric.layout.slices[1]
        z = point.x.array_r[entries]
        lower, upper = controls.bounds or (-np.inf, np.inf)
        least = most = noise = np.zeros(0)
        if limits:
            gradients = point.integral_gradients
            if gradients != self._gradients:
                rows = [self.elimination.reduce(gradient).array_r.copy() for gradient in gradients]
                self._gradients, self._rows = gradients, np.array(rows)
            values = point.integrals + newton.mDot(gradients)
            # A state that is held at 0 is a sum too: that of the responses to all controls.
            responses = self.metric.layout.comm.allreduce(abs(self._rows) @ abs(z))
            noise = ROUNDING * (sizes_of_integrals(point) + responses)
            least, most = (
                np.where(abs(a - values) <= noise, 0, a - values)
                for a in (limits.lower, limits.upper)
            )
        region = FeasibleSet(
            self.metric.layout.comm,
            self.metric.control.diagonal.array_r,
            lower - z,
            upper - z,
            -z,
            np.zeros(len(z)) if controls.sparsity is None else controls.sparsity,
            self._rows,
            least,
            most,
        )
        return region, noise

    def hessian(self, iterate: Iterate, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        point = iterate.point
        hessian = point.hessian(y, batch)
        more = (
            point.integral_hessian(iterate.row_multipliers)
            if iterate.row_multipliers.any()
            else None
        )
        if more is None:
            return hessian
        size = iterate.x.sizes
        return Shell.of(
            self.metric.layout.comm, size, size, lambda x, y: y.waxpy(1.0, hessian @ x, more @ x)
        )

    def normal_step(
        self, iterate: Iterate, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        v, change, _ = super().normal_step(iterate, accuracy)
        if not self._limits or not np.any(iterate.weighed.rows):
            return v, change, 0
        control = _nearest(_region_of(iterate), np.zeros_like(_region_of(iterate).zero))
        rows = self._limits.scales * _region_of(iterate).excess(control) - iterate.weighed.rows
        return (
            v + self.elimination.extend(self.metric.control.vector(control)),
            replace(change, rows=rows),
            0,
        )

    def restore(self, iterate: Iterate, trial: ModelPoint, step: PETSc.Vec) -> PETSc.Vec | None:
        if not self._limits:
            return None
        z = trial.x.array_r[self.metric.layout.slices[1]]
        lower, upper = self._controls.bounds or (-np.inf, np.inf)
        aims = self._aims(self._limits, iterate, trial, step)
        region = replace(_region_of(iterate), lower=lower - z, upper=upper - z, zero=-z, **aims)
        change = self.metric.control.vector(_nearest(region, np.zeros_like(z)))
        return self.elimination.extend(change) if change.norm() else None

    def _aims(
        self, limits: IntegralLimits, iterate: Iterate, trial: ModelPoint, step: PETSc.Vec
    ) -> dict[str, Any]:
        aim = iterate.point.integrals + step.mDot(iterate.point.integral_gradients)
        tied = iterate.row_multipliers != 0
        least = np.where(tied, aim, np.minimum(limits.lower, aim)) - trial.integrals
        most = np.where(tied, aim, np.maximum(limits.upper, aim)) - trial.integrals
        return {"least": least, "most": most}

    def tangential(self, subproblem: Subproblem) -> Tangential:
        iterate = subproblem.iterate
        return ActiveSetSolve(self.parts, subproblem, _region_of(iterate)).run()


def projected_steps(parts: ReducedParts, parameters: Parameters, controls: Controls) -> StepSolver:
    if parts.under_state_bounds:
        return parts.under_state_bounds(parts, parameters, controls)
    if controls.free:
        return ProjectedSteps(parts, parameters)
    return BoundedSteps(parts, parameters, controls)


def _nearest(region: FeasibleSet, here: np.ndarray) -> np.ndarray:
    """The nearest change that meets the rows. It leaves no bound or zero unless it has to."""
    change = region.frozen().project(here)[0]
    met = (abs(region.excess(change)) <= 1e-6 * abs(region.excess(here))).all()
    return change if met else region.project(here)[0]
