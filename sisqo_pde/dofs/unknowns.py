"""Functions whose entries follow from the unknowns."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.components import ScalarSpaces
from sisqo_pde.dofs.matrices import selection
from sisqo_pde.linalg.blocks import Factors, Shell, filled, transposed_product, zeros
from sisqo_pde.linalg.scales import Parts
from sisqo_pde.process.garbage import clean_up


def owned_size(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def _component_entries(space: fem.FunctionSpace) -> list[np.ndarray]:
    if space.num_sub_spaces:
        parts = (space.sub(i) for i in range(space.num_sub_spaces))
        return [entries for part in parts for entries in _component_entries(part)]
    return [space.dofmap.list]


class Unknown:
    """The entries of `function` that `is_free` marks. The others keep their values.

    With `ties`, a matrix on all entries, some of the others copy theirs.
    """

    ties: PETSc.Mat | None = None

    def __init__(
        self, function: fem.Function, is_free: np.ndarray, ties: PETSc.Mat | None = None
    ) -> None:
        self.function, self.space, self.ties = function, function.function_space, ties
        self.comm = self.space.mesh.comm
        self.free = np.flatnonzero(is_free)
        self.size = len(self.free), self.comm.allreduce(len(self.free))
        self.complete = self.comm.allreduce(bool(is_free.all()), op=MPI.LAND)
        block = self.space.dofmap.index_map_bs
        by_node = is_free.reshape(-1, block)
        whole_nodes = bool((by_node.all(axis=1) == by_node.any(axis=1)).all())
        self.block_size = block if self.comm.allreduce(whole_nodes, op=MPI.LAND) else 1

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """What solvers have worked out about these unknowns."""
        return {}

    @cached_property
    def scalar_spaces(self) -> ScalarSpaces:
        return ScalarSpaces()

    @cached_property
    def indices(self) -> PETSc.IS:
        dofmap = self.space.dofmap
        first = dofmap.index_map.local_range[0] * dofmap.index_map_bs
        indices = PETSc.IS().createGeneral((first + self.free).astype(PETSc.IntType), self.comm)
        indices.setBlockSize(self.block_size)
        return indices

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of this rank's unknowns, among all."""
        return (self.comm.exscan(self.size[0]) or 0) + np.arange(self.size[0])

    @cached_property
    def selection(self) -> PETSc.Mat:
        """The matrix that takes the unknowns to all entries."""
        own = selection(self.comm, owned_size(self.space), self.size, self.free, self.numbers)
        return self.tied(own)

    def tied(self, lift: PETSc.Mat) -> PETSc.Mat:
        """A lift to the entries, which then also reaches those that copy them."""
        return lift if self.ties is None else self.ties.matMult(lift)

    @cached_property
    def fields(self) -> list[np.ndarray]:
        """For each part of a mixed space, which unknowns are in it."""
        if not self.space.ufl_element().is_mixed:
            return [np.ones(len(self.free), dtype=bool)]
        parts = (self.space.sub(i) for i in range(self.space.num_sub_spaces))
        return [np.isin(self.free, part.dofmap.list) for part in parts]

    @cached_property
    def components(self) -> list[np.ndarray]:
        """For each scalar component that has unknowns, which of them are in it."""
        if self.space.ufl_element().is_mixed:
            masks = [np.isin(self.free, entries) for entries in _component_entries(self.space)]
        else:
            block = self.space.dofmap.index_map_bs
            masks = [self.free % block == i for i in range(block)]
        return [mask for mask in masks if self.comm.allreduce(bool(mask.any()), op=MPI.LOR)]

    @property
    def parts(self) -> Parts:
        """Each component may have a unit of its own."""
        return Parts(self.comm, self.components)

    def load(self, values: np.ndarray, function: fem.Function | None = None) -> fem.Function:
        """Write the unknowns into the function, or into another one of its space."""
        function = self.function if function is None else function
        function.x.array[self.free] = values
        if self.ties is not None:
            owned = function.x.array[: owned_size(self.space)]
            owned[:] = (self.ties @ filled(self.ties.createVecRight(), owned)).array_r
        function.x.scatter_forward()
        return function

    def vector(self, values: np.ndarray | float) -> PETSc.Vec:
        vector = zeros(self.comm, self.size)
        vector.array[:] = values
        return vector


def everything(function: fem.Function) -> Unknown:
    return Unknown(function, np.ones(owned_size(function.function_space), dtype=bool))


def restricted(matrix: PETSc.Mat, rows: Unknown, columns: Unknown) -> PETSc.Mat:
    """The rows and columns of the unknowns. If those are all, this is `matrix` itself."""
    if rows.complete and columns.complete:
        return matrix
    if rows.ties or columns.ties:
        return projected(matrix, rows.selection, columns.selection)
    clean_up(matrix.comm)
    return matrix.createSubMatrix(rows.indices, columns.indices)


# Takes one part of x to the owned entries of a function. An Unknown only picks entries.
type Lift = Unknown | PETSc.Mat


class Variable(NamedTuple):
    """A function in the forms that follows x, with a lift from each part of x that moves it."""

    function: fem.Function
    lifts: dict[int, Lift]


def as_matrix(lift: Lift) -> PETSc.Mat:
    return lift.selection if isinstance(lift, Unknown) else lift


def pulled(entries: np.ndarray, lift: Lift) -> PETSc.Vec:
    """L'b, for the entries of an assembled linear form."""
    if isinstance(lift, Unknown) and lift.ties is None:
        return lift.vector(entries[lift.free])
    lift = as_matrix(lift)
    owned = lift.createVecLeft()
    owned.array[:] = entries[: owned.local_size]
    return transposed_product(lift, owned)


def projected(matrix: PETSc.Mat, rows: Lift, columns: Lift) -> PETSc.Mat:
    """L'ML, for an assembled bilinear form. It may be `matrix` itself."""
    if isinstance(rows, Unknown) and isinstance(columns, Unknown):
        return restricted(matrix, rows, columns)
    left, right = as_matrix(rows), as_matrix(columns)
    if not (isinstance(left, Shell) or isinstance(right, Shell)):
        return left.transposeMatMult(matrix.matMult(right))

    def forward(x: PETSc.Vec, y: PETSc.Vec) -> None:
        left.multTranspose(matrix @ (right @ x), y)

    def backward(x: PETSc.Vec, y: PETSc.Vec) -> None:
        right.multTranspose(transposed_product(matrix, left @ x), y)

    shell = Shell.of(matrix.comm.tompi4py(), left.sizes[1], right.sizes[1], forward, backward)
    shell.factors = Factors(left, matrix, right)
    return shell
