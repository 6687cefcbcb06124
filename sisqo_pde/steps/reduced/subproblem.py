"""The tangential subproblem in the null space of J = [A B], as a function of the control alone."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import (
    Apply,
    Shell,
    applied,
)
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.krylov import Stop, run_krylov
from sisqo_pde.linalg.looseness import correcting, solves_to
from sisqo_pde.sqp.metric import root_of_product
from sisqo_pde.sqp.subproblem import Candidate, NonsmoothChange, Subproblem
from sisqo_pde.steps.reduced.projected_metric import ReducedParts

# Plain CG loses orthogonality to the large eigenvalues, and then repeats them. So directions are
# kept: as many as fit in the memory of 25 states, within these limits.
_KEPT_DIRECTIONS = 50, 500
_MOST_INEXACT = 50  # iterations with inexact solves. A good coarse space needs far fewer


class ReducedSubproblem:
    """Its gradient and its Hessian products, and CG on them."""

    def __init__(self, parts: ReducedParts, subproblem: Subproblem) -> None:
        self._subproblem, self._layout = subproblem, parts.metric.layout
        self._control, self._inexact = parts.metric.control, parts.plan.inexact_solves
        self._elimination = elimination = parts.metric.elimination
        self.reduce, self.extend = elimination.reduce, elimination.extend
        self._most = _MOST_INEXACT if self._inexact else 0
        self.too_slow = False  # CG took too long, so the plan has to change
        whole = parts.metric.multiplier_size(subproblem.iterate.gradient)
        part = parts.metric.multiplier_size(subproblem.gradient)
        self.gradient = self._layout.part(subproblem.gradient, 1)
        if part > 1e-14 * whole:  # else the multipliers have cancelled it
            with correcting(whole, part):
                self.gradient = self.reduce(subproblem.gradient)
        self.looseness = 0.0  # of the solves in a product
        self.convex, self.lack = True, 0.0  # until a direction of the curvature -lack Rz is met

    def hessian(self, control: PETSc.Vec, exact: bool = False) -> PETSc.Vec:
        with solves_to(0.0 if exact else self.looseness):
            return self._elimination.reduced_product(self._curve, control)

    def _curve(self, u: PETSc.Vec) -> PETSc.Vec:
        """Hu, for u in the null space. Notes negative curvature."""
        product, control = self._subproblem.hessian @ u, self._layout.part(u, 1)
        if not (curvature := u.dot(product)) > 0 and control.norm() != 0:
            if not math.isfinite(curvature):
                raise Breakdown("not_finite")
            length = root_of_product(control, applied(self._control.matrix, control))
            self.convex, self.lack = False, -curvature / length**2
        return product

    def judge(
        self,
        control: PETSc.Vec,
        forces: np.ndarray | None = None,
        kept: NonsmoothChange | None = None,
    ) -> Candidate:
        subproblem, u = self._subproblem, self.extend(control)
        delta = self._elimination.adjoint(subproblem.gradient + subproblem.hessian @ u)
        negligible = 1e-12 * (self._elimination.coupling @ control).norm()
        return subproblem.judge(
            u, delta, self._layout.join(None, forces), negligible, kept or NonsmoothChange()
        )

    def conjugate_gradients(
        self,
        product: Callable[[PETSc.Vec], PETSc.Vec],
        inverse: Apply,
        rhs: PETSc.Vec,
        stop: Stop,
    ) -> tuple[PETSc.Vec, int, Breakdown | None]:
        """Also ends at negative curvature."""
        (_, states), (_, controls), (fewest, most) = *self._layout.sizes, _KEPT_DIRECTIONS
        kept, limit = min(max(fewest, 25 * states // controls), most), 10 * controls + 50
        # With a coarse space there are no such eigenvalues, and loose products would spoil them.
        kept, limit = 2 if self._inexact else kept, self._most or limit
        defaults = {
            "ksp_type": "fcg",
            "ksp_fcg_mmax": kept,
            "ksp_fcg_truncation_type": "standard",
            "ksp_norm_type": "natural",
            "ksp_max_it": min(self._subproblem.max_iterations, limit),
        }
        raised: list[Breakdown] = []

        def action(control: PETSc.Vec, result: PETSc.Vec) -> None:
            try:
                product(control).copy(result)
            except Breakdown as breakdown:  # it would not survive its way through PETSc
                raised.append(breakdown)
                control.copy(result)

        def ended(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
            if raised:
                raise raised.pop()
            return not self.convex or stop(ksp, iteration, residual)

        operator = Shell.of(self._layout.comm, rhs.sizes, rhs.sizes, action)
        end = run_krylov("sisqo_projected_", defaults, operator, inverse, rhs, ended)
        self.too_slow |= 0 < self._most <= end[1]
        return end
