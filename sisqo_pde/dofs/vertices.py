"""Degree 1 as a first coarse level below a higher degree."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from sisqo_pde.dofs.components import has_components
from sisqo_pde.dofs.matrices import entrywise, pruned, selection
from sisqo_pde.dofs.unknowns import Unknown, everything
from sisqo_pde.linalg.blocks import transposed_product


class Vertices(NamedTuple):
    unknown: Unknown
    prolongation: PETSc.Mat


def vertices(unknown: Unknown) -> Vertices | None:
    """None unless the unknowns are continuous and of a degree above 1. Collective."""
    if vertices not in unknown.kept:
        element = unknown.space.ufl_element()
        plain = not element.is_mixed and has_components(unknown.space) and element in ufl.H1
        higher = plain and element.embedded_subdegree > 1
        unknown.kept[vertices] = _below(unknown) if higher else None
    found: Vertices | None = unknown.kept[vertices]
    return found


def _below(unknown: Unknown) -> Vertices | None:
    space, cell = unknown.space, unknown.space.ufl_element().cell_type
    element = basix.ufl.element("Lagrange", cell, 1, shape=unknown.function.ufl_shape or None)
    linear = unknown.scalar_spaces.of(space.mesh, element)
    whole = interpolation_matrix(linear, space)
    whole.assemble()
    # A vertex is free if the node at it is, the only one to which it gives the value 1.
    at_vertex = entrywise(lambda values: 1.0 * (values > 1 - 1e-9), whole)
    is_free = everything(unknown.function).vector(0.0)
    is_free.array[unknown.free] = 1
    coarse = Unknown(fem.Function(linear), transposed_product(at_vertex, is_free).array_r > 0)
    if not coarse.size[1]:
        return None
    prolongation = pruned(whole.createSubMatrix(unknown.indices, coarse.indices), 1e-12)
    prolongation.setBlockSizes(unknown.block_size, coarse.block_size)
    return Vertices(coarse, prolongation)


def onto_one_rank(unknown: Unknown) -> list[PETSc.Mat]:
    """The prolongations to a coarsest level that one rank can factor: at most an identity."""
    (rows, total), comm = unknown.size, unknown.comm
    columns = total * (comm.rank == 0), total
    return [selection(comm, rows, columns, np.arange(rows), unknown.numbers)] * (comm.size > 1)
