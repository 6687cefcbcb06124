"""The matching metric for incompressible flow, with a force and a velocity observed everywhere.

It is that of `matching`, with F replaced by the diagonal blocks of the flow's operator after the
shift (Zulehner, 2011). That leaves out convection, so shift and viscosity have to outweigh it.
"""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.fem.unknowns import owned_size
from sisqo_pde.linalg.blocks import block_diagonal, filled, times, transposed_product
from sisqo_pde.plan import SolverPlan
from sisqo_pde.precondition import matching
from sisqo_pde.precondition.diagnosis import probe
from sisqo_pde.precondition.operators import Operators, Policy
from sisqo_pde.precondition.saddle import Blocks
from sisqo_pde.precondition.saddle_fields import SaddleFields
from sisqo_pde.sqp.metric import Metric
from sisqo_pde.steps.full_space.condensed import CondensedSteps

_CONVECTION = 1.0  # the most that it may be, beside the geometric mean of viscosity and shift


class FlowMatching:
    """Ask whether it `fits` before anything else."""

    def __init__(
        self, forms: Discretization, operators: Operators, policy: Policy, fields: SaddleFields
    ) -> None:
        self._forms, self._operators, self._policy, self._fields = forms, operators, policy, fields
        self._lumps = forms.state.vector(0.0)
        for part, nodes in zip(fields.velocity, fields.nodes, strict=True):
            self._lumps.array[part.at] = nodes.lumps.array_r
        self._moving = filled(self._lumps, self._lumps.array_r > 0)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The entries of the control, and those of the velocity at the same nodes."""
        state, control = self._forms.state, self._forms.controls[0].unknown
        forces = state.scalar_spaces.components(control.space)
        velocity = [
            c for c in state.scalar_spaces.components(state.space) if c.field != self._fields.field
        ]
        if not (control.complete and [c.space for c in forces] == [c.space for c in velocity]):
            return None
        own = ([c.entries[: owned_size(c.space)] for c in side] for side in (forces, velocity))
        first, second = map(np.concatenate, own)
        return first, second

    def _spread(self, values: PETSc.Vec, control: PETSc.Vec) -> None:
        """The control that equals this velocity."""
        assert self._pairs
        control.array[self._pairs[0]] = (self._forms.state.selection @ values).array_r[
            self._pairs[1]
        ]

    @cached_property
    def _ratio(self) -> float:
        """Of B' to Hzz, if they are multiples of one mass matrix. Else 0."""
        operators, costs = self._operators, self._operators.diagonal(CONTROL)
        if not (self._pairs and len(costs) == len(operators.coupling) == 1):
            return 0.0
        values, control = probe(operators.state.matrix), costs[0].createVecRight()
        self._spread(values, control)
        pull, cost = transposed_product(operators.coupling[0].matrix, values), costs[0] @ control
        ratio = pull.dot(cost) / (cost.dot(cost) or 1.0)
        return ratio if (pull - cost * ratio).norm() <= 1e-10 * pull.norm() else 0.0

    @cached_property
    def _weights(self) -> tuple[float, float]:
        """m and s."""
        [cost], mass = self._operators.diagonal(CONTROL), self._forms.controls[0].mass
        tracking = matching.total(self._operators.diagonal(STATE)) / self._lumps.sum()
        return tracking, self._ratio**2 * matching.total([cost]) / matching.total([mass])

    def fits(self) -> bool:
        forms, operators, moving = self._forms, self._operators, self._fields.moving
        tracking, matrix = operators.diagonal(STATE), operators.state.matrix
        if not (matching.acts_everywhere(forms) and tracking and self._ratio):
            return False
        observed = sum((term.getDiagonal() for term in tracking), self._lumps.duplicate())
        # The rows of the pressure may differ from its columns in their sign, but not in their size.
        velocity, still = probe(matrix) * self._moving, 1 - self._moving
        sizes = [
            (still * image).norm()
            for image in (matrix @ velocity, transposed_product(matrix, velocity))
        ]
        diagonal = moving.of(matrix.getDiagonal().array_r)
        return bool(
            (observed * still).norm() == 0
            and matching.is_even(moving.of(observed.array_r), moving.of(self._lumps.array_r))
            and min(self._weights) > 0
            and math.isclose(*sizes, rel_tol=1e-6)
            and diagonal.max()[1] <= 1e6 * diagonal.min()[1]
            and self._convection(matrix) <= _CONVECTION
        )

    def _convection(self, matrix: PETSc.Mat) -> float:
        velocity, moving = probe(matrix) * self._moving, self._fields.moving
        skew = moving.of((matrix @ velocity - transposed_product(matrix, velocity)).array_r)
        shift = self._lumps * math.sqrt(math.prod(self._weights))
        scale = moving.of((shift * (shift + matrix.getDiagonal())).array_r)
        return math.sqrt(abs(skew.dot(skew / scale)) / skew.size)

    def steps(self, plan: SolverPlan) -> CondensedSteps:
        forms, operators, (tracking, source) = self._forms, self._operators, self._weights
        shift, factor = self._lumps * math.sqrt(tracking * source), math.sqrt(tracking / source)
        blocks = Blocks(self._fields, operators.state.matrix, shift)
        cost = matching.control_inverse(forms, operators, self._policy)
        state_inverse = times(1 / factor, blocks.apply)
        metric = Metric(
            block_diagonal(forms.layout, [times(factor, blocks.norm), cost.matrix.mult]),
            block_diagonal(forms.layout, [state_inverse, cost.apply]),
            times(factor, blocks.apply),
        )
        response = times(-self._ratio, self._spread)
        condensation = matching.condensation(forms, operators, cost, state_inverse, response)
        return CondensedSteps(metric, self._policy.planner.options, condensation, plan, None)

    def outdated(self, operators: Operators) -> bool:
        new, old = operators.state.matrix, self._operators.state.matrix
        if operators.hessian != self._operators.hessian:
            return True
        if new is old:
            return False
        ratio = self._fields.moving.of((new.getDiagonal() / old.getDiagonal()).array_r)
        steady = 1 / matching.DRIFT < ratio.min()[1] <= ratio.max()[1] < matching.DRIFT
        return not (steady and self._convection(new) <= _CONVECTION)
