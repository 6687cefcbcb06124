"""Solve the PDE for a fixed control, by Newton's method.

Progress is judged by the next correction, not by the residual, so the units of the equations do
not matter (Deuflhard's natural monotonicity test). A factor serves while corrections fall fast.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.precondition.operators import StateOperator

_NEGLIGIBLE = 1e-8  # a Newton correction, relative to the state
_NEGLIGIBLE_REUSED = 1e-11  # one from an earlier operator, which converges only linearly
_FAST = 0.1
_MAX_STEPS = 60
_MAX_HALVINGS = 30

type Solve = Callable[[StateOperator, PETSc.Vec, PETSc.Vec], PETSc.Vec]  # A, c and the state


def newton(point: Any, layout: Layout, solve: Solve, affine: bool) -> tuple[Any, bool]:
    """The best point found, and whether it solves the PDE. `affine`: in the state."""
    correction = None
    with suppress(Breakdown):
        for _ in range(_MAX_STEPS):
            state, violation = layout.part(point.x, 0), point.constraints.norm()
            if violation == 0 or not math.isfinite(violation):
                return point, violation == 0
            if fresh := correction is None:
                operator = point.operator
                correction = solve(operator, point.constraints, state)
            size = correction.norm()
            limit = 1.0 if affine else _NEGLIGIBLE if fresh else _NEGLIGIBLE_REUSED
            if size <= limit * state.norm():
                return point.with_state_moved(-correction), True
            check_time()
            for halvings in range(_MAX_HALVINGS if fresh else 1):
                trial = point.with_state_moved(-correction / 2**halvings)
                if trial.constraints.norm() < 1e150:
                    following = solve(operator, trial.constraints, state)
                    if following.norm() < (1 - 0.1 / 2**halvings) * size:
                        point = trial
                        break
            if point is not trial and fresh:
                break
            fast = point is trial and not halvings and following.norm() < _FAST * size
            correction = following if fast else None
    return point, False
