"""A control problem as the optimizer sees it: x holds the state's unknowns, then the control's."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem import bounds as fem_bounds
from sisqo_pde.fem.assembly import add_means
from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.fem.fields import FormFields
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.linalg.blocks import Block, Layout, block_matrix, scaled
from sisqo_pde.models.interface import Relaxation
from sisqo_pde.models.linearization import Linearization
from sisqo_pde.models.newton import newton
from sisqo_pde.options import Options
from sisqo_pde.plan.stationary import PdeSolvers
from sisqo_pde.precondition.operators import Operators
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sqp.controls import Controls, IntegralLimits
from sisqo_pde.sqp.model import Traits
from sisqo_pde.statement.analysis import is_pointwise, kink
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.terminals import storage


class StationaryModel:
    relaxations: Sequence[Relaxation] = ()
    state_limits: tuple[np.ndarray, np.ndarray] | None

    def __init__(self, problem: ControlProblem, options: Options) -> None:
        self.comm, self.source = problem.comm, problem.samples
        self.slots = RandomInputs(self.comm, problem._random_inputs(options.seed))
        touched = [problem.state, *problem._each("control"), *self.slots.terminals]
        self.saved = {terminal: storage(terminal).copy() for terminal in touched}
        try:
            self._set_up(Discretization(problem, self.slots), options)
        except BaseException:
            self.close()
            raise

    def _set_up(self, forms: Discretization, options: Options) -> None:
        self.forms, self.layout, self.setting = forms, forms.layout, InputValues({})
        self.fields = FormFields(forms, self.saved, self.setting)
        self.start = self.fields.pack("variables", self.fields.given())
        self.halves, self.state_limits = forms.halves, None
        if on_state := fem_bounds.state_bounds(forms):
            fem_bounds.refuse_contradiction(forms, on_state)
            self.state_limits = on_state[0][forms.state.free], on_state[1][forms.state.free]
        masses = [Block(i, i, c.mass) for i, c in enumerate(forms.controls, start=CONTROL)]
        self.controls = Controls(
            forms.halves.slices[CONTROL],
            block_matrix(self.layout, self.layout, masses).mult,
            fem_bounds.control_bounds(forms, on_state),
            fem_bounds.sparsity_weights(forms),
            IntegralLimits.of([(*c._limits, c.name) for c in forms.problem.constraints]),
            self.layout.slices[CONTROL:],
        )
        self.solvers = PdeSolvers(forms, self.controls, options)
        unknowns = {*forms.assembler.variables, *forms.problem._each("control")}
        self.traits = Traits(
            linear=forms.linear,
            quadratic=forms.objective.quadratic,
            shared_hessian=forms.objective.shared_hessian,
            gauss_newton=forms.objective.nested or bool(forms.objective.terms_at(STATE, STATE)),
            solvable=True,
            separable=any(is_separable(forms, i) for i in range(CONTROL, len(self.layout.sizes))),
            state_matters=any(term.varies for terms in forms.jacobian[CONTROL:] for term in terms),
            kink=next(filter(None, (kink(form, unknowns) for form in forms.problem._forms)), ""),
        )
        # Then one solve with A gives the state.
        self.affine = not kink(forms.problem.residual, [forms.state.function]) and not any(
            forms.state.function in term.inputs for term in forms.jacobian[STATE]
        )

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> "StationaryPoint":
        return StationaryPoint(self, x, setting or self.setting)

    def solve_state(self, point: "StationaryPoint") -> tuple["StationaryPoint", bool]:
        return newton(point, self.layout, self.solvers.solve_linearized, self.affine)

    def close(self) -> None:
        for terminal, values in self.saved.items():
            storage(terminal)[...] = values


def is_separable(forms: Discretization, part: int) -> bool:
    terms = forms.objective.terms_at(part, part)
    own = all(is_pointwise(term.form) and forms.state.function not in term.inputs for term in terms)
    return own and any(term.varies for term in terms)


class StationaryPoint(Linearization):
    def __init__(self, model: StationaryModel, x: PETSc.Vec, setting: InputValues) -> None:
        super().__init__(model.forms, setting, model.solvers.policy)
        self._model, self.x = model, x
        self._curvature: tuple[Batch | None, list[Block]] = None, []

    def load(self) -> None:
        self._forms.load(self.x, self.setting)

    def with_state_moved(self, change: PETSc.Vec) -> "StationaryPoint":
        point = self._model.at(self.x + self._model.layout.join(change), self.setting)
        if self._model.affine and STATE in self._derivatives:
            point._derivatives[STATE] = self._derivatives[STATE]
        return point

    @cached_property
    def constraints(self) -> PETSc.Vec:
        if not self._forms.linear:
            return self._residual(self.x)
        kept = self.setting.kept
        if "offset" not in kept:
            kept["offset"] = self._residual(self._model.layout.join())
        return kept["offset"] + self.jacobian @ self.x  # cheaper than an assembly

    def _residual(self, x: PETSc.Vec) -> PETSc.Vec:
        self._forms.load(x, self.setting)
        self._forms.residual.clear()
        add_means(self._forms.residual.terms, self._model.slots, None)
        return self._forms.residual.collect()[STATE]

    @cached_property
    def jacobian(self) -> PETSc.Mat:
        blocks = [Block(0, STATE, self.operator.matrix), *self.coupling]
        rows = Layout(self._model.comm, [self._forms.state.size])
        return block_matrix(rows, self._model.layout, blocks)

    def value(self, batch: Batch) -> float:
        self.load()
        return self._forms.objective.value(batch)

    def gradient(self, batch: Batch) -> PETSc.Vec:
        self.load()
        return self._forms.objective.gradient(batch)

    def hessian_blocks(self, y: PETSc.Vec | None, batch: Batch) -> list[Block]:
        forms, (known, blocks) = self._forms, self._curvature
        if known is None or (batch is not known and not forms.objective.shared_hessian):
            self.load()
            self._curvature = batch, (blocks := forms.objective.hessian(batch, self.setting))
        if y is None or forms.linear or y.norm() == 0:
            return blocks
        self.load()
        forms.state.load(y.array_r, forms.multiplier)
        return blocks + forms.paired.hessian(None, self.setting)

    def hessian(self, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        return block_matrix(self._model.layout, self._model.layout, self.hessian_blocks(y, batch))

    @cached_property
    def integrals(self) -> np.ndarray:
        self.load()
        return np.array([integral.value(None) for integral in self._forms.integrals])

    @cached_property
    def integral_gradients(self) -> list[PETSc.Vec]:
        self.load()
        gradients = []
        for integral in self._forms.integrals:
            linear = not (integral.second or integral.nested)
            kept = self.setting.owner(integral.inputs).kept if linear else {}
            if integral not in kept:
                kept[integral] = integral.gradient(None)
            gradients.append(kept[integral])
        return gradients

    def integral_hessian(self, weights: np.ndarray) -> PETSc.Mat | None:
        self.load()
        pairs = zip(self._forms.integrals, weights, strict=True)
        blocks = [b for i, w in pairs if w for b in scaled(i.hessian(None, self.setting), w)]
        return block_matrix(self._model.layout, self._model.layout, blocks) if blocks else None

    def operators(self, batch: Batch) -> Operators:
        return Operators(self.operator, self.coupling, self.hessian_blocks(None, batch))
