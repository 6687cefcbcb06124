"""Vector and mixed spaces as lists of scalar components, and matrices assembled by those.

DOLFINx stores an entry for each pair of components, and most of them are zero: in 3D, 8 of 9 in a
mass matrix. Those that are not are often alike, as in a vector Laplacian, and are assembled once.
"""

from collections.abc import Hashable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr

from sisqo_pde.dofs.matrices import from_rows
from sisqo_pde.statement.elements import is_nodal, unmixed_parts

_ROUNDING = 1e-15  # of the largest entry in a row


class Component(NamedTuple):
    space: fem.FunctionSpace  # a scalar one
    entries: np.ndarray  # of the whole space, for each of its own. Ghosts are included
    field: int  # the part of a mixed space that it is in


class ScalarSpaces:
    """Components with one element share their space."""

    def __init__(self) -> None:
        self._known: dict[Hashable, fem.FunctionSpace] = {}

    def of(self, mesh: ufl.Mesh, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
        if (key := (mesh.ufl_domain(), element)) not in self._known:
            self._known[key] = fem.functionspace(mesh, element)
        return self._known[key]

    def of_part(self, part: fem.FunctionSpace) -> fem.FunctionSpace:
        element = part.ufl_element()
        return self.of(part.mesh, element.sub_elements[0] if element.block_size > 1 else element)

    def components(self, whole: fem.FunctionSpace) -> list[Component]:
        """In the order of the space's values. Empty unless its entries are values at points."""
        if not has_components(whole):
            return []
        found = []
        for field, part in enumerate(unmixed_parts(whole)):
            count, cells, block = part.value_size, part.dofmap.list, part.dofmap.bs
            space = self.of_part(part)
            nodes = space.dofmap.index_map
            for i in range(count):
                entries = np.empty(nodes.size_local + nodes.num_ghosts, np.int32)
                entries[space.dofmap.list] = block * cells + i if block > 1 else cells[:, i::count]
                found.append(Component(space, entries, field))
        return found


def has_components(whole: fem.FunctionSpace) -> bool:
    def plain(part: fem.FunctionSpace) -> bool:
        element = part.ufl_element()
        odd = element.is_real or element.is_quadrature or element.is_symmetric
        odd = odd or element.reference_value_shape == (1,)
        return not odd and is_nodal(part) and element.pullback == ufl.identity_pullback

    return all(map(plain, unmixed_parts(whole)))


def in_component(value: Expr, index: int, shape: tuple[int, ...]) -> Expr:
    """A tensor that is zero but for one entry."""
    entries = np.full(int(np.prod(shape)), 0, dtype=object)
    entries[index] = value
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else value


def simplified(form: ufl.Form) -> ufl.Form:
    """Written out by indices, so that zeros cancel. It is empty if it vanishes."""
    return expand_indices(expand_derivatives(form))


type Pair = tuple[Component, Component]


type ScalarBlocks = list[tuple[ufl.Form, list[Pair]]]


def split_by_components(form: ufl.Form, spaces: ScalarSpaces) -> ScalarBlocks:
    """The distinct scalar forms of a bilinear one, each with the places at which it stands.

    Empty if they are too many to save work.
    """
    sides = [list(enumerate(spaces.components(a.ufl_function_space()))) for a in form.arguments()]
    found: dict[Hashable, tuple[ufl.Form, list[Pair]]] = {}
    for row, column in product(*sides):
        scalars = {
            whole: in_component(ufl.Argument(part.space, whole.number()), i, whole.ufl_shape)
            for whole, (i, part) in zip(form.arguments(), (row, column), strict=True)
        }
        if not (block := simplified(ufl.replace(form, scalars))).empty():
            key = block.signature(), *map(id, (*block.coefficients(), *block.constants()))
            found.setdefault(key, (block, []))[1].append((row[1], column[1]))
    if len(found) > 0.7 * len(sides[0]) * len(sides[1]):  # as in elasticity
        return []
    return list(found.values())


def joined(form: ufl.Form, blocks: Iterable[tuple[la.MatrixCSR, float, list[Pair]]]) -> PETSc.Mat:
    """The matrix of the form. Each block, times its factor, stands at each of its places."""
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    maps = [(space.dofmap.index_map, space.dofmap.index_map_bs) for space in spaces]
    sizes = [(size * own.size_local, size * own.size_global) for own, size in maps]
    first = maps[1][1] * maps[1][0].local_range[0]
    # Solvers expect a place for the diagonal, even where it is zero.
    own = np.arange(sizes[0][0] * (spaces[0] == spaces[1]), dtype=PETSc.IntType)
    pieces = [_Piece(own, first + own, sparse.eye_array(len(own), format="csr"), 0.0)]
    for block, factor, places in blocks:
        local, numbers = _without_rounding(block), la.vector(block.index_map(1))
        owned = block.index_map(1).size_local
        for row, column in places:
            numbers.array[:owned] = first + column.entries[:owned]
            numbers.scatter_forward()
            columns = numbers.array.astype(PETSc.IntType)
            pieces.append(_Piece(row.entries[: local.shape[0]], columns, local, factor))
    whole = _interleaved(pieces, (sizes[0][0], sizes[1][1]))
    rows = whole.indptr, whole.indices, whole.data
    matrix = from_rows(*rows, size=sizes, comm=spaces[0].mesh.comm, copy=None)
    matrix.setBlockSizes(*(size for _, size in maps))
    return matrix


class _Piece(NamedTuple):
    rows: np.ndarray  # of the whole matrix, for each of its own
    columns: np.ndarray
    matrix: sparse.csr_array
    factor: float


def _without_rounding(block: la.MatrixCSR) -> sparse.csr_array:
    """A copy of the owned rows. Within one block, all entries have one unit."""
    local = sparse.csr_array(block.to_scipy(), copy=True)
    lengths, sizes = np.diff(local.indptr), abs(local.data)
    largest = np.maximum.reduceat(sizes, local.indptr[:-1][lengths > 0])
    local.data[sizes < _ROUNDING * largest.repeat(lengths[lengths > 0])] = 0
    local.eliminate_zeros()
    return local


def _interleaved(pieces: list[_Piece], shape: tuple[int, int]) -> sparse.csr_array:
    starts = np.zeros(shape[0] + 1, PETSc.IntType)
    for piece in pieces:
        starts[piece.rows + 1] += np.diff(piece.matrix.indptr)
    ends = np.cumsum(starts, out=starts).copy()  # of what each row has so far
    columns, values = np.empty(starts[-1], PETSc.IntType), np.empty(starts[-1])
    for rows, numbers, matrix, factor in pieces:
        lengths = np.diff(matrix.indptr)
        at = (ends[rows] - matrix.indptr[:-1]).repeat(lengths) + np.arange(matrix.nnz)
        columns[at], values[at] = numbers.take(matrix.indices), factor * matrix.data
        ends[rows] += lengths
    whole = sparse.csr_array((values, columns, starts), shape)
    whole.sum_duplicates()
    return whole
