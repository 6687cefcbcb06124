"""The tangential subproblem without limits on the control."""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import (
    applied,
)
from sisqo_pde.sqp.metric import root_of_product
from sisqo_pde.sqp.solver import EXHAUSTED, TIGHTEST, Tangential
from sisqo_pde.sqp.subproblem import Candidate, Schedule, Subproblem
from sisqo_pde.steps.reduced.deflation import Deflation
from sisqo_pde.steps.reduced.subproblem import NullSpaceSteps, ReducedSubproblem

_MARGIN = 1e-2  # of the error of a loose product, beside the residual that is needed


class FreeSolve:
    """CG on the control. `loose`: its solves with A are only as exact as the residual needs."""

    def __init__(self, steps: NullSpaceSteps, subproblem: Subproblem, loose: bool) -> None:
        self._steps, self._subproblem, self._cost = steps, subproblem, steps.metric.cost
        self._reduced, self.deflation = ReducedSubproblem(steps, subproblem), Deflation()
        self._inverse = steps.precondition(None, subproblem.shift)
        self._left = -self._reduced.gradient  # CG's residual
        self._initial = self._norm(self._left)
        self._bound = subproblem.accuracy.bound(self._initial, steps.parameters.krylov_tolerance)
        self._margin, self.drifted = _MARGIN if loose else 0.0, False
        self._schedule = Schedule()
        self._accepted: Candidate | None = None

    def _norm(self, residual: PETSc.Vec) -> float:
        return root_of_product(residual, applied(self._cost.inverse, residual))

    def run(self, earlier: Deflation | None) -> Tangential:
        reduced, rhs = self._reduced, self._left.copy()
        if self._initial == 0:
            return Tangential(reduced.judge(rhs), 0)
        inverse = earlier.preconditioner(self._inverse, rhs) if earlier else self._inverse

        def precondition(residual: PETSc.Vec, step: PETSc.Vec) -> None:
            residual.copy(self._left)
            inverse(residual, step)

        product = self.deflation.recording(reduced.hessian)
        solution, count, failure = reduced.conjugate_gradients(
            product, precondition, rhs, self._stop
        )
        if not reduced.convex:
            return Tangential(None, count, shift=2 * (reduced.lack + self._subproblem.shift))
        if failure and failure.status == "krylov_stalled":
            self._accepted, self.drifted = reduced.judge(solution), self._margin > 0
        return Tangential(self._accepted, count, failure)

    def _needed(self, ksp: PETSc.KSP) -> float:
        if (final := self._subproblem.accuracy.final) is None:
            return self._bound
        bound = final(self._steps.metric.layout.join(None, ksp.getSolution()))
        return min(self._bound, max(bound, TIGHTEST * self._initial))

    def _stop(self, ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
        if self._inverse is not self._cost.inverse:  # CG's own norm is another
            residual = self._norm(self._left)
        bound = self._needed(ksp)
        # A product errs in proportion to its direction, which falls with the residual
        # (Simoncini and Szyld, 2003).
        self._reduced.looseness = self._margin * bound / (residual or 1.0)
        if iteration == 0 or residual > bound or not self._schedule.due(iteration):
            return False
        candidate = self._reduced.judge(ksp.getSolution())
        if candidate.test or candidate.lacks_curvature:
            self._accepted = candidate
        elif residual <= EXHAUSTED * self._initial:
            ksp.setTolerances(max_it=iteration)
        else:  # each test costs three solves, so wait until the next one can pass
            hint = self._steps.parameters.krylov_tolerance * candidate.direction.kkt_residual
            self._bound = min(bound, max(hint, residual / 10))
            self.drifted = self._margin > 0 and candidate.direction.dual_residual > 10 * residual
        return self._accepted is not None or self.drifted
