"""A control problem as the optimizer sees it: x holds the state's unknowns, then the control's."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem import bounds
from sisqo_pde.fem.assembly import add_means
from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.fields import FormFields
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.structure import steady_structure
from sisqo_pde.linalg.blocks import Block, Layout, block_matrix, scaled, transposed_product
from sisqo_pde.linalg.elimination import CONTROL, STATE, Elimination
from sisqo_pde.linalg.scales import terms_of
from sisqo_pde.models.base import FormModel, is_affine, traits_of
from sisqo_pde.models.compatibility import require_compatibility
from sisqo_pde.models.linearization import Linearization
from sisqo_pde.models.newton import newton
from sisqo_pde.plan import Planner
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.solvers.pde import PdeSolvers
from sisqo_pde.sqp.controls import Controls, IntegralLimits
from sisqo_pde.state_solvers.base import Use
from sisqo_pde.statement.problem import ControlProblem


class StationaryModel(FormModel):
    def _set_up(self, problem: ControlProblem, planner: Planner) -> None:
        forms = Discretization(problem, self.slots, planner.rules.random)
        self.forms, self.layout, self.setting = forms, forms.layout, InputValues({})
        self.fields = fields = FormFields(forms, self.saved, self.setting)
        self.start = fields.pack("variables", fields.given())
        require_compatibility(forms, self._residuals)
        self.halves, on_state = forms.halves, bounds.state_bounds(forms)
        masses = [Block(i, i, c.mass) for i, c in enumerate(forms.controls, start=CONTROL)]
        self.controls = Controls(
            forms.halves.slices[CONTROL],
            block_matrix(self.layout, self.layout, masses).mult,
            bounds.control_bounds(forms, on_state),
            bounds.sparsity_weights(forms),
            IntegralLimits.of([(*c.limits, c.name, None) for c in forms.constraints]),
            self.layout.slices[CONTROL:],
            on_state
            and bounds.on_unknowns(forms, [on_state], None, bounds.contradiction(forms, on_state)),
        )
        use: Use = "normal" if self.controls.free else "heavy"
        if any(term.varies for term in forms.jacobian[STATE]):
            use = "brief" if self.controls.free else "normal"
        self.solvers = PdeSolvers(steady_structure(forms, self.controls), planner, use)
        varying = any(term.varies for terms in forms.jacobian[CONTROL:] for term in terms)
        self.traits = traits_of(forms, [forms.objective], state_matters=varying)
        self.affine = is_affine(forms)

    def _residuals(self, parts: list[np.ndarray]) -> list[tuple[PETSc.Vec, str]]:
        return [(self.residual(self.layout.join(*parts), self.setting), "")]

    def residual(self, x: PETSc.Vec, setting: InputValues) -> PETSc.Vec:
        forms = self.forms
        forms.load(x, setting)
        total = forms.loads if self.is_at_rest() else forms.residual
        total.clear()
        add_means(total.terms, self.slots, None)
        return forms.null_space.residual(total.collect()[STATE], x.array_r)

    def is_at_rest(self) -> bool:
        """Whether the forms of a random, affine PDE hold a state of zero, also on the boundary.

        Each of its samples starts there, so `loads` are worth forms of their own.
        """
        if not (self.forms.assembler.random and self.affine):
            return False
        return not self.comm.allreduce(bool(self.forms.state.function.x.array.any()), op=MPI.LOR)

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> "StationaryPoint":
        return StationaryPoint(self, x, setting or self.setting)

    def solve_state(self, point: "StationaryPoint") -> tuple["StationaryPoint", bool]:
        return newton(point, self.forms.state.parts, self.solvers.solve_linearized, self.affine)


class StationaryPoint(Linearization):
    failure = ""

    def __init__(self, model: StationaryModel, x: PETSc.Vec, setting: InputValues) -> None:
        super().__init__(model.forms, setting, model.solvers.pool)
        self._model, self.x = model, x
        self._curvature: tuple[Batch | None, list[Block]] = None, []

    def load(self) -> None:
        self._forms.load(self.x, self.setting)

    @property
    def state(self) -> PETSc.Vec:
        return self._model.layout.part(self.x, STATE)

    def terms(self) -> PETSc.Vec:
        return terms_of(self.jacobian, self.x)

    def with_state_moved(self, change: PETSc.Vec) -> "StationaryPoint":
        point = self._model.at(self.x + self._model.layout.join(change), self.setting)
        if self._model.affine and STATE in self.derivatives:
            point.derivatives[STATE] = self.derivatives[STATE]
        return point

    @cached_property
    def constraints(self) -> PETSc.Vec:
        if not self._forms.linear:
            return self._model.residual(self.x, self.setting)
        kept = self.setting.kept
        if "offset" not in kept:
            kept["offset"] = self._model.residual(self._model.layout.join(), self.setting)
        total, layout = kept["offset"].copy(), self._model.layout
        for block in (Block(0, STATE, self.operator.matrix), *self.coupling):
            block.matrix.multAdd(layout.part(self.x, block.column), total, total)
        return total  # cheaper than an assembly

    @cached_property
    def jacobian(self) -> PETSc.Mat:
        blocks = [Block(0, STATE, self.operator.matrix), *self.coupling]
        rows = Layout(self._model.comm, [self._forms.state.size])
        return block_matrix(rows, self._model.layout, blocks)

    @cached_property
    def elimination(self) -> Elimination:
        forms, blocks = self._forms, [b._replace(column=b.column - CONTROL) for b in self.coupling]
        if len(forms.controls) == len(blocks) == 1:
            return Elimination(forms.halves, self.operator, blocks[0].matrix)
        rows = Layout(forms.comm, [forms.state.size])
        coupling = block_matrix(rows, forms.control_layout, blocks)
        return Elimination(forms.halves, self.operator, coupling)

    def control_forces(self, y: PETSc.Vec) -> PETSc.Vec:
        """B'y. If B serves no other point, assembling this vector is cheaper than assembling B."""
        forms = self._forms
        terms = (term for terms in forms.jacobian[CONTROL:] for term in terms)
        if "coupling" in vars(self) or not any(forms.state.function in t.inputs for t in terms):
            return transposed_product(self.elimination.coupling, y)
        self.load()
        forms.state.load(y.array_r, forms.multiplier)
        return forms.halves.part(forms.paired.gradient(None, first_part=CONTROL), CONTROL)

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

    def linearized(self, batch: Batch) -> LinearizedProblem:
        structure, hessian = self._model.solvers.structure, self.hessian_blocks(None, batch)
        problem = LinearizedProblem(structure, self, batch, self.operator, self.coupling, hessian)
        if structure.convex:  # nothing is assembled again
            self._forms.assembler.forget_patterns()
        return problem
