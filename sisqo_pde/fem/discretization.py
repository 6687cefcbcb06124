"""The unknowns of a control problem, and its forms with all their derivatives.

Part 0 of x holds the state's unknowns. Each control has one of the parts after it.
"""

from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.fem.assembly import Assembler, MatrixTerm, VectorSum
from sisqo_pde.fem.controls import Control, as_function
from sisqo_pde.fem.form_sum import FormSum
from sisqo_pde.fem.functional import Functional
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.matrices import lumped, selection
from sisqo_pde.fem.prior_term import PriorTerm
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.fem.unknowns import (
    Lift,
    Unknown,
    Variable,
    everything,
    owned_size,
    restricted,
)
from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.process.garbage import hold_communicators
from sisqo_pde.statement import analysis
from sisqo_pde.statement.analysis import differentiate
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.quadrature import with_fixed_quadrature
from sisqo_pde.statement.values import Conversion

STATE, CONTROL = 0, 1


def _state_unknown(problem: ControlProblem) -> Unknown:
    """Dirichlet entries take their values here, a later condition winning, and are no unknowns."""
    state = problem.state
    is_free = np.ones(len(state.x.array), dtype=bool)
    for bc in problem.bcs:
        bc.set(state.x.array)
        is_free[bc.dof_indices()[0]] = False
    state.x.scatter_forward()
    if problem.comm.allreduce(not np.isfinite(state.x.array[~is_free]).all(), op=MPI.LOR):
        raise InputError("A Dirichlet condition holds a NaN or an infinity.")
    unknown = Unknown(state, is_free[: owned_size(state.function_space)])
    if unknown.size[1] == 0:
        raise InputError("The Dirichlet conditions fix the whole state. Use a finer mesh.")
    return unknown


class Discretization:
    def __init__(self, problem: ControlProblem, slots: RandomInputs) -> None:
        hold_communicators(problem._meshes)
        self.problem, self.comm, self._slots = problem, problem.comm, slots
        self.mesh = problem.state.function_space.mesh
        functions = {given: as_function(given, self.mesh) for given in problem._each("control")}
        self._stand_ins = {given: f for given, f in functions.items() if f is not given}
        self.multiplier = fem.Function(problem.state.function_space)
        moving = {problem.state, *functions.values(), self.multiplier, *problem._observed}
        maps = [given.entity_map for given in functions if hasattr(given, "entity_map")]
        self.assembler = Assembler(maps, slots, moving)
        self.state = _state_unknown(problem)
        self.convert_to_state = Conversion(problem.state)
        self.controls = [Control(problem, *pair, self.assembler) for pair in functions.items()]
        self.control_layout = Layout(self.comm, [c.unknown.size for c in self.controls])
        self.layout = Layout(self.comm, [self.state.size, *self.control_layout.sizes])
        self.halves = Layout(self.comm, [self.state.size, self.control_layout.size])
        self._sensors = {o: o.sensors._interpolation(self.state.space) for o in problem._observed}
        self.variables = self._variables()
        self._copies: dict[ufl.Mesh, dict[fem.Function, fem.Function]] = {}
        self._derive_pde(self._prepared(problem.residual))
        self._copy_scalars_to_facets()
        self.objective, *self.integrals = (
            Functional(self.assembler, form, self._prepared, self.variables, self.layout)
            for form in problem._scalar_forms
        )
        paid_once = self.integrals[-1] if problem._final else self.objective
        parts = enumerate(self.controls, start=CONTROL)
        paid_once.priors = [PriorTerm(c.prior, c.unknown, i) for i, c in parts if c.prior]

    def _variables(self) -> list[Variable]:
        """The state, the controls, and the state at each set of sensors."""
        controls = dict(enumerate(self.controls, start=CONTROL))
        lifts = {i: c.dirichlet_lift() for i, c in controls.items() if any(c.dirichlet)}
        state: dict[int, Lift] = {STATE: self.state} | lifts
        variables = [Variable(self.state.function, state)]
        variables += [Variable(c.function, {i: c.unknown}) for i, c in controls.items()]
        for observed, matrix in self._sensors.items():
            seen = {STATE: restricted(matrix, everything(observed), self.state)}
            variables.append(
                Variable(observed, seen | {i: matrix.matMult(m) for i, m in lifts.items()})
            )
        return variables

    def _copy_scalars_to_facets(self) -> None:
        """FFCx cannot read a Function of the whole mesh in an integral over a mesh of facets."""
        meshes = (control.function.function_space.mesh for control in self.controls)
        facets = {m.ufl_domain(): m for m in meshes if m.topology.dim < self.mesh.topology.dim}
        integrals = [integral for form in self.problem._forms for integral in form.integrals()]
        for (domain, submesh), (given, scalars) in product(facets.items(), self._stand_ins.items()):
            there = ufl.Form([i for i in integrals if i.ufl_domain() == domain])
            if given not in there.constants():
                continue
            copy = self._copies.setdefault(domain, {})[scalars] = as_function(given, submesh)
            [lifts] = (v.lifts for v in self.variables if v.function is scalars)
            rows = np.arange(owned_size(copy.function_space))  # another rank may own the copy
            lift = selection(self.comm, len(rows), everything(scalars).size, rows, rows)
            self.variables.append(Variable(copy, dict.fromkeys(lifts, lift)))
            self.assembler.variables = {*self.assembler.variables, copy}

    def _update_copies(self) -> None:
        for copies in self._copies.values():
            for scalars, copy in copies.items():
                copy.x.array[:] = scalars.x.array[: len(copy.x.array)]

    def _prepared(self, form: ufl.Form) -> list[ufl.Form]:
        """Forms that add up to a user's, ready to differentiate and compile."""
        form = ufl.replace(form, self._stand_ins) if self._stand_ins else form
        form = analysis.with_sides(with_fixed_quadrature(form))
        parts = analysis.split(form, self._slots.terminals)
        copies = (self._copies.get(part.integrals()[0].ufl_domain()) for part in parts)
        return [ufl.replace(p, own) if own else p for p, own in zip(parts, copies, strict=True)]

    def _derive_pde(self, forms: list[ufl.Form]) -> None:
        rows = Variable(self.state.function, {STATE: self.state})
        self.residual = VectorSum(self.assembler, forms, rows)
        # By variable. With a Dirichlet control, the state's terms give a block of B too.
        self.jacobian = [
            [MatrixTerm(self.assembler, form, rows, v) for form in differentiate(forms, v.function)]
            for v in self.variables
            if v.function not in self._sensors
        ]
        steered = any(self.jacobian[CONTROL:]) or len(self.variables[STATE].lifts) > 1
        for name, found in (("state", self.jacobian[STATE]), ("control", steered)):
            if not found:
                raise InputError(
                    f"The residual does not depend on the {name}: its derivative is 0."
                )
        kinked = any(analysis.kink(form, self.assembler.variables) for form in forms)
        self.linear = not (kinked or any(t.varies for terms in self.jacobian for t in terms))
        paired = [] if self.linear else [ufl.action(form, self.multiplier) for form in forms]
        self.paired = FormSum(self.assembler, paired, self.variables, self.layout)  # y'c

    def load(self, x: PETSc.Vec, setting: InputValues) -> None:
        """Write the setting and x into the functions of the forms."""
        self.load_parts([x.array_r[where] for where in self.layout.slices], setting)

    def load_parts(self, parts: list[np.ndarray], setting: InputValues) -> None:
        setting.write()
        state, *values = parts
        for control, own in zip(self.controls, values, strict=True):
            control.load(own)
        self._update_copies()
        if setting.parent or len(self.variables[STATE].lifts) > 1:
            for bc in self.problem.bcs:
                bc.set(self.state.function.x.array)
        self.state.load(state)
        for observed, matrix in self._sensors.items():
            source = matrix.createVecRight()
            source.array[:] = self.state.function.x.array[: source.local_size]
            observed.x.array[:] = (matrix @ source).array_r

    @cached_property
    def state_lumps(self) -> PETSc.Vec:
        """A diagonal stand-in for the mass matrix of the state's unknowns."""
        return self.state.vector(
            lumped(self.assembler.mass(self.state.space)).array_r[self.state.free]
        )
