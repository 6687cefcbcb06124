"""How strongly a problem curves along a change of the control, to give that control a scale."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.linalg.elimination import Elimination
from sisqo_pde.precondition.operators import Operators
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import Batch, ModelPoint


class Curvatures:
    def __init__(
        self,
        forms: Discretization,
        controls: Controls,
        point: ModelPoint,
        elimination: Elimination,
        operators: Operators,
        batch: Batch,
    ) -> None:
        self._forms, self._controls, self._point = forms, controls, point
        self._elimination, self._operators, self._batch = elimination, operators, batch

    @cached_property
    def _gradient(self) -> PETSc.Vec:
        return self._point.gradient(self._batch)

    @cached_property
    def _lagrangian(self) -> PETSc.Mat:
        return self._point.hessian(self._elimination.adjoint(self._gradient), self._batch)

    def along(self, part: int, change: np.ndarray) -> float:
        """The first of these that is not zero: the curvature of the misfit, of the Lagrangian
        or of the cost, and the one that would take the control as far as its own size."""
        forms, operators = self._forms, self._operators
        step = forms.layout.join(*[None] * part, change)
        control = forms.halves.part(step, CONTROL)
        state = self._elimination.response(control)
        blocks = [b for b in operators.hessian if b.row == b.column == STATE]
        found = sum(state.dot(block.matrix @ state) for block in blocks)
        whole = forms.halves.join(state, control)
        if not (found or forms.linear):
            found = whole.dot(self._lagrangian @ whole)
        if forms.controls[part - CONTROL].scalars or not found:
            found = abs(found) + abs(step.dot(self._point.hessian(None, self._batch) @ step))
        if found:
            return float(abs(found))
        sizes = abs(self._point.x.array_r[self._controls.entries])
        for bound in self._controls.bounds or ():
            sizes = np.maximum(sizes, np.where(np.isfinite(bound), abs(bound), 0))
        reach = forms.comm.allreduce(abs(control.array_r) @ sizes) / control.dot(control)
        return float(abs(self._gradient).dot(abs(whole)) / (reach or 1.0)) or 1.0
