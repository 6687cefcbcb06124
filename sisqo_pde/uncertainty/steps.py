"""The step solver of a random PDE: projected CG, preconditioned by the nominal PDE."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, applied
from sisqo_pde.linalg.conjugate_gradients import ConjugateGradients
from sisqo_pde.linalg.elimination import Elimination
from sisqo_pde.plan import Samples
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.solvers.interface import Solvers
from sisqo_pde.solvers.pde import Linearizable
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import ModelPoint
from sisqo_pde.sqp.solver import StepSolver
from sisqo_pde.statement.risk import MeanVariance
from sisqo_pde.steps.reduced.bounded import projected_steps
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric, ReducedParts
from sisqo_pde.steps.state_bounds.dense import DenseQp, StoredResponses
from sisqo_pde.steps.state_bounds.steps import StateBoundedSteps
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.objective import Objective

_INNER_TOLERANCE = 0.03
_MOST_INNER = 50
_LEAST_SAMPLES = 16  # in a Hessian. With fewer, the nominal one costs more than it saves


class RandomSolvers(Solvers[ModelPoint]):
    """`elimination` is that of no state: the variables are the controls."""

    def __init__(
        self,
        nominal: Nominal,
        terms: ReducedModel,
        objective: Objective,
        elimination: Elimination,
        controls: Controls,
    ) -> None:
        self._inner, self.planner, self._terms = nominal.inner, nominal.planner, terms
        self._objective, self._elimination, self._controls = objective, elimination, controls
        bounds, convex = controls.state, not isinstance(nominal.risk, MeanVariance)
        values = bounds.comm.allreduce(len(bounds.lower)) // bounds.comm.size if bounds else None
        self._samples = Samples(convex, True, controls.limits is not None, values)
        self._hessian: tuple[PETSc.Vec, int] = elimination.layout.join(), 0
        self._parts: ReducedParts | None = None

    @property
    def inner_iterations(self) -> int:
        return int(self._inner.solvers.inner_iterations)

    def expect(self, x: PETSc.Vec, samples: int) -> None:
        """The next solves are with a Hessian at x, of so many samples."""
        self._hessian = x, samples

    def build(self, point: ModelPoint, batch: Batch) -> StepSolver:
        terms, no_state = self._terms, self._elimination
        self._parts = nominal = self._nominal_parts(point.x)
        plan = nominal.plan
        control = nominal.metric.control
        metric = ProjectedMetric.of(no_state, no_state.layout.part(point.x, 0), control)
        self._objective.measure_in(control.diagonal)

        def precondition(
            held: np.ndarray | None, shift: float, diagonal: np.ndarray | None = None
        ) -> Apply:
            (x, samples), plain = self._hessian, nominal.precondition(held, shift, diagonal)
            if samples < _LEAST_SAMPLES or not plan.nominal_pde or diagonal is not None:
                return plain
            term = terms.nominal(x.array_r)

            def product(d: PETSc.Vec) -> PETSc.Vec:
                image = term.product(d, newton=False)
                return image + shift * applied(control.matrix, d) if shift else image

            return _roughly_inverse(product, plain)

        parts = ReducedParts(plan, metric, precondition)
        if bounds := self._controls.state:
            weights = nominal.metric.state_weights
            count = bounds.comm.allreduce(len(bounds.lower)) // weights.size
            solver = DenseQp(bounds.comm, StoredResponses(metric, bounds, point))
            each = np.tile(weights.array_r / count, count)
            return StateBoundedSteps(
                solver,
                parts,
                self.planner.options,
                self._controls,
                each,
                self._nominal_point,
            )
        return projected_steps(parts, self.planner.options, self._controls)

    def nominal_inverse(self, x: PETSc.Vec) -> Apply:
        """Roughly that of the nominal PDE's Hessian at x, with the bounds that hold there."""
        term, bounds = self._terms.nominal(x.array_r), self._controls.bounds
        if self._parts is None or self._nominal_is_outdated(x):
            self._parts = self._nominal_parts(x)
        held = None if bounds is None else (x.array_r <= bounds[0]) | (x.array_r >= bounds[1])
        plain = self._parts.precondition(held, 0.0, None)
        return _roughly_inverse(lambda d: term.product(d, newton=False), plain)

    def outdated(self, point: ModelPoint, batch: Batch) -> bool:
        traits = self._inner.traits
        if traits.linear and traits.quadratic:
            return False
        if self._controls.state and not traits.linear:  # the samples' responses have changed
            return True
        return self._nominal_is_outdated(point.x)

    def _nominal_point(self, x: PETSc.Vec) -> Linearizable:
        point = self._terms.nominal(x.array_r).point
        assert isinstance(point, Linearizable)
        return point

    def _nominal_parts(self, x: PETSc.Vec) -> ReducedParts:
        return self._inner.solvers.parts(self._nominal_point(x), self._terms.batch, self._samples)

    def _nominal_is_outdated(self, x: PETSc.Vec) -> bool:
        return self._inner.solvers.outdated(self._nominal_point(x), self._terms.batch)


def _roughly_inverse(product: Callable[[PETSc.Vec], PETSc.Vec], inverse: Apply) -> Apply:
    """A few steps of CG, which end at negative curvature. `inverse` keeps held entries at zero."""

    def apply(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        method = ConjugateGradients(product, rhs.copy(), kept=1)
        direction = applied(inverse, rhs)
        direction.copy(solution)
        enough = _INNER_TOLERANCE**2 * rhs.dot(direction)
        for _ in range(_MOST_INNER):
            if not (method.residual.dot(direction) > enough and method.advance(direction) > 0):
                return
            method.solution.copy(solution)
            direction = applied(inverse, method.residual)

    return apply
