"""One control as unknowns: which of its entries count, and their mass matrix."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from sisqo_pde.dofs.matrices import diagonal_matrix, selection, summed
from sisqo_pde.dofs.unknowns import Unknown, everything, owned_size, restricted
from sisqo_pde.errors import InputError
from sisqo_pde.fem.assembly import Assembler
from sisqo_pde.spaces import base as spaces
from sisqo_pde.spaces import space_for
from sisqo_pde.spaces.density import DensitySpace
from sisqo_pde.statement import analysis
from sisqo_pde.statement.controls import MappedControl, empty_like
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.terminals import Terminal, reads, storage
from sisqo_pde.statement.values import Conversion

_NO_MASS = 1e-24  # relative; a basis function that vanishes on a facet leaves rounding squared
_ROUNDING = 1e-11  # of a filtered density, relative to its design
_RECOVERED = 1e-6  # the error of a design that is found from its density


def as_function(control: Terminal, domain: mesh.Mesh) -> fem.Function:
    """A Constant becomes a Function with one value, since UFL differentiates only by those."""
    if isinstance(control, fem.Function):
        return control
    element = basix.ufl.real_element(domain.basix_cell(), value_shape=control.ufl_shape)
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array[:] = np.ravel(control.value)[: len(function.x.array)]
    return function


class Control:
    """`given` is the user's Function or Constant, and `function` stands for it in the forms."""

    def __init__(
        self, problem: ControlProblem, given: Terminal, function: fem.Function, assembler: Assembler
    ) -> None:
        self._problem, self.given, self.function = problem, given, function
        self.scalars = isinstance(given, fem.Constant)
        self.convert = Conversion(given, problem.state.function_space.mesh)
        self.dirichlet = [reads(bc, [given], problem.comm) for bc in problem.bcs]
        self.mapped = given.field if isinstance(given, MappedControl) else None
        prior = problem.prior_of(given)
        if self.scalars:
            self.unknown = everything(function)
            self.mass = diagonal_matrix(self.unknown.vector(1.0))
        elif prior or self.mapped is not None:  # it ties each entry to its neighbours
            self.unknown, self.mass = everything(function), assembler.mass(function.function_space)
        else:
            self.unknown, self.mass = self._reached(assembler)
        self.prior = prior.density_for(given, self.unknown.size) if prior else None
        self.space = space_for(
            spaces.Control(given, self.unknown, self.mass, self.scalars, self.prior)
        )

    def _reached(self, assembler: Assembler) -> tuple[Unknown, PETSc.Mat]:
        """Only entries that a form or a Dirichlet condition reaches are unknowns."""
        function, problem = self.function, self._problem
        space, domain = function.function_space, problem.state.function_space.mesh
        initial = problem.time is not None and function is problem.time.initial
        earlier = problem.time.previous_control.get(function) if problem.time else None
        forms = problem.plain_forms
        if earlier is not None:
            forms = [ufl.replace(form, {earlier: function}) for form in forms] + forms
        form = None if initial else _mass_form(function, forms, domain)
        if initial or (form is not None and analysis.is_everywhere(form)):
            return everything(function), assembler.mass(space)
        parts = [] if form is None else [assembler.matrix(part) for part in analysis.split(form)]
        reached = _has_mass(summed(parts)) if parts else np.zeros(owned_size(space), dtype=bool)
        if any(self.dirichlet):
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            reached = reached | self._in_conditions()
            for measure in (ufl.ds(domain), ufl.dx(domain)):
                lacking = reached & ~_has_mass(summed(parts)) if parts else reached
                if problem.comm.allreduce(bool(lacking.any()), op=MPI.LOR):
                    parts = [*parts, assembler.matrix(product * measure)]
        unknown = Unknown(function, reached)
        if unknown.size[1] == 0:
            raise InputError("The residual does not depend on the control: its region is empty.")
        return unknown, restricted(summed(parts), unknown, unknown)

    def _through_conditions(self, marks: np.ndarray) -> np.ndarray:
        """For each local entry of the state, the mark of the entry that sets it, or -1."""
        values, state = storage(self.given), self._problem.state
        kept, found = values.copy(), np.full(len(state.x.array), -1.0)
        values[...] = marks.reshape(values.shape)
        for bc, ours in zip(self._problem.bcs, self.dirichlet, strict=True):
            if ours:
                bc.set(found)
            else:  # a later condition wins
                found[bc.dof_indices()[0]] = -1
        values[...] = kept
        return found.astype(np.int64)

    def _in_conditions(self) -> np.ndarray:
        dofmap = self.function.function_space.dofmap
        used = la.vector(dofmap.index_map, dofmap.index_map_bs)
        entries = self._through_conditions(np.arange(len(used.array)))
        used.array[entries[entries >= 0]] = 1
        used.scatter_reverse(la.InsertMode.add)
        return used.array[: owned_size(self.function.function_space)] > 0

    def dirichlet_lift(self) -> PETSc.Mat:
        """The matrix that takes the unknowns to the entries of the state that they set."""
        unknown = self.unknown
        numbers = self._through_conditions(np.ravel(storage(self.field(unknown.numbers, -1.0))))
        numbers = numbers[: owned_size(self._problem.state.function_space)]
        rows = np.flatnonzero(numbers >= 0)
        return selection(unknown.comm, len(numbers), unknown.size, rows, numbers[rows])

    def least_of(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the least of `values` on the entries of the state that it sets."""
        least = np.full(storage(self.given).size, np.inf)
        entries = self._through_conditions(np.arange(len(least)))
        np.minimum.at(least, entries[entries >= 0], values[entries >= 0])
        if self.scalars:
            self.unknown.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return least[self.unknown.free]

    def unknowns_of(self, entries: np.ndarray) -> np.ndarray:
        """This rank's unknowns, from the entries of something like `given`. Collective."""
        return np.ravel(entries)[self.unknown.free]

    def within(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's bounds on the unknowns, with those that the control has by its nature."""
        return lower, upper

    def load(self, values: np.ndarray) -> None:
        self.unknown.load(values)
        if self.mapped is not None:
            image = self.space.linear_map @ self.unknown.vector(values)
            self.mapped.x.array[: image.local_size] = image.array_r
            self.mapped.x.scatter_forward()
        if self.scalars and any(self.dirichlet):
            self.given.value[...] = self.field(values)

    def field(
        self, values: np.ndarray, others: np.ndarray | float = 0.0, name: str = "control"
    ) -> fem.Function | np.ndarray:
        """A new Function or array with these unknowns. Its other entries are `others`."""
        field = empty_like(self.given, name)
        if self.scalars:
            return np.concatenate(self.unknown.comm.allgather(values)).reshape(field.shape)
        field.x.array[:] = others
        return self.unknown.load(values, field)


class DensityControl(Control):
    """Users, files and forms see the filtered density, and the solvers the design."""

    space: DensitySpace

    def __init__(
        self, problem: ControlProblem, given: Density, function: fem.Function, assembler: Assembler
    ) -> None:
        space = given.function_space
        self._problem = problem
        self.given = self.mapped = self._density = given
        self.function = fem.Function(space)
        self.scalars = False
        self.prior = None
        self.dirichlet = [False] * len(problem.bcs)
        self.convert = Conversion(self.function)
        self.unknown = everything(self.function)
        self.mass = diagonal_matrix(assembler.mass(space).getRowSum())
        # With the rule of the vertices, no entry of a stretched box is positive.
        corners = ufl.dx(space.mesh, scheme="vertex", degree=1)
        slopes = ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space)))
        diffusion = given.length**2 * assembler.matrix(slopes * corners)
        control = spaces.Control(given, self.unknown, self.mass, False, None)
        self.space = DensitySpace(control, diffusion, given.fixed[self.unknown.free])
        self._loaded: tuple[np.ndarray, np.ndarray] | None = None
        self._filter_start()

    def _filter_start(self) -> None:
        """A start that no design gives, such as one with a jump, is taken for the design."""
        density, own = self._density, self.unknown.free
        start = np.where(density.fixed, density.solid, density.x.array)[own]
        design = self.space.design_of(start)
        if self.unknown.comm.allreduce(bool((abs(design - 0.5) > 0.5 + _RECOVERED).any())):
            design = start
        self.load(design.clip(0, 1))

    def within(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = self.unknown.free
        fixed, solid = self._density.fixed[own], self._density.solid[own]
        lower, upper = np.where(fixed, solid, [np.maximum(lower, 0), np.minimum(upper, 1)])
        return lower, upper

    def load(self, values: np.ndarray) -> None:
        """All samples and time steps have the same design, so it is filtered only once."""
        changed = self._loaded is None or not np.array_equal(self._loaded[0], values)
        if self.unknown.comm.allreduce(changed) or self._loaded is None:
            self.unknown.load(self._filtered(values), self._density)
            self._loaded = values.copy(), self._density.x.array.copy()
        self._density.x.array[:] = self._loaded[1]

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        """Rounding must not take it below 0, where a root of it has no value."""
        density = (self.space.linear_map @ self.unknown.vector(values)).array_r
        size = self.unknown.comm.allreduce(abs(values).max(initial=0), op=MPI.MAX)
        inside = density.clip(0, 1)
        return np.where(abs(density - inside) < _ROUNDING * size, inside, density)

    def field(
        self, values: np.ndarray, others: np.ndarray | float = 0.0, name: str = "control"
    ) -> fem.Function:
        if name != "control":
            return self.unknown.load(values, empty_like(self.function, name))
        return self.unknown.load(self._filtered(values), empty_like(self.given, name))

    def unknowns_of(self, entries: np.ndarray) -> np.ndarray:
        return self.space.design_of(entries[self.unknown.free])


def _has_mass(mass: PETSc.Mat) -> np.ndarray:
    diagonal = mass.getDiagonal()
    return diagonal.array_r > _NO_MASS * diagonal.max()[1]


def _mass_form(control: fem.Function, forms: list[ufl.Form], domain: mesh.Mesh) -> ufl.Form | None:
    """The L2 inner product on the part of the mesh where the control acts or is paid for."""
    space = control.function_space
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    if space.mesh.ufl_domain() != domain.ufl_domain():
        return product * ufl.dx(space.mesh)
    integrals = [
        integral
        for form in forms
        for integral in form.integrals()
        if control in ufl.Form([integral]).coefficients()
    ]
    regions: dict[tuple[str, int | None], mesh.MeshTags | None] = {}
    for integral in integrals:
        for tag in analysis.tags_of(integral) or [None]:
            regions[integral.integral_type(), tag] = integral.subdomain_data()
    if not regions:
        return None
    if ("cell", None) in regions:
        return product * ufl.dx(domain)
    on_facets = ufl.Form([i for i in integrals if i.integral_type() != "cell"])
    if analysis.has_gradient_of(expand_derivatives(on_facets), control):
        raise InputError(
            "The gradient of the control is taken on facets, where it depends on values inside "
            "the domain. Make the control with control_on(ds), and integrate over its .measure. "
            "For a Dirichlet control, integrate its gradient over dx."
        )
    return sum(
        (ufl.avg(product) if kind == "interior_facet" else product)
        * ufl.Measure(kind, domain, tag if tag is not None else "everywhere", subdomain_data=data)
        for (kind, tag), data in regions.items()
        if tag is None or (kind, None) not in regions
    )
