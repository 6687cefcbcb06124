"""The matching metric for incompressible flow, with a force and a velocity observed everywhere.

It is that of `matching`, with F replaced by the diagonal blocks of the flow's operator after the
shift (Zulehner, 2011). That leaves out convection, so shift and viscosity have to outweigh it.
"""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.flow import SaddleFields
from sisqo_pde.dofs.unknowns import owned_size
from sisqo_pde.linalg.blocks import (
    Layout,
    applied,
    block_diagonal,
    filled,
    times,
    transposed_product,
)
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.plan import SolverPlan
from sisqo_pde.precondition import matching
from sisqo_pde.precondition.coupled_cycle import CoupledCycle
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.sqp.metric import Metric
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.diagnosis import probe
from sisqo_pde.state_solvers.operator import SolverPool
from sisqo_pde.state_solvers.saddle import Blocks
from sisqo_pde.steps.full_space.condensed import CondensedSteps
from sisqo_pde.steps.full_space.gmres import KktPreconditioner

_CONVECTION = 1.0  # the most that it may be, beside the geometric mean of viscosity and shift
_RESTART, _MARGIN = 15, 12.0  # of GMRES
_VISCOUS = 0.3  # the weight of the inverse diagonal, in a triangular preconditioner


class FlowMatching:
    """Ask whether it `fits` before anything else."""

    def __init__(self, problem: LinearizedProblem, pool: SolverPool, fields: SaddleFields) -> None:
        self._structure = structure = problem.structure
        self._problem, self._pool, self._fields = problem, pool, fields
        self._lumps = structure.state.vector(0.0)
        for part, nodes in zip(fields.velocity, fields.nodes, strict=True):
            self._lumps.array[part.at] = nodes.lumps.array_r
        self._moving = filled(self._lumps, self._lumps.array_r > 0)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The entries of the control, and those of the velocity at the same nodes."""
        state, control = self._structure.state, self._structure.spaces[0].unknown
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
        control.array[self._pairs[0]] = (self._structure.state.selection @ values).array_r[
            self._pairs[1]
        ]

    @cached_property
    def _ratio(self) -> float:
        """Of B' to Hzz, if they are multiples of one mass matrix. Else 0."""
        problem, costs = self._problem, self._problem.diagonal(CONTROL)
        if not (self._pairs and len(costs) == len(problem.coupling) == 1):
            return 0.0
        values, control = probe(problem.operator.matrix), costs[0].createVecRight()
        self._spread(values, control)
        pull, cost = transposed_product(problem.coupling[0].matrix, values), costs[0] @ control
        ratio = pull.dot(cost) / (cost.dot(cost) or 1.0)
        return ratio if (pull - cost * ratio).norm() <= 1e-10 * pull.norm() else 0.0

    @cached_property
    def _weights(self) -> tuple[float, float]:
        """m and s."""
        [cost], mass = self._problem.diagonal(CONTROL), self._structure.spaces[0].mass
        tracking = matching.total(self._problem.diagonal(STATE)) / self._lumps.sum()
        return tracking, self._ratio**2 * matching.total([cost]) / matching.total([mass])

    def fits(self) -> bool:
        structure, problem, moving = self._structure, self._problem, self._fields.moving
        tracking, matrix = problem.diagonal(STATE), problem.operator.matrix
        if not (structure.acts_everywhere and tracking and self._ratio):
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
        scale = moving.of((self._shift * (self._shift + matrix.getDiagonal())).array_r)
        return math.sqrt(abs(skew.dot(skew / scale)) / skew.size)

    @cached_property
    def _shift(self) -> PETSc.Vec:
        return self._lumps * math.sqrt(math.prod(self._weights))

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._fields, self._problem.operator.matrix, self._shift)

    @property
    def solvers(self) -> list[StateSolver]:
        return self._blocks.cycles

    def steps(self, plan: SolverPlan) -> CondensedSteps:
        structure, problem, (tracking, source) = self._structure, self._problem, self._weights
        blocks, factor = self._blocks, math.sqrt(tracking / source)
        cost = matching.control_inverse(problem, self._pool)
        state_inverse = times(1 / factor, blocks.apply)
        metric = Metric(
            block_diagonal(structure.layout, [times(factor, blocks.norm), cost.matrix.mult]),
            block_diagonal(structure.layout, [state_inverse, cost.apply]),
            times(factor, blocks.apply),
        )
        response = times(-self._ratio, self._spread)
        condensation = matching.condensation(problem, cost, state_inverse, response)
        coupled = self._coupled(factor) if plan.step_solver == "gmres" else None
        return CondensedSteps(metric, self._pool.planner.options, condensation, plan, coupled)

    def _coupled(self, factor: float) -> KktPreconditioner:
        """The block triangular preconditioner, for a flow whose shift is imaginary.

        State and adjoint are the real and imaginary part of that flow.
        """
        fields, blocks, shift = self._fields, self._blocks, self._shift
        pressure, cycles = fields.pressure, dict[StateSolver, CoupledCycle]()
        for part, solver in zip(fields.velocity, blocks.velocity, strict=True):
            if solver not in cycles:
                cycles[solver] = CoupledCycle.on(solver, part.of(shift.array_r))
        imaginary = shift.sum() / blocks.order_zero
        # The pressure's rows are its columns times this sign, which its adjoint takes on.
        units = factor * np.where(self._moving.array_r > 0, 1.0, -blocks.sign)

        def precondition(residual: PETSc.Vec, change: PETSc.Vec) -> None:
            by_state, by_adjoint = residual.array_r.reshape(2, -1)
            given, found = (by_adjoint.copy(), by_state / units), change.array_w.reshape(2, -1)
            sides = [pressure.of(side) for side in given]
            smooth = [applied(blocks.smooth.apply, side) for side in sides]
            for i, turned in enumerate((-smooth[1], smooth[0])):
                own = sides[i] / blocks.weights * _VISCOUS + turned * imaginary
                own.axpy(1 - imaginary, smooth[i])
                own *= blocks.sign
                found[i][pressure.at] = own.array_r
                given[i][fields.moving.at] -= (blocks.gradient @ own).array_r
            for part, solver in zip(fields.velocity, blocks.velocity, strict=True):
                found[0][part.at], found[1][part.at] = cycles[solver](*(g[part.at] for g in given))
            found[1] *= units

        squares = shift.duplicate()
        squares.array[fields.moving.at] = blocks.diagonal.array_r
        squares.array[pressure.at] = blocks.weights.array_r
        layout = Layout(self._structure.comm, [self._structure.state.size] * 2)
        scales = layout.join(squares, squares / factor**2)
        scales.sqrtabs()
        return KktPreconditioner(precondition, scales, _RESTART, _MARGIN)

    def outdated(self, problem: LinearizedProblem) -> bool:
        new, old = problem.operator.matrix, self._problem.operator.matrix
        if problem.hessian != self._problem.hessian:
            return True
        if new is old:
            return False
        ratio = self._fields.moving.of((new.getDiagonal() / old.getDiagonal()).array_r)
        steady = 1 / matching.DRIFT < ratio.min()[1] <= ratio.max()[1] < matching.DRIFT
        return not (steady and self._convection(new) <= _CONVECTION)
