"""The metric for a scalar control that acts, and a state that is observed, everywhere.

Let the objective's Hessian be about m M on the state, and B Rz^-1 B' about s M. With
F = A + sqrt(m s) M and g = sqrt(m / s), take R = diag(g F, Rz) and S = F / g. This is the
interpolation norm of Schoeberl and Zulehner (2007). MINRES then converges at a rate that depends
on neither the mesh nor the regularization. F is inverted once per block, in its own energy
norm, so a single multigrid cycle is enough.
"""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import lumped, summed
from sisqo_pde.linalg.blocks import (
    Apply,
    Layout,
    Shell,
    applied,
    block_diagonal,
    times,
    transposed_product,
)
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.plan import SolverPlan
from sisqo_pde.precondition.coupled_cycle import CoupledCycle
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.sqp.metric import Metric
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.operator import SolverPool
from sisqo_pde.state_solvers.properties import diagonal_sign, is_symmetric, without_zeros
from sisqo_pde.steps.full_space.condensed import Condensation, CondensedSteps
from sisqo_pde.steps.full_space.gmres import KktPreconditioner
from sisqo_pde.steps.full_space.minres import KrylovSteps

_UNEVEN = 0.5  # relative distance of a weight from a constant
_RESTART = 6  # of GMRES, where it gains a digit in each iteration
_MARGIN = 6.0  # the metric weighs the rough errors more than GMRES does
DRIFT = 4.0  # the factor by which a weight may change before the metric is renewed


def total(matrices: Sequence[PETSc.Mat]) -> float:
    """1'H1."""
    return float(sum(matrix.getRowSum().sum() for matrix in matrices))


def is_even(diagonal: PETSc.Vec, reference: PETSc.Vec) -> bool:
    ratio = diagonal / reference
    mean = ratio.sum() / ratio.size
    return bool(ratio.min()[1] > 0 and (ratio - mean).norm() <= _UNEVEN * mean * ratio.size**0.5)


def _even(matrices: Sequence[PETSc.Mat], reference: PETSc.Vec) -> bool:
    return is_even(sum((m.getDiagonal() for m in matrices), reference.duplicate()), reference)


def is_possible(problem: LinearizedProblem) -> bool:
    """Whether the metric is defined."""
    structure = problem.structure
    return bool(
        len(structure.spaces) == 1
        and structure.assembled
        and not (structure.dirichlet_control or structure.nested or structure.spaces[0].prior)
        and problem.diagonal(CONTROL)
        and min(total(problem.diagonal(CONTROL)), total(problem.diagonal(STATE))) > 0
        and problem.coupling[0].matrix.norm() > 0
        and diagonal_sign(problem.operator.matrix)
        and is_symmetric(problem.operator.matrix, structure.state.parts)
    )


def fits(problem: LinearizedProblem) -> bool:
    """Whether it is good."""
    structure = problem.structure
    shaped = structure.state.function.ufl_shape or structure.spaces[0].unknown.function.ufl_shape
    if shaped or not structure.acts_everywhere:
        return False
    # A penalty in A would inflate the norm of the state, and so loosen the stopping test.
    diagonal = abs(problem.operator.matrix.getDiagonal())
    return (
        is_possible(problem)
        and diagonal.max()[1] <= 1e11 * diagonal.min()[1]
        and _even(problem.diagonal(STATE), structure.state_lumps)
        and _even(problem.diagonal(CONTROL), structure.spaces[0].mass.getDiagonal())
    )


def control_inverse(problem: LinearizedProblem, pool: SolverPool) -> StateSolver:
    [space], [cost] = problem.structure.spaces, problem.structure.costs
    method = "chebyshev" if cost.pointwise else pool.rough_method(space.unknown)
    matrix = summed(problem.diagonal(CONTROL))
    return build_solver(
        matrix, "sisqo_control_", "factor" if space.scalars else method, space.unknown
    )


def condensation(
    problem: LinearizedProblem,
    cost: StateSolver,
    state_inverse: Apply,
    response: Apply,
) -> Condensation:
    structure = problem.structure
    # By way of B, since a matrix of its own would add a twelfth to the memory of a run.
    coupling, control = problem.coupling[0].matrix, structure.spaces[0].unknown.vector(0.0)

    def product(multipliers: PETSc.Vec, image: PETSc.Vec) -> None:
        response(multipliers, control)
        coupling.mult(control, image)

    schur = Shell.of(structure.comm, structure.state.size, structure.state.size, product)
    return Condensation(structure.layout, cost.matrix, cost.apply, state_inverse, schur, response)


class MatchingMetric:
    def __init__(self, problem: LinearizedProblem, pool: SolverPool) -> None:
        self._structure = structure = problem.structure
        self._problem, self._parameters = problem, pool.planner.options
        cost = control_inverse(problem, pool)
        self._sign = diagonal_sign(problem.operator.matrix)
        lumps = structure.state_lumps
        self._weights = tracking, source = self._current_weights(problem)
        self._shift = math.sqrt(tracking * source) * lumps
        # A constant A has lost its zeros already.
        shared = problem.operator.matrix
        matrix = shared if structure.linear else without_zeros(shared)
        matrix = matrix.copy() if matrix is shared else matrix
        matrix.scale(self._sign)
        matrix.setDiagonal(self._shift, PETSc.InsertMode.ADD)
        factored = pool.planner.rules.factors(matrix.size[0], structure.dim, exact=False, few=True)
        method = "factor" if factored else "cycle"
        self.inverse = build_solver(matrix, "sisqo_metric_", method, structure.state)
        self.solvers = [self.inverse]
        factor = math.sqrt(tracking / source)
        self._cost, self._state_inverse = cost, times(1 / factor, self.inverse.apply)
        self.metric = Metric(
            block_diagonal(structure.layout, [times(factor, matrix.mult), cost.matrix.mult]),
            block_diagonal(structure.layout, [self._state_inverse, cost.apply]),
            times(factor, self.inverse.apply),
        )

    def steps(self, plan: SolverPlan) -> KrylovSteps:
        structure, parameters = self._structure, self._parameters
        if not (found := structure.mass_multiples) or parameters.residual_norm == "max":
            return KrylovSteps(self.metric, parameters)
        source, cost = found

        def response(multipliers: PETSc.Vec, control: PETSc.Vec) -> None:
            if structure.state.ties:
                structure.state.selection.mult(multipliers * (-source / cost), control)
            else:
                control.array[structure.state.free] = -source / cost * multipliers.array_r

        parts = condensation(self._problem, self._cost, self._state_inverse, response)
        coupled = self._coupled() if plan.step_solver == "gmres" else None
        return CondensedSteps(self.metric, parameters, parts, plan, coupled)

    def _coupled(self) -> KktPreconditioner:
        cycle = CoupledCycle.on(self.inverse, self._shift)
        sign, factor = self._sign, math.sqrt(self._weights[0] / self._weights[1])

        def precondition(residual: PETSc.Vec, change: PETSc.Vec) -> None:
            by_state, by_adjoint = residual.array_r.reshape(2, -1)
            state, adjoint = cycle(sign * by_adjoint, by_state / factor)
            np.concatenate([state, sign * factor * adjoint], out=change.array_w)

        layout = Layout(self._structure.comm, [self._structure.state.size] * 2)
        scales = layout.join(self._shift, self._shift / factor**2)
        scales.sqrtabs()
        return KktPreconditioner(
            precondition, scales, _RESTART if cycle.has_levels else 40, _MARGIN
        )

    def _current_weights(self, problem: LinearizedProblem) -> tuple[float, float]:
        """m and s."""
        lumps = self._structure.state_lumps
        ones = self._structure.state.vector(1.0)
        pull = transposed_product(problem.coupling[0].matrix, ones)
        mass = self._structure.spaces[0].mass
        cost = lumped(mass) * (total(problem.diagonal(CONTROL)) / total([mass]))
        return total(problem.diagonal(STATE)) / lumps.sum(), pull.dot(pull / cost) / lumps.sum()

    def outdated(self, problem: LinearizedProblem) -> bool:
        if problem.same_operators(self._problem) and problem.hessian == self._problem.hessian:
            return False
        if total(problem.diagonal(CONTROL)) <= 0:
            return True
        pairs = zip(self._current_weights(problem), self._weights, strict=True)
        if not all(1 / DRIFT < new / old < DRIFT for new, old in pairs):
            return True
        new, old = problem.operator.matrix, self._problem.operator.matrix
        if new is old:
            return False
        # The diagonal shows a change in the diffusion, a smooth field one in the reaction.
        ratio = new.getDiagonal() / old.getDiagonal()
        smooth = applied(self.inverse.apply, self._shift)
        change = applied(self.inverse.apply, new @ smooth - old @ smooth)
        steady = 1 / DRIFT < ratio.min()[1] <= ratio.max()[1] < DRIFT
        return not (steady and change.norm() <= 0.7 * smooth.norm())
