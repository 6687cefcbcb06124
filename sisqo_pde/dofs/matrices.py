"""Sparse PETSc matrices: assembled, summed, and rid of stored zeros."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from sisqo_pde.dofs.patterns import Filled, compressed_rows
from sisqo_pde.linalg.blocks import Block, Layout, Shell, block_matrix
from sisqo_pde.process.garbage import clean_up


def from_rows(
    starts: ArrayLike,
    columns: ArrayLike,
    values: np.ndarray,
    size: Sequence[object],
    comm: MPI.Comm,
    copy: bool | None = True,
) -> PETSc.Mat:
    """With `copy` as None, it may take over the arrays."""
    clean_up(comm)
    starts, columns = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType)
    if comm.size == 1 and len(values):
        ascending = np.r_[True, columns[1:] > columns[:-1], True]
        ascending[starts] = True
        if ascending.all():  # PETSc would insert row by row, in three times the time
            csr = [np.array(a, copy=copy) for a in (starts, columns, np.asarray(values, float))]
            return PETSc.Mat().createAIJWithArrays(size, csr, comm=comm)
    return PETSc.Mat().createAIJ(size, csr=(starts, columns, values), comm=comm)


class MatrixSum:
    """Assembles one form any number of times. `pattern` is its sparsity, if that is known.

    Assembling into DOLFINx's format and copying takes half the time of assembling into PETSc's.
    That format lacks many block sizes, so it serves scalar spaces only.
    """

    def __init__(self, form: fem.Form, pattern: object = None) -> None:
        self._form = form
        self._total: Any
        if any(space.dofmaps[0].index_map_bs > 1 for space in form.function_spaces):
            self._total = fem_petsc.create_matrix(form)
        else:
            self._total = fem.create_matrix(form) if pattern is None else la.matrix_csr(pattern)

    def clear(self) -> None:
        if isinstance(self._total, PETSc.Mat):  # `collect` has given the last one away
            self._total = self._total.duplicate() if self._total.assembled else self._total
        else:
            self._total.data.fill(0.0)

    def add(self) -> None:
        assemble = fem_petsc if isinstance(self._total, PETSc.Mat) else fem
        assemble.assemble_matrix(self._total, self._form)

    @property
    def values(self) -> np.ndarray | None:
        """In the order of the collected matrix, if they can be had without it."""
        plain = not isinstance(self._total, PETSc.Mat) and self._form.mesh.comm.size == 1
        return self._total.data if plain else None

    def collect(self) -> PETSc.Mat:
        """The sum over all ranks, in a matrix that the caller owns."""
        if isinstance(self._total, PETSc.Mat):
            self._total.assemble()
            return self._total
        if self._form.mesh.comm.size > 1:  # on one rank it only costs time
            self._total.scatter_reverse()
        maps = self._total.index_map(0), self._total.index_map(1)
        starts = self._total.indptr[: maps[0].size_local + 1]
        columns, values = self._total.indices[: starts[-1]], self._total.data[: starts[-1]]
        if maps[1].comm.size > 1:
            columns = np.concatenate([np.arange(*maps[1].local_range), maps[1].ghosts])[columns]
        sizes = [(index_map.size_local, index_map.size_global) for index_map in maps]
        # Not an index map's communicator: PETSc's garbage is collected on the meshes' only.
        comm = self._form.mesh.comm
        return from_rows(starts, columns, values, size=sizes, comm=comm)


def selection(
    comm: MPI.Comm, rows: int, columns: tuple[int, int], to: np.ndarray, of: np.ndarray
) -> PETSc.Mat:
    """The matrix that copies the global entries `of` to this rank's entries `to`."""
    local = sparse.csr_array((np.ones(len(to)), (to, of)), (rows, columns[1]))
    size = (rows, None), columns
    return from_rows(local.indptr, local.indices, local.data, size=size, comm=comm)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """A copy of this rank's rows."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))


def diagonal_matrix(diagonal: PETSc.Vec) -> PETSc.Mat:
    first, end = diagonal.getOwnershipRange()
    starts, size = np.arange(end - first + 1), (diagonal.sizes, diagonal.sizes)
    return from_rows(starts, first + starts[:-1], diagonal.array_r, size=size, comm=diagonal.comm)


def lumped(mass: PETSc.Mat) -> PETSc.Vec:
    """The diagonal, scaled to the same total. Row sums would vanish at the vertices of degree 2."""
    diagonal = mass.getDiagonal()
    return diagonal * (mass.getRowSum().sum() / diagonal.sum())


def summed(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """A single matrix is returned as it is."""
    if len(matrices) > 1 and any(isinstance(matrix, Shell) for matrix in matrices):
        rows, columns = (Layout(matrices[0].comm.tompi4py(), [size]) for size in matrices[0].sizes)
        return block_matrix(rows, columns, [Block(0, 0, matrix) for matrix in matrices])
    total = matrices[0] if len(matrices) == 1 else matrices[0].copy()
    for matrix in matrices[1:]:
        total.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def same_entries(a: PETSc.Mat, b: PETSc.Mat) -> bool:
    """Collective. `Mat.equal` fails across ranks unless both reach the same columns of others."""
    same = all(map(np.array_equal, compressed_rows(a), compressed_rows(b)))
    return bool(a.comm.tompi4py().allreduce(same, op=MPI.LAND))


def pruned(matrix: PETSc.Mat, negligible: float = 0.0) -> PETSc.Mat:
    """A copy that stores only the entries above `negligible`, or itself if it has no others."""
    starts, columns, values = compressed_rows(matrix)
    stored = ~(abs(values) <= negligible)  # a NaN stays
    if isinstance(matrix, Filled) and matrix.pattern:
        return matrix.pattern.part(values, stored)
    if matrix.comm.tompi4py().allreduce(stored.all(), op=MPI.LAND):
        return matrix
    kept = np.flatnonzero(stored)
    rows = kept.searchsorted(starts), columns[kept], values[kept]
    return from_rows(*rows, size=matrix.sizes, comm=matrix.comm, copy=None)


def entrywise(function: Callable[[np.ndarray], np.ndarray], matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy with the function applied to each stored entry."""
    starts, columns, values = matrix.getValuesCSR()
    return from_rows(starts, columns, function(values), size=matrix.sizes, comm=matrix.comm)


def thinned(matrix: PETSc.Mat, share: float) -> PETSc.Mat:
    """With its tiny entries of the diagonal's sign lumped, or itself if those are few.

    A symmetric definite matrix stays so.
    """
    starts, columns, values = matrix.getValuesCSR()
    diagonal = matrix.getDiagonal()
    sign = np.sign(diagonal.sum())
    small = (sign * values > 0) & (sign * values < share * abs(diagonal).min()[1])
    if matrix.comm.tompi4py().allreduce(4 * int(small.sum()) - len(small)) < 0:
        return matrix
    local = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
    sums = local.sum(axis=1)
    local.data[small] = 0
    local.eliminate_zeros()
    diagonal.array[:] += sums - local.sum(axis=1)
    thin = from_rows(local.indptr, local.indices, local.data, size=matrix.sizes, comm=matrix.comm)
    thin.setDiagonal(diagonal)
    return thin


def merged(rows: Layout, columns: Layout, blocks: list[Block]) -> PETSc.Mat:
    """One sparse matrix."""
    grid: list[list[PETSc.Mat]] = []
    for i, row_size in enumerate(rows.sizes):
        grid.append([])
        for j, column_size in enumerate(columns.sizes):
            empty = PETSc.Mat().createAIJ((row_size, column_size), nnz=0, comm=rows.comm)
            empty.assemble()
            parts = [
                block.matrix.transpose(PETSc.Mat()) if block.transposed else block.matrix
                for block in blocks
                if (block.row, block.column) == (i, j)
            ]
            grid[-1].append(summed(parts or [empty]))
    return PETSc.Mat().createNest(grid, comm=rows.comm).convert("aij", PETSc.Mat())


def matrix_bytes(matrix: PETSc.Mat) -> float:
    """On this rank. One that is given by its action counts as a few vectors."""
    rows = matrix.local_size[0]
    stored = (
        0 if matrix.getType() == "python" else matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    )
    return 4000 + 24 * rows + 12 * stored
