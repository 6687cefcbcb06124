"""Solve the PDE for a fixed control, by Newton's method from a state that is already near."""

import math
from typing import TYPE_CHECKING

from petsc4py import PETSc

from sisqo_pde.fem.discretization import STATE
from sisqo_pde.fem.inverses import diagonal_sign
from sisqo_pde.fem.metrics import StepFactory
from sisqo_pde.optimizer.breakdown import Breakdown
from sisqo_pde.optimizer.krylov import run_krylov

if TYPE_CHECKING:
    from sisqo_pde.fem.model import FormModel

_TOLERANCE = 1e-11  # of the residual, relative to A w
_ACCEPTABLE = 1e-8  # of the last correction, relative to the state
_MAX_STEPS = 50
_MAX_HALVINGS = 20


def solve_linearized(
    steps: StepFactory, matrix: PETSc.Mat, c: PETSc.Vec, share: float
) -> PETSc.Vec:
    """A^-1 c, to the relative accuracy `share`."""
    sign = diagonal_sign(matrix)
    if steps.matching and sign:
        # The metric's solver is at hand and preconditions A well.
        bound = 0.0

        def stop(_: PETSc.KSP, iteration: int, residual: float) -> bool:
            nonlocal bound
            bound = bound if iteration else share * residual
            return residual <= bound

        defaults = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 500}
        inverse = steps.matching.inverse.apply
        solution, count, failure = run_krylov("sisqo_polish_", defaults, matrix, inverse, c, stop)
        steps.count(count)
        if not failure:
            return solution
    return steps.state_inverse(matrix).solve(c)


def solve_state(model: "FormModel", steps: StepFactory, x: PETSc.Vec) -> tuple[PETSc.Vec, bool]:
    """The best point found, and whether it solves the PDE."""
    layout = model.layout
    try:
        for _ in range(_MAX_STEPS):
            c, state = model.constraints(x), layout.part(x, STATE)
            violation = c.norm()
            matrix = model.jacobian_blocks(x)[STATE]
            target = _TOLERANCE * (matrix @ state).norm()
            if violation <= target:
                return x, True
            if not math.isfinite(violation):
                break
            correction = solve_linearized(steps, matrix, c, max(0.5 * target / violation, 1e-10))
            negligible = correction.norm() <= _ACCEPTABLE * state.norm()
            if model.linear and (negligible or violation <= 1e8 * target):
                return x - layout.join(correction), True
            for halvings in range(1 if negligible else _MAX_HALVINGS):
                trial = x - layout.join(correction / 2**halvings)
                if model.constraints(trial).norm() < violation:
                    x = trial
                    break
            else:
                return x, bool(negligible)
            if negligible:
                return x, True
    except Breakdown:
        pass
    return x, False
