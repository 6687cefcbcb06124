"""Preconditioners of [H + D, J'; J, 0], whose diagonal D spans many orders of magnitude.

With W and R the blocks of H + D, the Schur complement is A W^-1 A' + B R^-1 B'. It is matched by
(A + F) W^-1 (A + F)' with F^2 = W diag(B R^-1 B') (Pearson and Gondzio, 2017). Where the control
does not act throughout the volume, the whole matrix is factored instead.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import diagonal_matrix, entrywise, merged, summed
from sisqo_pde.linalg.blocks import Block, Layout, applied, filled, transposed_product
from sisqo_pde.linalg.elimination import STATE, Invertible
from sisqo_pde.precondition.control_metric import with_diagonal
from sisqo_pde.precondition.kkt_factor import factor_kkt, jacobian_blocks
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.spaces.base import ControlBlock
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.operator import SolverPool, StateOperator
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric
from sisqo_pde.steps.state_bounds.newton import Pair, SplitInverse

# A mass matrix over its row sums has its spectrum in [1/5, 1], where 1 + this (1 - t) ≈ 1 / t.
_SPREAD = 2.5
_PIVOTING: dict[str, object] = {
    # Pair each zero on the diagonal with a large entry before ordering, so no pivot has to wait.
    "mat_mumps_icntl_6": 5,
    "mat_mumps_icntl_12": 2,
    "mat_mumps_cntl_1": 1e-8,
}


class Shifted:
    """A + F, for one state. It keeps the symbolic work from one F to the next."""

    def __init__(self, operator: StateOperator, pool: SolverPool) -> None:
        self.matrix, self._unknown = operator.matrix, operator.unknown
        self._diagonal = operator.matrix.getDiagonal()
        self._inverse: StateSolver | None = None
        # In the plane, a V-cycle under a barrier takes five times as long as a factor.
        factored = pool.planner.factors(operator.size, operator.dim, exact=operator.dim < 3)
        rough = not factored and operator.suits_multigrid
        self._method = "cycle" if rough else "factor"

    def shift(self, values: np.ndarray) -> "Shifted":
        matrix, diagonal = self.matrix.copy(), self._diagonal.array_r
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(filled(self._diagonal, diagonal + np.sign(diagonal) * values))
        if not (self._inverse and self._inverse.refactor(matrix)):
            self._inverse = build_solver(
                matrix, "sisqo_metric_", self._method, self._unknown, "normal"
            )
        return self

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        assert self._inverse
        return self._inverse.solve(rhs, transposed)

    def solve_transposed(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return self.solve(rhs, transposed=True)


class Matching:
    """`tracking` are the terms of the state's Hessian, and `shifted` makes a solver with A + F."""

    def __init__(
        self,
        metric: ProjectedMetric,
        jacobian: PETSc.Mat,
        tracking: list[PETSc.Mat],
        shifted: Callable[[np.ndarray], Invertible],
    ) -> None:
        self._metric, self._jacobian = metric, jacobian
        self._tracking, self._shifted = tracking, shifted

    def _track(self, state: PETSc.Vec) -> np.ndarray:
        return sum(((term @ state).array_r for term in self._tracking), 0 * state.array_r)

    @cached_property
    def _lumped(self) -> np.ndarray:
        return abs(self._track(0 * self._metric.state_weights + 1))

    def __call__(self, diagonal: np.ndarray, shift: float, floor: float) -> SplitInverse:
        metric, jacobian, layout = self._metric, self._jacobian, self._metric.layout
        states, controls = layout.slices
        added = diagonal[states] + floor * metric.state_weights.array_r
        weights, coupling = self._lumped + added, metric.elimination.coupling
        limited = layout.comm.allreduce(bool(diagonal[controls].any()))
        cost = metric.control.precondition(None, shift, diagonal[controls] if limited else None)
        reach = coupling @ applied(cost, transposed_product(coupling, 0 * metric.state_weights + 1))
        solver = self._shifted(np.sqrt(weights * abs(reach.array_r)))
        whole = np.r_[weights, (1 + shift) * metric.control.diagonal.array_r + diagonal[controls]]
        root = layout.join(*np.split(np.sqrt(whole), [states.stop]))
        state_root = filled(reach, np.sqrt(weights))

        def inverse(r: PETSc.Vec) -> PETSc.Vec:
            first = filled(reach, r.array_r[states] / weights)
            # The polynomial is 1 at 1, so it leaves alone the entries that the barrier rules.
            spread = first.array_r - (self._track(first) + added * first.array_r) / weights
            return layout.join(first.array_r + _SPREAD * spread, applied(cost, layout.part(r, 1)))

        def left(r: PETSc.Vec, c: PETSc.Vec) -> Pair:
            return r / root, state_root * solver.solve(jacobian @ inverse(r) - c)

        def right(r: PETSc.Vec, c: PETSc.Vec) -> Pair:
            y = solver.solve_transposed(state_root * c)
            return inverse(root * r - transposed_product(jacobian, y)), y

        return SplitInverse(left, right, whole)


class Factored:
    """For a stationary PDE."""

    def __init__(
        self,
        metric: ProjectedMetric,
        problem: LinearizedProblem,
        controls: list[ControlBlock],
    ) -> None:
        self._structure, self._metric = problem.structure, metric
        self._problem, self._controls = problem, controls

    def __call__(self, diagonal: np.ndarray, shift: float, floor: float) -> SplitInverse:
        structure, metric, problem = self._structure, self._metric, self._problem
        layout = Layout(structure.comm, [*structure.layout.sizes, structure.state.size])
        states, controls = metric.layout.slices
        added = structure.state.vector(diagonal[states] + floor * metric.state_weights.array_r / 10)
        pieces = with_diagonal(structure.control_layout, self._controls, diagonal[controls])
        hessians = [summed([diagonal_matrix(added), *problem.diagonal(STATE)])]
        hessians += [piece.hessian(shift) for piece in pieces]
        blocks = [Block(i, i, h) for i, h in enumerate(hessians)]
        blocks += jacobian_blocks(problem, len(hessians))
        scales = [abs(h.getDiagonal()) for h in hessians]
        schur = structure.state.vector(0.0)
        for _, part, matrix, _ in [Block(0, STATE, problem.operator.matrix), *problem.coupling]:
            schur += entrywise(np.square, matrix) @ (1 / scales[part])
        # With a unit diagonal, MUMPS chooses its pivots alike at any barrier.
        kkt, roots = merged(layout, layout, blocks), layout.join(*scales, schur)
        roots.sqrtabs()
        kkt.diagonalScale(1 / roots, 1 / roots)
        ksp = factor_kkt(structure, kkt, _PIVOTING)
        pair = Layout(structure.comm, [structure.layout.size, structure.state.size])

        def split(whole: PETSc.Vec) -> Pair:
            return pair.part(whole, 0), pair.part(whole, 1)

        return SplitInverse(
            lambda r, c: split(pair.join(r, c) / roots),
            lambda r, c: split(applied(ksp.solve, pair.join(r, c)) / roots),
            roots.array_r[: structure.layout.size[0]] ** 2,
        )
