"""A time-dependent problem in its controls alone: x holds those, and c is empty.

No vector has the states of all steps, so a memory budget can decide how many of them are kept.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.timeline import Link
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.time.bounds import time_limits
from sisqo_pde.fem.time.fields import ControlFields
from sisqo_pde.fem.time.step_forms import StepForms
from sisqo_pde.fem.time.timeline import FormTimeline
from sisqo_pde.linalg.blocks import Layout, block_matrix
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.elimination import CONTROL, STATE, without_state
from sisqo_pde.linalg.looseness import solves_to
from sisqo_pde.linalg.remembering import Remembering
from sisqo_pde.models.base import FormModel, traits_of
from sisqo_pde.models.compatibility import require_compatibility
from sisqo_pde.models.interface import Published
from sisqo_pde.models.time import budget
from sisqo_pde.models.time.memory import operator_count
from sisqo_pde.models.time.model import integral_limits, residuals, solvers_for, totals
from sisqo_pde.models.time.sweeps import Sweeps, Total, Trajectory
from sisqo_pde.plan import Planner
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.sampling.batches import Batch, whole_sum
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.state_solvers.march import March
from sisqo_pde.state_solvers.operator import StateOperator
from sisqo_pde.statement.problem import ControlProblem

_NEWTON_PRODUCT = 1e-6  # the error of solves in a product, where another Newton step follows anyway


class SweptModel(FormModel):
    fields: ControlFields

    def _set_up(self, problem: ControlProblem, planner: Planner) -> None:
        assert problem.time
        self.setting = InputValues({f: self.saved[f] for f in problem.time.earlier_values})
        forms = StepForms(problem, self.slots, planner.rules.random)
        budget.refuse_too_large(forms, planner)
        self.line = line = FormTimeline(forms)
        self.halves = Layout(self.comm, [(0, 0), line.control_layout.size])
        self.elimination = without_state(self.halves)
        self.no_rows = block_matrix(Layout(self.comm, [(0, 0)]), self.halves, [])
        inputs = budget.step_inputs(line, planner)
        require_compatibility(forms, partial(residuals, line, inputs, self.setting))
        self.objective, self.integrals = totals(line)
        settings = (inputs.at(k, self.setting) for k in range(line.steps))
        _, bounds, sparsity = time_limits(
            line, settings, self.saved[problem.time.previous_states[0]]
        )
        parts = range(CONTROL, forms.parts)
        self.controls = Controls(
            self.halves.slices[CONTROL],
            line.matrix(line.masses, parts, parts).mult,
            bounds,
            sparsity,
            integral_limits(line),
            line.control_layout.slices,
        )
        self.fields = fields = ControlFields(line, self.saved, self.setting, inputs)
        self.start = fields.start()
        self.solvers = solvers_for(
            line, self.controls, planner, operator_count(forms, inputs), on_controls=True
        )
        functionals = [functional for functional, _ in self.objective]
        traits = traits_of(forms, functionals, False, forms.time.earlier_values)
        self.traits = replace(traits, quadratic=traits.linear and traits.quadratic, separable=False)
        self.sweeps = Sweeps(line, inputs, self.setting, self.solvers.pool)
        self._batch = whole_sum(self.comm, None)
        self._latest = first = Trajectory(self.sweeps, self.start, self.objective, self._batch)
        self.sweeps.storage = budget.storage(first, self.objective, self.integrals, self.controls)
        self.solvers.storage = self.sweeps.storage
        if self.sweeps.storage.snapshots:
            fields.reserve_files()

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> "SweptPoint":
        return SweptPoint(self, x)

    def trajectory(self, x: PETSc.Vec) -> Trajectory:
        """Only the latest is kept."""
        if self._latest.x is not x and not self._latest.x.equal(x):
            self._latest = Trajectory(self.sweeps, x, self.objective, self._batch)
        return self._latest

    def forget(self) -> None:
        """A Constant in the forms has changed."""
        self._latest = Trajectory(self.sweeps, self._latest.x, self.objective, self._batch)

    def solve_state(self, point: "SweptPoint") -> tuple["SweptPoint", bool]:
        return point, point.is_solved()

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> Published:
        return self.publish_swept(x, held, np.zeros(0))

    def publish_swept(self, x: PETSc.Vec, held: np.ndarray | None, prices: np.ndarray) -> Published:
        path, more = self.trajectory(x), self.weighted(np.nan_to_num(prices))
        series, failure = self.fields.series(), None
        try:
            for stage, adjoint in path.backward(
                self.objective + more if more else self.objective, None
            ):
                stage.step.load()
                series.write(stage.k, adjoint)
                path.forget(stage.k)
        except Breakdown as breakdown:
            failure = breakdown
        return self.fields.publish_series(series, x, held) | {"failure": failure}

    def weighted(self, weights: np.ndarray) -> Total:
        """A sum of the constrained integrals."""
        pairs = zip(self.integrals, weights, strict=False)
        return [(form, weight * each) for [(form, each)], weight in pairs if weight]


class SweptPoint:
    failure = ""

    def __init__(self, model: SweptModel, x: PETSc.Vec) -> None:
        self._model, self.x = model, x
        self.jacobian, self.elimination = model.no_rows, model.elimination
        self.constraints = model.halves.part(x, STATE)
        self._gradient: PETSc.Vec | None = None
        self._hessians: dict[bool, PETSc.Mat] = {}

    @cached_property
    def _values(self) -> list[float]:
        """The objective and the constrained integrals. They are NaN if there is no state."""
        model, totals = self._model, [self._model.objective, *self._model.integrals]
        try:
            return model.trajectory(self.x).values(totals)
        except Breakdown as breakdown:
            if breakdown.status not in ("infeasible", "not_finite", "singular_operator"):
                raise
            self.failure = f" {breakdown}"
            return [math.nan] * len(totals)

    def is_solved(self) -> bool:
        if self._gradient is None:
            self._values  # noqa: B018 - the march tells
        return not self.failure

    def value(self, batch: Batch) -> float:
        return self._values[0]

    def gradient(self, batch: Batch) -> PETSc.Vec:
        model = self._model
        if self._gradient is None:
            if not model.traits.quadratic:  # while these are the latest states
                self.value(batch)
            self._gradient = model.trajectory(self.x).gradient(model.objective)
        return self._gradient

    def hessian(self, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        newton = y is not None and not self._model.traits.linear
        if newton not in self._hessians:
            self._hessians[newton] = _hessian(self._model, self.x, self._model.objective, newton)
        return self._hessians[newton]

    @property
    def integrals(self) -> np.ndarray:
        return np.array(self._values[1:] if self._model.integrals else [])

    @cached_property
    def integral_gradients(self) -> list[PETSc.Vec]:
        model, gradients = self._model, []
        for row, total in enumerate(model.integrals):
            [(form, _)] = total
            constant = model.traits.linear and form.quadratic and not form.second
            kept = model.setting.kept if constant else {}
            if (form, row) not in kept:
                kept[form, row] = model.trajectory(self.x).gradient(total)
            gradients.append(kept[form, row])
        return gradients

    def integral_hessian(self, weights: np.ndarray) -> PETSc.Mat | None:
        model = self._model
        total = model.weighted(weights)
        total = [(f, w) for f, w in total if f.second or f.nested or not model.traits.linear]
        return _hessian(model, self.x, total, True) if total else None

    def linearized(self, batch: Batch) -> LinearizedProblem:
        model, links = self._model, self._objective_links()
        first = next(model.trajectory(self.x).stages(model.objective)).operator
        structure = model.solvers.structure
        return LinearizedProblem(structure, self, batch, first, links=links, march=self._march)

    def _objective_links(self) -> list[Link]:
        """The objective's Hessian among the controls. If the steps share it, also the rest."""
        model, links = self._model, []
        whole = model.sweeps.storage.shared
        for stage in model.trajectory(self.x).stages(model.objective):
            for form, weight in stage.terms(model.objective):
                own = (
                    a for a in stage.hessian(form) if whole or STATE not in (a.row[0], a.column[0])
                )
                links += [link._replace(weight=weight) for link in own]
        return links

    def _march(self) -> March[StateOperator] | None:
        """The Jacobian of all steps, if they share their matrices."""
        model, operators, links = self._model, [], []
        if not (model.sweeps.storage.shared and model.traits.quadratic):
            return None
        for stage in model.trajectory(self.x).stages(model.objective):
            operators.append(stage.operator)
            links += stage.coupling
        return March(model.line, operators, links)


def _hessian(model: SweptModel, x: PETSc.Vec, total: Total, newton: bool) -> PETSc.Mat:
    """A step is judged by several products with it, so the last one is kept."""
    share = 0.0 if model.traits.quadratic else _NEWTON_PRODUCT

    def product(direction: PETSc.Vec, image: PETSc.Vec) -> None:
        with solves_to(share):
            model.trajectory(x).product(total, newton, direction, image)

    return Remembering.around(x, product)
