"""GMRES on the Newton systems [H + D, J'; J, 0] of the interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Layout, Shell, transposed_product
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.steps.state_bounds.program import Program

type Pair = tuple[PETSc.Vec, PETSc.Vec]  # like the variables, and like the constraints


class SplitInverse(NamedTuple):
    """`right` after `left` is about the inverse. `left` brings a residual to the energy norm."""

    left: Callable[[PETSc.Vec, PETSc.Vec], Pair]
    right: Callable[[PETSc.Vec, PETSc.Vec], Pair]
    diagonal: np.ndarray  # about that of H + D


# From D, the shift of H, and the least curvature of the state in units of its weights.
type BarrierPreconditioner = Callable[[np.ndarray, float, float], SplitInverse]


class NewtonSystem:
    """Its vectors hold the variables, and then the multipliers of the PDE."""

    def __init__(
        self, program: Program, diagonal: np.ndarray, inverse: SplitInverse, most: int
    ) -> None:
        self._hessian, self._jacobian = program.subproblem.hessian, program.point.jacobian
        self._diagonal, self._inverse, self._most = diagonal, inverse, most
        layout = program.metric.layout
        self.layout = Layout(layout.comm, [layout.size, layout.sizes[0]])
        self.iterations, self.stalled = 0, False

    def _split(self, whole: PETSc.Vec) -> Pair:
        return self.layout.part(whole, 0), self.layout.part(whole, 1)

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> Pair:
        top = self._hessian @ x
        top += transposed_product(self._jacobian, y)
        top.array[:] += self._diagonal * x.array_r
        return top, self._jacobian @ x

    def product(self, whole: PETSc.Vec) -> PETSc.Vec:
        return self.layout.join(*self._product(*self._split(whole)))

    def solve(self, rhs: PETSc.Vec, share: float, unit: float = 0.0) -> tuple[PETSc.Vec, float]:
        """To a `share` of the right-hand side's size, or of `unit`. Also returns that size."""
        layout, (left, right, _) = self.layout, self._inverse
        scaled = layout.join(*left(*self._split(rhs)))
        if (size := scaled.norm()) <= share * unit or size == 0:
            return rhs.duplicate(), size

        def action(v: PETSc.Vec, image: PETSc.Vec) -> None:
            parts = left(*self._product(*right(*self._split(v))))
            for where, part in zip(layout.slices, parts, strict=True):
                image.array[where] = part.array_r

        found, count, failure = run_krylov(
            "sisqo_barrier_",
            {"ksp_type": "gmres", "ksp_gmres_restart": self._most, "ksp_max_it": self._most},
            Shell.of(layout.comm, layout.size, layout.size, action),
            None,
            scaled,
            lambda _, __, residual: residual <= share * (unit or size),
        )
        if failure and failure.status != "krylov_stalled":
            raise failure
        self.iterations, self.stalled = self.iterations + count, self.stalled or count >= self._most
        return layout.join(*right(*self._split(found))), size
