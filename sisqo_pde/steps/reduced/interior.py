"""Which bounds and zeros hold at the least value of a convex subproblem, by interior points.

Where the data far outweigh the cost, clipping a few entries upsets all others, and an active set
method needs about a hundred sets. Mehrotra's method (1992) needs some 15 steps. Each entry has four
slacks with their duals: of the two bounds, and of the two sides of the L1 cost.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, applied
from sisqo_pde.steps.reduced.feasible_set import FeasibleSet
from sisqo_pde.steps.reduced.projected_metric import ControlMetric
from sisqo_pde.steps.reduced.subproblem import ReducedSubproblem

_MAX_STEPS = 40
_GAP = 1e-10  # the fall of the complementarity at which the sets count as known
_INSIDE = 0.995  # of the way to the boundary
_TOLERANCE = 0.1  # of CG. The next step makes up for what is left


class InteriorPoint:
    """For a region without rows. `length` is that of a likely step, in the region's norm.

    `inverse` preconditions the reduced Hessian plus a diagonal, with the entries of a mask fixed.
    """

    def __init__(
        self,
        reduced: ReducedSubproblem,
        cost: ControlMetric,
        inverse: Callable[[np.ndarray, np.ndarray], Apply],
        region: FeasibleSet,
        length: float,
    ) -> None:
        self._reduced, self._cost, self._inverse, self._region = reduced, cost, inverse, region
        self._fixed, kinked = region.lower == region.upper, region.weights > 0
        limited = np.isfinite(region.lower), np.isfinite(region.upper), kinked, kinked
        self._used = np.array(limited) & ~self._fixed
        self._count = region.comm.allreduce(int(self._used.sum()))
        self._reach = length / np.sqrt(cost.diagonal.size * region.diagonal)
        margin = np.minimum(self._reach, (region.upper - region.lower) / 2)
        self.step, self.iterations = np.clip(0, region.lower + margin, region.upper - margin), 0

    def run(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the gradient at `step`, to an admissible step and its held entries."""
        region, used, beyond = self._region, self._used, self.step - self._region.zero
        sides = np.maximum([beyond, -beyond], 0) + self._reach
        slacks = np.where(used, [self.step - region.lower, region.upper - self.step, *sides], 1)
        push = self._mean(used * (abs(gradient) + region.weights) * self._reach)
        duals = used * [*push / slacks[:2], region.weights, region.weights]
        enough = _GAP * self._mean(slacks * duals)
        for _ in range(_MAX_STEPS):
            ratios = duals / slacks
            slacks, duals, gradient = self._advance(slacks, duals, gradient)
            if not (self._reduced.convex and self._mean(slacks * duals) > enough):
                break
        # Of a slack and its dual, the one that tends to zero falls faster (Tapia's indicator).
        lower, upper, above, below = used & (duals > ratios * slacks)
        held = [lower, upper, above & below]
        step = np.select(held, [region.lower, region.upper, region.zero], self.step)
        return np.clip(step, region.lower, region.upper), np.any(held, axis=0) | self._fixed

    def _mean(self, products: np.ndarray) -> float:
        return float(self._region.comm.allreduce(products.sum()) / self._count)

    def _advance(
        self, slacks: np.ndarray, duals: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's step, with all but the control eliminated."""
        used, kinked = self._used, self._used[2]
        divisors = np.where(kinked, duals[2:], 1)
        kink = kinked / (slacks[2:] / divisors).sum(axis=0)
        diagonal = (duals[:2] / slacks[:2]).sum(axis=0) + kink
        residual = gradient - duals[0] + duals[1] + (duals[3] - duals[2]) / 2
        inverse = self._inverse(diagonal, self._fixed)

        def force(aims: np.ndarray) -> PETSc.Vec:
            """`aims` are the changes of the products of slacks and duals."""
            bounds, sides = aims[:2] / slacks[:2], aims[2:] / divisors
            return self._free(bounds[0] - bounds[1] + kink * (sides[0] - sides[1]) - residual)

        def changes(aims: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            """Of the slacks and the duals, and the share of them that keeps all positive."""
            sides = aims[2:] / divisors
            slope = kink * (d - sides[0] + sides[1])
            turns, moves = np.array([-slope, slope]), np.array([d, -d])
            ds = used * [*moves, *sides - slacks[2:] * turns / divisors]
            dy = used * [*(aims[:2] - duals[:2] * moves) / slacks[:2], *turns]
            rate = np.max([-ds / slacks, -dy / np.where(used, duals, 1)], initial=_INSIDE)
            return ds, dy, _INSIDE / self._region.comm.allreduce(rate, op=MPI.MAX)

        # The predictor only tunes the step, so the preconditioner is enough for it.
        products = slacks * duals
        ds, dy, size = changes(-products, applied(inverse, force(-products)).array_r)
        gap, predicted = (
            self._mean(products),
            self._mean((slacks + size * ds) * (duals + size * dy)),
        )
        aims = used * (gap * (predicted / gap) ** 3 - products - size * ds * dy)
        d, image = self._solve(diagonal, inverse, force(aims))
        ds, dy, size = changes(aims, d)
        self.step = self.step + size * d
        return slacks + size * ds, duals + size * dy, gradient + size * image

    def _free(self, values: np.ndarray) -> PETSc.Vec:
        return self._cost.vector(np.where(self._fixed, 0.0, values))

    def _solve(
        self, diagonal: np.ndarray, inverse: Apply, rhs: PETSc.Vec
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rough solution, and its product with the reduced Hessian."""
        bound, left = 0.0, rhs.copy()

        def product(d: PETSc.Vec) -> PETSc.Vec:
            return self._free(self._reduced.hessian(d).array_r + diagonal * d.array_r)

        def precondition(residual: PETSc.Vec, step: PETSc.Vec) -> None:
            residual.copy(left)
            inverse(residual, step)

        def stop(_: PETSc.KSP, iteration: int, residual: float) -> bool:
            nonlocal bound
            bound = bound if iteration else _TOLERANCE * residual
            return residual <= bound

        d, count, failure = self._reduced.conjugate_gradients(product, precondition, rhs, stop)
        self.iterations += count
        if failure and failure.status != "krylov_stalled" and self._reduced.convex:
            raise failure
        return d.array_r.copy(), (rhs - left).array_r - diagonal * d.array_r
