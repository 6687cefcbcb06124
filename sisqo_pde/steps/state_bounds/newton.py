"""GMRES on the Newton systems [H + D, J'; J, 0] of the interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Layout, Shell, transposed_product
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.steps.state_bounds.program import Program

_MOST = 100  # iterations of one solve

type Pair = tuple[PETSc.Vec, PETSc.Vec]  # like the variables, and like the constraints


class SplitInverse(NamedTuple):
    """`right` after `left` is about the inverse. `left` brings a residual to the energy norm."""

    left: Callable[[PETSc.Vec, PETSc.Vec], Pair]
    right: Callable[[PETSc.Vec, PETSc.Vec], Pair]
    diagonal: np.ndarray  # about that of H + D


# From D, the shift of H, and the least curvature of the state in units of its weights.
type BarrierPreconditioner = Callable[[np.ndarray, float, float], SplitInverse]


class NewtonSystem:
    """Its vectors hold the variables, and then the multipliers of the PDE.

    `stiffness` is D, and then that of each row of the region. The preconditioner eliminates the
    forces of these few rows, so that their equations hold however rough a solve is.
    """

    def __init__(self, program: Program, stiffness: np.ndarray, inverse: SplitInverse) -> None:
        self._hessian, self._jacobian = program.subproblem.hessian, program.point.jacobian
        self._inverse, variables, rows = inverse, program.metric.layout, program.region.rows
        self._diagonal, self._row_stiffness = np.split(stiffness, [variables.size[0]])
        self.layout = layout = Layout(variables.comm, [variables.size, variables.sizes[0]])
        self._rows = [layout.join(variables.join(None, row)) for row in rows]
        self._responses = [self._right(self._left(row)) for row in self._rows]
        gram = np.array([row.mDot(self._responses) for row in self._rows]).reshape(2 * [len(rows)])
        self._core = np.eye(len(rows)) + self._row_stiffness[:, None] * gram
        self.step, self.row_forces = layout.join(), np.zeros(len(rows))
        self._push, self._size = np.zeros(len(rows)), 0.0
        self.iterations, self.stalled = 0, False

    def _split(self, whole: PETSc.Vec) -> Pair:
        return self.layout.part(whole, 0), self.layout.part(whole, 1)

    def _left(self, residual: PETSc.Vec) -> PETSc.Vec:
        return self.layout.join(*self._inverse.left(*self._split(residual)))

    def _right(self, scaled: PETSc.Vec) -> PETSc.Vec:
        return self.layout.join(*self._inverse.right(*self._split(scaled)))

    def _with_rows(
        self, d: PETSc.Vec, push: np.ndarray | float = 0.0
    ) -> tuple[PETSc.Vec, np.ndarray]:
        """Corrects d, so that the forces of the rows are `push` plus their stiffness times it."""
        if not self._rows:
            return d, np.zeros(0)
        forces = np.linalg.solve(self._core, push + self._row_stiffness * d.mDot(self._rows))
        d.maxpy(-forces, self._responses)
        return d, forces

    def _product(self, d: PETSc.Vec, forces: np.ndarray) -> PETSc.Vec:
        x, y = self._split(d)
        top = self._hessian @ x
        top += transposed_product(self._jacobian, y)
        top.array[:] += self._diagonal * x.array_r
        product = self.layout.join(top, self._jacobian @ x)
        if self._rows:
            product.maxpy(forces, self._rows)
        return product

    def _add(self, d: PETSc.Vec, forces: np.ndarray) -> None:
        self.step, self.row_forces = self.step + d, self.row_forces + forces

    def residual(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return rhs - self._product(self.step, self.row_forces)

    def solve(self, rhs: PETSc.Vec, push: np.ndarray, share: float) -> None:
        """Goes on from the last `step`, to a `share` of the size of the first residual."""
        layout = self.layout
        self._add(*self._with_rows(layout.join(), push - self._push))
        scaled, self._push = self._left(self.residual(rhs)), push
        self._size = self._size or scaled.norm()
        if scaled.norm() <= share * self._size:
            return

        def action(v: PETSc.Vec, image: PETSc.Vec) -> None:
            self._left(self._product(*self._with_rows(self._right(v)))).copy(image)

        found, count, failure = run_krylov(
            "sisqo_barrier_",
            {"ksp_type": "gmres", "ksp_gmres_restart": _MOST, "ksp_max_it": _MOST},
            Shell.of(layout.comm, layout.size, layout.size, action),
            None,
            scaled,
            lambda _, __, residual: residual <= share * self._size,
        )
        if failure and failure.status != "krylov_stalled":
            raise failure
        self.iterations, self.stalled = self.iterations + count, self.stalled or count >= _MOST
        self._add(*self._with_rows(self._right(found)))
