"""The unknowns of a control problem, and its forms with all their derivatives.

Part 0 of x holds the state's unknowns. Each control has one of the parts after it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.components import ScalarSpaces
from sisqo_pde.dofs.matrices import selection
from sisqo_pde.dofs.unknowns import (
    Lift,
    Unknown,
    Variable,
    everything,
    owned_size,
    pulled,
    restricted,
)
from sisqo_pde.errors import InputError
from sisqo_pde.fem import periodic
from sisqo_pde.fem.assembly import Assembler, MatrixTerm, VectorSum
from sisqo_pde.fem.controls import Control, DensityControl, as_function
from sisqo_pde.fem.form_sum import FormSum
from sisqo_pde.fem.free_levels import Levels, may_see, sees
from sisqo_pde.fem.functional import Functional
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.null_space import FreeConstant, NullSpace, free_constants, with_arguments
from sisqo_pde.fem.prior_term import PriorTerm
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.fem.rewriting import at_zero
from sisqo_pde.fem.shapes.barrier import Barrier
from sisqo_pde.fem.shapes.control import ShapeControl
from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.process.compiler import CompileProgress
from sisqo_pde.process.garbage import hold_communicators
from sisqo_pde.sampling.batches import whole_sum
from sisqo_pde.sampling.sources import FiniteSum
from sisqo_pde.statement import analysis
from sisqo_pde.statement.analysis import differentiate
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.integrals import Constraint
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.quadrature import with_fixed_quadrature
from sisqo_pde.statement.shapes.pull_back import pulled_back
from sisqo_pde.statement.shapes.shape import Shape
from sisqo_pde.statement.terminals import Terminal
from sisqo_pde.statement.values import Conversion


def _unfixed(problem: ControlProblem) -> np.ndarray:
    """Dirichlet entries take their values here, a later condition winning, and are no unknowns."""
    state = problem.state
    is_free = np.ones(len(state.x.array), dtype=bool)
    for bc in problem.bcs:
        bc.set(state.x.array)
        is_free[bc.dof_indices()[0]] = False
    state.x.scatter_forward()
    if problem.comm.allreduce(not np.isfinite(state.x.array[~is_free]).all(), op=MPI.LOR):
        raise InputError("A Dirichlet condition holds a NaN or an infinity.")
    return is_free


def _state_unknown(problem: ControlProblem, unfixed: np.ndarray, spaces: ScalarSpaces) -> Unknown:
    space, ties = problem.state.function_space, None
    is_free = unfixed[: owned_size(space)]
    if maps := problem.periodic_maps:
        seam = periodic.Seam(space.mesh, maps)
        seam.check_forms(problem)
        ties, follows = seam.ties(space, is_free, spaces)
        is_free = is_free & ~follows
    unknown = Unknown(problem.state, is_free, ties)
    unknown.scalar_spaces = spaces
    if unknown.size[1] == 0:
        raise InputError("The Dirichlet conditions fix the whole state. Use a finer mesh.")
    return unknown


def _seen_by(name: str, constant: FreeConstant) -> InputError:
    return InputError(
        f"The PDE leaves a constant in {constant.name} free, and {name} depends on that constant. "
        "Fix it by a Dirichlet condition or a term of order zero, or subtract the mean in the form."
    )


class Discretization:
    def __init__(self, problem: ControlProblem, slots: RandomInputs, random: bool) -> None:
        """`random`: some inputs will be samples, whose compatibility could not be checked."""
        hold_communicators(problem.meshes)
        self.problem, self.comm, self._slots = problem, problem.comm, slots
        self.mesh = problem.state.function_space.mesh
        functions = {
            given: as_function(given, self.mesh) for given in problem.per_control("control")
        }
        self._stand_ins = {given: f for given, f in functions.items() if f is not given}
        self.multiplier = fem.Function(problem.state.function_space)
        moving = {
            problem.state,
            *functions.values(),
            self.multiplier,
            *problem.observed,
            *problem.mapped_fields,
        }
        maps = [given.entity_map for given in functions if hasattr(given, "entity_map")]
        self.assembler = Assembler(maps, slots, moving, random)
        if problem.shape is not None and self.mesh.topology.dim == 3:  # that may take a minute
            self.assembler.progress = CompileProgress(self.comm)
        self.fixed = ~_unfixed(problem)  # among all local entries of the state
        self.state = _state_unknown(problem, ~self.fixed, self.assembler.scalar_spaces)
        self.convert_to_state = Conversion(problem.state)
        self.controls = [self._control(given, function) for given, function in functions.items()]
        self.control_layout = Layout(self.comm, [c.unknown.size for c in self.controls])
        self.layout = Layout(self.comm, [self.state.size, *self.control_layout.sizes])
        self.halves = Layout(self.comm, [self.state.size, self.control_layout.size])
        self._sensors = {o: o.interpolation() for o in problem.observed}
        self.variables = self._variables()
        self._copies: dict[ufl.Mesh, dict[fem.Function, fem.Function]] = {}
        self._derive_pde(self._prepared(problem.residual))
        self._copy_scalars_to_facets()
        constants = [] if random else self._free_constants()
        self.null_space = NullSpace(self.state, constants)
        self.constraints = list(problem.constraints)
        self.objective, *self.integrals = map(self._functional, problem.scalar_forms)
        paid_once = self.integrals[-1] if problem.final_forms else self.objective
        parts = enumerate(self.controls, start=CONTROL)
        paid_once.priors = [PriorTerm(c.prior, c.unknown, i) for i, c in parts if c.prior]
        self.barrier: Barrier | None = None
        for part, control in enumerate(self.controls, start=CONTROL):
            if isinstance(control, ShapeControl):
                self.barrier = Barrier(control, part, self.assembler, self.layout)
                paid_once.add_barrier(self.barrier)
        self._levels = self._free_levels()

    def _control(self, given: Terminal, function: fem.Function) -> Control:
        if isinstance(given, Shape):
            return ShapeControl(self.problem, given, self.assembler)
        if isinstance(given, Density):
            return DensityControl(self.problem, given, function, self.assembler)
        return Control(self.problem, given, function, self.assembler)

    def _functional(self, form: ufl.Form) -> Functional:
        return Functional(self.assembler, form, self._prepared, self.variables, self.layout)

    @property
    def states(self) -> set[fem.Function]:
        return {
            self.state.function,
            *(self.problem.time.previous_states if self.problem.time else ()),
        }

    def _free_constants(self) -> list[FreeConstant]:
        time = self.problem.time
        by_states = (terms for terms in self.jacobian if terms)
        jacobians = [
            [t.form for t in terms]
            for terms in by_states
            if terms[0].columns.function in self.states
        ]
        changing = {*self.assembler.variables, *(time.changing_values if time else ())}
        if time and time.dt is not None:  # it is never zero
            changing.remove(time.dt)
            time.dt.value = time.step_lengths[0]
        return free_constants(self.state, self.fixed, self.assembler, jacobians, changing)

    def _free_levels(self) -> Levels | None:
        """Of the free constants that the objective may see. Any other form must not see them."""
        problem, constants = self.problem, self.null_space.constants
        now = [problem.state, *(f for f in problem.observed if f.source is problem.state)]
        earlier = problem.time.previous_states if problem.time else []
        names = [f"constraint {c.name or i!r}" for i, c in enumerate(problem.constraints)]
        names += ["the final objective"] * len(problem.final_forms)
        others = zip(names, problem.scalar_forms[1:], self.integrals, strict=True)
        for (name, form, functional), constant in product(others, constants):
            if may_see(form, constant, now + earlier) and not self._is_blind(functional, constant):
                raise _seen_by(name, constant)
        for constant in constants:
            if may_see(problem.objective, constant, earlier):
                raise _seen_by("the objective, through a previous state,", constant)
        if not (seen := [c for c in constants if may_see(problem.objective, c, now)]):
            return None
        if not isinstance(problem.samples, FiniteSum | None):
            raise _seen_by("an objective with endless samples", seen[0])
        batch = whole_sum(self.comm, problem.samples)
        levels = Levels(self.objective, seen, self.layout, batch, self._shift)
        self.objective.correction = levels.correction
        return levels

    def _is_blind(self, functional: Functional, constant: FreeConstant) -> bool:
        """Whether its terms cancel, as those of the pressure do in the force on a closed body."""
        changing = [*self._slots.terminals, *getattr(self.problem.time, "changing_values", ())]
        if functional.second or functional.nested or not functional.inputs.isdisjoint(changing):
            return False
        gradient = functional.gradient(None)
        parts = [min(v.lifts) for v in self.variables if v.function in self.states]
        modes = [self.layout.join(*[None] * part, constant.mode) for part in parts]
        return not any([sees(gradient, mode) for mode in modes])

    def _shift(self, constants: Sequence[FreeConstant], levels: np.ndarray) -> None:
        for constant, level in zip(constants, levels, strict=True):
            self.state.function.x.array[constant.entries] += level
        self._observe()

    def constrain(self, constant: FreeConstant) -> None:
        """The controls have to keep the residual at zero for the test function 1."""
        form = sum(with_arguments([self.problem.residual], [constant.one]))
        name, in_time = f"compatibility of {constant.name}", self.problem.time is not None
        self.constraints.append(Constraint(form, 0.0, 0.0, name=name, every_step=in_time))
        self.integrals.append(self._functional(form))

    def _variables(self) -> list[Variable]:
        """The state, the controls, and their values at each set of sensors."""
        controls = dict(enumerate(self.controls, start=CONTROL))
        steering = {i: c for i, c in controls.items() if any(c.dirichlet)}
        lifts = {i: self.state.tied(c.dirichlet_lift()) for i, c in steering.items()}
        state: dict[int, Lift] = {STATE: self.state} | lifts
        variables = [Variable(self.state.function, state)]
        variables += [Variable(c.function, {i: c.unknown}) for i, c in controls.items()]
        mapped = {i: c for i, c in controls.items() if c.mapped is not None}
        variables += [Variable(c.mapped, {i: c.space.linear_map}) for i, c in mapped.items()]
        for observed, matrix in self._sensors.items():
            [source] = (v for v in variables if v.function is observed.source)
            seen: dict[int, Lift] = {
                i: restricted(matrix, everything(observed), lift)
                if isinstance(lift, Unknown)
                else matrix.matMult(lift)
                for i, lift in source.lifts.items()
            }
            variables.append(Variable(observed, seen))
        return variables

    def _copy_scalars_to_facets(self) -> None:
        """FFCx cannot read a Function of the whole mesh in an integral over a mesh of facets."""
        meshes = (control.function.function_space.mesh for control in self.controls)
        facets = {m.ufl_domain(): m for m in meshes if m.topology.dim < self.mesh.topology.dim}
        integrals = [integral for form in self.problem.plain_forms for integral in form.integrals()]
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
        form = with_fixed_quadrature(form)
        if self.problem.shape is not None:
            form = pulled_back(form, self.problem.shape)
        form = analysis.with_sides(form)
        parts = analysis.split(form, self._slots.terminals)
        copies = (self._copies.get(part.integrals()[0].ufl_domain()) for part in parts)
        return [ufl.replace(p, own) if own else p for p, own in zip(parts, copies, strict=True)]

    def _derive_pde(self, forms: list[ufl.Form]) -> None:
        self._pde = forms
        rows = Variable(self.state.function, {STATE: self.state})
        self.residual = VectorSum(self.assembler, forms, rows)
        # By variable. With a Dirichlet control, the state's terms give a block of B too.
        self.jacobian = [
            [MatrixTerm(self.assembler, form, rows, v) for form in differentiate(forms, v.function)]
            for v in self.variables
            if v.function not in self._sensors
        ]
        self.jacobian_inputs = [set().union(*(t.inputs for t in terms)) for terms in self.jacobian]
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

    @cached_property
    def loads(self) -> VectorSum:
        """The residual at a state of zero, if it is affine in the state."""
        rows = Variable(self.state.function, {STATE: self.state})
        return VectorSum(self.assembler, at_zero(self._pde, self.state.function), rows)

    def load(self, x: PETSc.Vec, setting: InputValues) -> None:
        """Write the setting and x into the functions of the forms."""
        self.load_parts([x.array_r[where] for where in self.layout.slices], setting)
        self._choose_levels(setting)

    def _choose_levels(self, setting: InputValues) -> None:
        if self._levels:
            self._levels.minimize(setting)

    def load_parts(self, parts: list[np.ndarray], setting: InputValues) -> None:
        setting.write()
        state, *values = parts
        for control, own in zip(self.controls, values, strict=True):
            control.load(own)
        self._update_copies()
        if setting.parent or len(self.variables[STATE].lifts) > 1:
            for bc in self.problem.bcs:
                bc.set(self.state.function.x.array)
        self.state.load(self.null_space.centered(state))
        self._observe()

    def _observe(self) -> None:
        for observed, matrix in self._sensors.items():
            source = matrix.createVecRight()
            source.array[:] = observed.source.x.array[: source.local_size]
            observed.x.array[:] = (matrix @ source).array_r

    @cached_property
    def state_lumps(self) -> PETSc.Vec:
        """A diagonal stand-in for the mass matrix of the state's unknowns."""
        return pulled(self.assembler.lumped_mass(self.state.space), self.state)
