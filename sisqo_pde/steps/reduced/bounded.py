"""Steps under bounds on the control, an L1 cost, and limits on a few integrals.

The subproblems keep the bounds, the L1 cost and the linearized limits as they are. So every point
between x and x + d is admissible, and the rest of Algorithm 1 does not change. The violation of
the limits counts as a few more rows of c.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell, applied, transposed_product
from sisqo_pde.sqp.controls import Controls, IntegralLimits
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import Batch, ModelPoint, sizes_of_integrals
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import ROUNDING, Accuracy, Iterate, Subproblem
from sisqo_pde.steps.reduced.active_set import ActiveSetSolve, Penalty
from sisqo_pde.steps.reduced.feasible_set import FeasibleSet
from sisqo_pde.steps.reduced.projected import ProjectedSteps
from sisqo_pde.steps.reduced.projected_metric import ReducedParts


@dataclass(frozen=True, kw_only=True)
class BoundedIterate(Iterate):
    region: FeasibleSet  # of the changes of the control, after Newton's step for the state


class BoundedSteps(ProjectedSteps):
    longest_step = 1.0

    def __init__(
        self,
        parts: ReducedParts,
        parameters: Parameters,
        controls: Controls,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(parts, parameters)
        self.penalty, self.stiffened = penalty, parts.stiffened
        self._controls, self._limits = controls, controls.limits
        # The gradients of the integrals, with their adjoints and their reduced gradients.
        self._rows: tuple[list[PETSc.Vec], list[PETSc.Vec], list[PETSc.Vec]] = [], [], []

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
            y.maxpy(found.multipliers, self._rows[1])
            dual.maxpy(found.multipliers, self._rows[2])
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
            if gradients != self._rows[0]:
                adjoints = [self.elimination.adjoint(gradient) for gradient in gradients]
                pulls = (transposed_product(point.jacobian, y) for y in adjoints)
                self._rows = (
                    gradients,
                    adjoints,
                    [a + b for a, b in zip(gradients, pulls, strict=True)],
                )
            values = point.integrals + newton.mDot(gradients)
            # A state that is held at 0 is a sum too: that of the responses to all controls.
            responses = abs(point.x).mDot([abs(row) for row in self._rows[2]])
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
            np.array([row.array_r[entries] for row in self._rows[2]]).reshape(len(least), len(z)),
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
        self, iterate: Any, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        v, change, _ = super().normal_step(iterate, accuracy)
        if not self._limits or not np.any(iterate.weighed.rows):
            return v, change, 0
        control = _nearest(iterate.region, np.zeros_like(iterate.region.zero))
        rows = self._limits.scales * iterate.region.excess(control) - iterate.weighed.rows
        return (
            v + self.elimination.extend(self.metric.control.vector(control)),
            replace(change, rows=rows),
            0,
        )

    def admissible(self, iterate: Any, step: PETSc.Vec) -> PETSc.Vec:
        control = iterate.region.project(step.array_r[self.metric.layout.slices[1]])[0]
        return self.elimination.extend(self.metric.control.vector(control))

    def restore(self, iterate: Any, trial: ModelPoint, step: PETSc.Vec) -> PETSc.Vec | None:
        entries = self.metric.layout.slices[1]
        z = trial.x.array_r[entries]
        lower, upper = self._controls.bounds or (-np.inf, np.inf)
        region = replace(iterate.region, lower=lower - z, upper=upper - z, zero=-z)
        change = self._relief(iterate, trial, step, region.frozen())
        if self._limits:
            region = replace(region, **self._aims(self._limits, iterate, trial, step))
            change = _nearest(region, change)
        return (
            self.elimination.extend(self.metric.control.vector(change))
            if region.dot(change, change)
            else None
        )

    def _relief(
        self, iterate: Iterate, trial: ModelPoint, step: PETSc.Vec, region: FeasibleSet
    ) -> np.ndarray:
        """Newton's step against the penalty on what the PDE's curvature has added to the state."""
        if not (self.penalty and self.stiffened):
            return np.zeros_like(region.zero)
        stiffness, layout = self.penalty.change(iterate.x, step)[2], self.metric.layout
        pull = transposed_product(
            self.elimination.coupling,
            self.elimination.adjoint(stiffness * (trial.x - iterate.x - step)),
        )
        if pull.norm() == 0:
            return np.zeros_like(region.zero)
        held = region.lower == region.upper
        pull.array[held] = 0
        return -applied(self.stiffened(layout.part(stiffness, 0))(held, 0.0), pull).array_r

    def _aims(
        self, limits: IntegralLimits, iterate: Any, trial: ModelPoint, step: PETSc.Vec
    ) -> dict[str, Any]:
        aim = iterate.point.integrals + step.mDot(iterate.point.integral_gradients)
        tied = iterate.row_multipliers != 0
        least = np.where(tied, aim, np.minimum(limits.lower, aim)) - trial.integrals
        most = np.where(tied, aim, np.maximum(limits.upper, aim)) - trial.integrals
        return {"least": least, "most": most}

    def tangential(self, subproblem: Subproblem) -> Tangential:
        iterate: Any = subproblem.iterate
        return ActiveSetSolve(self.parts, subproblem, iterate.region, self.penalty).run()


def projected_steps(
    parts: ReducedParts, parameters: Parameters, controls: Controls
) -> ProjectedSteps:
    if controls.free:
        return ProjectedSteps(parts, parameters)
    return BoundedSteps(parts, parameters, controls)


def _nearest(region: FeasibleSet, here: np.ndarray) -> np.ndarray:
    """The nearest change that meets the rows. It leaves no bound or zero unless it has to."""
    change = region.frozen().project(here)[0]
    met = (abs(region.excess(change)) <= 1e-6 * abs(region.excess(here))).all()
    return change if met else region.project(here)[0]
