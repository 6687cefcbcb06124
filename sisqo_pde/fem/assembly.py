"""Assembly of forms on the unknowns. What is constant is assembled once."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, la, mesh
from petsc4py import PETSc

from sisqo_pde.dofs.components import (
    ScalarBlocks,
    ScalarSpaces,
    has_components,
    joined,
    split_by_components,
)
from sisqo_pde.dofs.matrices import MatrixSum, lumped
from sisqo_pde.dofs.patterns import Extraction
from sisqo_pde.dofs.unknowns import Unknown, Variable, owned_size, projected, pulled
from sisqo_pde.fem.mass_products import MassProducts
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.fem.rewriting import without_cubes
from sisqo_pde.linalg.blocks import Block, Shell, scaled
from sisqo_pde.process.communicators import zero_vector_like
from sisqo_pde.process.compiler import CompileProgress, precompiled
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.statement import analysis
from sisqo_pde.statement.elements import is_nodal
from sisqo_pde.statement.quadrature import with_fixed_quadrature
from sisqo_pde.statement.values import on_domain

_BY_PRODUCTS = 20_000  # rows from which assembling a vector takes longer than analysing its form
_BY_COMPONENTS = 20_000  # rows from which the time to assemble outweighs that to compile more forms


def _same_dofs(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    if a == b:
        return True
    if a.mesh.ufl_domain() != b.mesh.ufl_domain() or a.ufl_element() != b.ufl_element():
        return False
    same = np.array_equal(a.dofmap.list, b.dofmap.list) and np.array_equal(
        a.dofmap.index_map.ghosts, b.dofmap.index_map.ghosts
    )
    return bool(a.mesh.comm.allreduce(same, op=MPI.LAND))


class Assembler:
    """What all forms of a problem share. `variables` are the functions that change.

    If the PDE is `random`, its matrices are assembled for each of many samples.
    """

    def __init__(
        self,
        entity_maps: list[mesh.EntityMap],
        slots: RandomInputs,
        variables: Collection[fem.Function],
        random: bool = False,
    ) -> None:
        self.random = random
        self._entity_maps, self.slots, self.variables = entity_maps, slots, variables
        self._masses: list[tuple[fem.FunctionSpace, PETSc.Mat]] = []
        self._patterns: list[tuple[fem.FunctionSpace, cpp.la.SparsityPattern]] = []
        self._block_masses: dict[int, la.MatrixCSR] = {}
        self.scalar_spaces = ScalarSpaces()
        self.progress: CompileProgress | None = None

    def compile(self, form: ufl.Form) -> fem.Form:
        domain = form.integrals()[0].ufl_domain()
        if foreign := [c for c in form.constants() if c.ufl_domain() != domain]:
            form = ufl.replace(form, {c: on_domain(c, domain) for c in foreign})
        form = without_cubes(form)
        functions = (*form.arguments(), *form.coefficients())
        mixed = any(f.ufl_function_space().ufl_domain() != domain for f in functions)
        cached = precompiled(domain.ufl_cargo().comm, form, self.progress)
        return fem.form(form, jit_options=cached, entity_maps=self._entity_maps if mixed else None)

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        if blocks := self.by_components(form):
            return self.joined(form, blocks)
        total = self.empty_matrix(form, self.compile(form))
        total.add()
        return total.collect()

    def joined(self, form: ufl.Form, blocks: ScalarBlocks) -> PETSc.Mat:
        return joined(form, ((*self._block(block), places) for block, places in blocks))

    def _block(self, form: ufl.Form) -> tuple[la.MatrixCSR, float]:
        """A matrix and its factor. Source, tracking and cost share the mass matrix."""
        test, trial = form.arguments()
        space = test.ufl_function_space()
        square = space is trial.ufl_function_space()
        if not (square and analysis.is_mass_multiple(with_fixed_quadrature(form))):
            return self._native(form), 1.0
        if id(space) not in self._block_masses:  # `scalar_spaces` keeps it alive
            self._block_masses[id(space)] = self._native(test * trial * ufl.dx(space.mesh))
        return self._block_masses[id(space)], analysis.mass_multiple(form)

    def _native(self, form: ufl.Form) -> la.MatrixCSR:
        compiled = self.compile(form)
        matrix = la.matrix_csr(pattern) if (pattern := self._pattern(form, compiled)) else None
        matrix = fem.assemble_matrix(matrix or fem.create_matrix(compiled), compiled)
        if compiled.mesh.comm.size > 1:  # on one rank it only costs time
            matrix.scatter_reverse()
        return matrix

    def by_components(self, form: ufl.Form) -> ScalarBlocks:
        """The scalar blocks of a bilinear form. Empty where it is better assembled whole."""
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        dofmap, domain = spaces[0].dofmap, form.integrals()[0].ufl_domain()
        pays = dofmap.index_map.size_global * dofmap.index_map_bs >= _BY_COMPONENTS
        pays = pays and any(argument.ufl_shape for argument in form.arguments())
        if not (pays and all(s.mesh.ufl_domain() == domain and has_components(s) for s in spaces)):
            return []
        return split_by_components(form, self.scalar_spaces)

    def empty_matrix(self, form: ufl.Form, compiled: fem.Form) -> MatrixSum:
        return MatrixSum(compiled, self._pattern(form, compiled))

    def _pattern(self, form: ufl.Form, compiled: fem.Form) -> cpp.la.SparsityPattern | None:
        """Forms over all cells of one scalar space share a pattern, which is costly to find."""
        rows, columns = (argument.ufl_function_space() for argument in form.arguments())
        own_mesh = form.integrals()[0].ufl_domain() == rows.mesh.ufl_domain()
        plain = own_mesh and analysis.is_everywhere(form) and rows.dofmap.index_map_bs == 1
        if not (plain and _same_dofs(rows, columns)):
            return None
        pattern = next((known for space, known in self._patterns if _same_dofs(rows, space)), None)
        if pattern is None:
            pattern = fem.create_sparsity_pattern(compiled)
            pattern.finalize()
            self._patterns.append((rows, pattern))
        return pattern

    def forget_patterns(self) -> None:
        """Free the sparsity patterns, once all matrices are assembled."""
        self._patterns.clear()
        self._block_masses.clear()

    def lumped_mass(self, space: fem.FunctionSpace) -> np.ndarray:
        """For the owned entries. A large vector space needs only the masses of its components."""
        size = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        pays = space.value_shape and size >= _BY_COMPONENTS and not self.known_mass(space)
        if not (components := self.scalar_spaces.components(space) if pays else []):
            return np.array(lumped(self.mass(space)).array_r)
        lumps = np.empty(owned_size(space))
        for own, entries, _ in components:
            lumps[entries[: owned_size(own)]] = lumped(self.mass(own)).array_r
        return lumps

    def known_mass(self, space: fem.FunctionSpace) -> PETSc.Mat | None:
        return next((matrix for other, matrix in self._masses if _same_dofs(space, other)), None)

    def mass(self, space: fem.FunctionSpace) -> PETSc.Mat:
        """The mass matrix of the space. It is shared, so do not change it."""
        if known := self.known_mass(space):
            return known
        inner = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
        self._masses.append((space, self.matrix(inner * ufl.dx(space.mesh))))
        return self._masses[-1][1]


class Term:
    """One form. If it is random, it is assembled with a weight."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._assembler, self.form = assembler, form
        self.inputs = analysis.inputs(form)
        self.random = not self.inputs.isdisjoint(assembler.slots.terminals)
        self.varies = not self.inputs.isdisjoint(assembler.variables)
        self.weight = fem.Constant(form.integrals()[0].ufl_domain(), 1.0)

    @cached_property
    def compiled(self) -> fem.Form:
        return self._assembler.compile(self.weight * self.form if self.random else self.form)

    @cached_property
    def affine(self) -> bool:
        return analysis.is_affine(self.form, self._assembler.slots.terminals)

    @cached_property
    def _by_mass(self) -> tuple[PETSc.Mat, MassProducts] | None:
        """For a scalar or a linear form, where products with a known mass matrix give it."""
        form = self.form
        spaces = [f.ufl_function_space() for f in (*form.arguments(), *form.coefficients())]
        if not spaces or spaces[0].dofmap.index_map.size_global < _BY_PRODUCTS:
            return None
        space = spaces[0]
        own_mesh = form.integrals()[0].ufl_domain() == space.mesh.ufl_domain()
        plain = own_mesh and not space.value_shape and is_nodal(space)
        if not (plain and all(_same_dofs(space, other) for other in spaces)):
            return None
        mass = self._assembler.known_mass(space)
        products = MassProducts.of(form, space) if mass else None
        return (mass, products) if mass and products else None

    def add(self) -> None:
        """Assemble into the running sum."""
        raise NotImplementedError


def add_means(terms: Sequence[Term], slots: RandomInputs, batch: Batch | None) -> None:
    """Add each term's mean over the batch, in one pass over the samples."""
    random = [term for term in terms if term.random]
    for term in terms:
        if not term.random:
            term.add()
    if not random:
        return
    assert batch is not None
    for term in random:
        term.compiled  # noqa: B018 - compiling is collective, and sampling can fail
    weights: Iterable[float] = slots.each(batch)
    if all(term.affine for term in random):
        slots.write_mean(batch)
        weights = [1.0]
    for weight in weights:
        for term in random:
            term.weight.value = weight
            term.add()


class ScalarTerm(Term):
    total = 0.0  # on this rank

    def add(self) -> None:
        if self._by_mass:
            mass, products = self._by_mass
            self.total += float(self.weight.value) * products.value(mass)
        else:
            self.total += fem.assemble_scalar(self.compiled)


class VectorTerm(Term):
    def __init__(self, assembler: Assembler, form: ufl.Form, total: la.Vector) -> None:
        super().__init__(assembler, form)
        self._total = total

    def add(self) -> None:
        if self._by_mass:
            mass, products = self._by_mass
            for image, _ in products.images(mass):
                self._total.array[: len(image)] += float(self.weight.value) * image
        elif not self._vanishes():
            fem.assemble_vector(self._total.array, self.compiled)

    @cached_property
    def _linear_in(self) -> list[fem.Function]:
        """The form's variables, or none if it is random or not linear in them."""
        variables = [c for c in self.form.coefficients() if c in self._assembler.variables]
        linear = variables and not self.random and analysis.is_linear(self.form, variables)
        return variables if linear else []

    def _vanishes(self) -> bool:
        """At a zero start, a linear form is worth neither compiling nor assembling."""
        if not self._linear_in:
            return False
        moved = any(variable.x.array.any() for variable in self._linear_in)
        return not self._total.index_map.comm.allreduce(moved, op=MPI.LOR)


class VectorSum:
    """Linear forms on the space of one variable."""

    def __init__(self, assembler: Assembler, forms: list[ufl.Form], variable: Variable) -> None:
        self.lifts, self._total = variable.lifts, zero_vector_like(variable.function.x)
        self.terms = [VectorTerm(assembler, form, self._total) for form in forms]

    def clear(self) -> None:
        self._total.array[:] = 0

    @property
    def entries(self) -> np.ndarray:
        """After `collect`: all of this rank, those that are no unknowns too."""
        return self._total.array

    def collect(self) -> dict[int, PETSc.Vec]:
        """The assembled vector, for each part of x that moves the variable."""
        self._total.scatter_reverse(la.InsertMode.add)
        return {part: pulled(self._total.array, lift) for part, lift in self.lifts.items()}


class MatrixTerm(Term):
    """A bilinear form on the spaces of two variables. Call `clear`, `add` and `collect`."""

    def __init__(
        self, assembler: Assembler, form: ufl.Form, rows: Variable, columns: Variable
    ) -> None:
        super().__init__(assembler, form)
        self.rows, self.columns = rows, columns
        self._extraction: Extraction | None = None
        self._full: MatrixSum | None = None
        self._space, self._collected = rows.function.function_space, False
        # Source, tracking and cost are often multiples of one mass matrix.
        self._is_multiple = (
            not (self.random or self.varies)
            and _same_dofs(self._space, columns.function.function_space)
            and form.integrals()[0].ufl_domain() == self._space.mesh.ufl_domain()
            and analysis.is_mass_multiple(form)
        )

    @property
    def multiple(self) -> float | None:
        return analysis.mass_multiple(self.form) if self._is_multiple else None

    @cached_property
    def _scalar_blocks(self) -> ScalarBlocks:
        """Each would evaluate the unknowns anew, so a form that depends on them stays whole."""
        return [] if self.random or self.varies else self._assembler.by_components(self.form)

    def clear(self) -> None:
        if self._full is not None:
            self._full.clear()
        elif not (self._is_multiple or self._scalar_blocks):
            self._full = self._assembler.empty_matrix(self.form, self.compiled)

    def add(self) -> None:
        if self._full is not None:
            self._full.add()

    def collect(self) -> list[Block]:
        """New matrices, by the parts of x."""
        if self._collected and (block := self._extracted()):
            return [block]
        if self._scalar_blocks:
            full = self._assembler.joined(self.form, self._scalar_blocks)
        else:
            full = self._full.collect() if self._full else self._assembler.mass(self._space)
        if not (self.varies or self._collected):  # it may never be assembled again
            self._full = None
        self._collected, multiple, blocks = True, self.multiple, []
        for (i, left), (j, right) in product(self.rows.lifts.items(), self.columns.lifts.items()):
            block = Block(i, j, matrix := projected(full, left, right))
            if multiple is not None and isinstance(matrix, Shell):
                [block] = scaled([block], multiple)
            elif multiple is not None:
                block = Block(
                    i, j, matrix.copy() if matrix is full else matrix
                )  # the mass is shared
                block.matrix.scale(multiple)
            blocks.append(block)
        return blocks

    def _extracted(self) -> Block | None:
        """Where the block only picks entries of the whole matrix, that need not be made."""
        full = self._full
        if not (self._picks and isinstance(full, MatrixSum) and full.values is not None):
            return None
        [(i, rows)], [(j, columns)] = self.rows.lifts.items(), self.columns.lifts.items()
        if self._extraction is None:
            self._extraction = Extraction(full.collect(), lambda m: projected(m, rows, columns))
        return Block(i, j, self._extraction(full.values))

    @cached_property
    def _picks(self) -> bool:
        lifts = [*self.rows.lifts.values(), *self.columns.lifts.values()]
        plain = all(isinstance(lift, Unknown) and lift.ties is None for lift in lifts)
        return self._assembler.random and plain and len(lifts) == 2


def assemble(
    terms: Sequence[MatrixTerm], slots: RandomInputs, batch: Batch | None
) -> list[list[Block]]:
    """The blocks of each term's mean over the batch."""
    for term in terms:
        term.clear()
    add_means(terms, slots, batch)
    return [term.collect() for term in terms]
