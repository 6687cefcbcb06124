"""The step solver of a random PDE: projected CG, preconditioned by the nominal PDE."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Layout, applied, block_matrix
from sisqo_pde.models.interface import Solvers
from sisqo_pde.options import Options
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.steps.reduced.bounded import projected_steps
from sisqo_pde.steps.reduced.projected import ProjectedSteps
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric

_INNER_TOLERANCE = 0.03
_MOST_INNER = 50
_LEAST_SAMPLES = 12  # in a Hessian. With fewer, the nominal one costs more than it saves


class _NoState:
    def solve(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return rhs.duplicate()

    solve_transposed = solve


class RandomSolvers(Solvers):
    def __init__(self, model: Any, options: Options, convex: bool) -> None:
        self._terms, self._objective, self._inner = model.terms, model.objective, model.terms.inner
        self._layout, self._controls = model.layout, model.controls
        self._options, self._convex = options, convex
        self._hessian: tuple[PETSc.Vec, int] = model.start, 0

    @property
    def inner_iterations(self) -> int:
        return int(self._inner.solvers.inner_iterations)

    def expect(self, x: PETSc.Vec, samples: int) -> None:
        """The next solves are with a Hessian at x, of so many samples."""
        self._hessian = x, samples

    def build(self, point: Any, batch: Batch) -> ProjectedSteps:
        terms, layout = self._terms, self._layout
        nominal = self._inner.solvers.build(terms.nominal(point.x.array_r).point, terms.only)
        cost, nothing = nominal.metric.cost, Layout(layout.comm, layout.sizes[:1])
        metric = ProjectedMetric.of(layout, _NoState(), nothing.join(), cost)
        coupling = block_matrix(nothing, Layout(layout.comm, layout.sizes[1:]), [])
        steps = projected_steps(metric, coupling, self._options, self._controls)
        steps.residual_bounds_error, self._objective.scale = (
            nominal.residual_bounds_error and self._convex,
            cost.diagonal,
        )
        plain = nominal.precondition

        def precondition(held: np.ndarray | None, shift: float) -> Apply:
            x, samples = self._hessian
            # The null space of limits on integrals needs a linear preconditioner.
            if samples < _LEAST_SAMPLES or self._controls.limits:
                return plain(held, shift)
            term = terms.nominal(x.array_r)

            def product(d: PETSc.Vec) -> PETSc.Vec:
                image = term.product(d, newton=False)
                return image + shift * applied(cost.matrix, d) if shift else image

            return _roughly_inverse(product, plain(held, shift))

        steps.precondition = precondition
        return steps

    def outdated(self, point: Any, batch: Batch) -> bool:
        terms, traits = self._terms, self._inner.traits
        if traits.linear and traits.quadratic:
            return False
        return bool(self._inner.solvers.outdated(terms.nominal(point.x.array_r).point, terms.only))

    def fall_back(self) -> bool:
        return bool(self._inner.solvers.fall_back())


def _roughly_inverse(product: Any, inverse: Apply) -> Apply:
    """A few steps of CG, which end at negative curvature. `inverse` keeps held entries at zero."""

    def apply(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        residual, direction = rhs.copy(), applied(inverse, rhs)
        first = size = residual.dot(direction)
        direction.copy(solution)
        for iteration in range(_MOST_INNER if first > 0 else 0):
            image = product(direction)
            if not (curvature := direction.dot(image)) > 0:
                return
            solution.axpby(size / curvature, min(iteration, 1), direction)
            residual.axpy(-size / curvature, image)
            step, before = applied(inverse, residual), size
            if (size := residual.dot(step)) <= _INNER_TOLERANCE**2 * first:
                return
            direction.aypx(size / before, step)

    return apply
