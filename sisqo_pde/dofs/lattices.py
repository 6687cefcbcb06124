"""Coarse levels from coordinates alone: the multilinear hat functions of box lattices.

Each lattice is twice as wide as the one before. Its hats contain the rigid motions, and depend
only on the mesh, so all operators on the same unknowns share them.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from sisqo_pde.dofs.components import has_components
from sisqo_pde.dofs.matrices import from_rows
from sisqo_pde.dofs.unknowns import Unknown, owned_size
from sisqo_pde.dofs.vertices import onto_one_rank, vertices
from sisqo_pde.statement.elements import node_coordinates, unmixed_parts

_COARSEST = 500  # unknowns, which one rank factors
_SAMPLED = 2000  # cells of a rank, whose median size is that of the mesh
_ON_A_NODE = 1e-4  # of a lattice's width. It is far above the rounding of a mesh file
_MOST_HATS = 0.7  # per unknown of the level above. A lattice with more is left out
_ALIGNED = 1.6  # hats at a node, for each axis. It is 1.5 on a lattice, and 2 off it
_KEY_BITS = 54  # for the place of a hat, which leaves 9 for its component


class _Nodes(NamedTuple):
    """A rank's unknowns on one level."""

    places: np.ndarray  # a row for each axis, in units of the mesh's spacing
    components: np.ndarray


def lattices(unknown: Unknown) -> list[PETSc.Mat]:
    """The prolongations, from the finest down. There are none unless the unknowns are values at
    points, and too many to factor. Collective."""
    if lattices not in unknown.kept:
        unknown.kept[lattices] = _below(unknown)
    found: list[PETSc.Mat] = unknown.kept[lattices]
    return found


def _below(unknown: Unknown) -> list[PETSc.Mat]:
    if unknown.size[1] <= _COARSEST or not has_components(unknown.space):
        return []
    found = _prolongations(unknown.comm, *_finest(unknown))
    first, dim = next(found), unknown.space.mesh.geometry.dim
    # Under a higher degree, hats give a dense coarse matrix unless the nodes lie on their lattice.
    aligned = first.getInfo()["nz_used"] <= _ALIGNED**dim * first.size[0]
    if not aligned and (linear := vertices(unknown)):
        return [linear.prolongation, *(lattices(linear.unknown) or onto_one_rank(linear.unknown))]
    return [first, *found]


def _finest(unknown: Unknown) -> tuple[_Nodes, np.ndarray]:
    """With the spacing of the nodes along each axis."""
    space, comm = unknown.space, unknown.comm
    geometry, block = space.mesh.geometry, space.dofmap.index_map_bs
    if space.ufl_element().is_mixed:
        points, components = np.zeros((owned_size(space), 3)), np.zeros(owned_size(space), int)
        for i, (own, entries, _) in enumerate(unknown.scalar_spaces.components(space)):
            owned = entries[: owned_size(own)]
            points[owned], components[owned] = node_coordinates(own)[: len(owned)], i
        points, components = points[unknown.free], components[unknown.free]
    else:
        nodes, components = np.divmod(unknown.free, block)
        points = node_coordinates(space).take(nodes, axis=0)
    cells = geometry.dofmaps[0]
    extents = np.ptp(geometry.x[cells[:: 1 + len(cells) // _SAMPLED]], axis=1)
    medians = comm.allgather(np.median(extents, axis=0) if len(cells) else None)
    spacing = np.median([m for m in medians if m is not None], axis=0)
    spacing /= max(1, *(part.ufl_element().embedded_subdegree for part in unmixed_parts(space)))
    ends = np.array([[x.min(initial=np.inf), -x.max(initial=-np.inf)] for x in geometry.x.T])
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MIN)
    low, lengths = ends[:, 0], -ends.sum(axis=1)
    # A surface may be flat along an axis, in most of its cells.
    spacing = np.where(spacing > 1e-6 * spacing.max(), spacing, spacing.max())
    spacing = np.maximum(spacing, lengths / 2 ** (_KEY_BITS // geometry.dim))[: geometry.dim]
    places = np.array([(points[:, axis] - low[axis]) / h for axis, h in enumerate(spacing)])
    return _Nodes(places, components), spacing


def _prolongations(comm: MPI.Comm, nodes: _Nodes, spacing: np.ndarray) -> Iterator[PETSc.Mat]:
    # Stretched cells keep their long sides until the short ones have caught up.
    doublings, last = -np.round(np.log2(spacing / spacing.min())), False
    while not last:
        doublings += 1
        matrix, coarse, last = _hats(comm, nodes, 2 ** np.maximum(doublings, 0))
        if last or matrix.size[1] <= _MOST_HATS * matrix.size[0]:
            yield matrix
            nodes = coarse


def _hats(comm: MPI.Comm, nodes: _Nodes, widths: np.ndarray) -> tuple[PETSc.Mat, _Nodes, bool]:
    """Those that reach a node: their values, their own nodes, and whether they are the coarsest."""
    dim, rows = len(widths), len(nodes.components)
    shares = nodes.places / widths[:, None] + _ON_A_NODE
    corners = shares.astype(np.int64)
    shares -= corners + _ON_A_NODE
    shares *= shares >= _ON_A_NODE
    digits = *corners[::-1], nodes.components
    shape = np.array([digit.max(initial=0) + 1 for digit in digits])
    shape[:-1] += 1
    comm.Allreduce(MPI.IN_PLACE, shape, op=MPI.MAX)
    cells, cell_of = _distinct(np.ravel_multi_index(digits, shape))
    offsets = np.array([(*offset, 0) for offset in product((0, 1), repeat=dim)])
    keys, hats = _distinct(cells[:, None] + np.ravel_multi_index(tuple(offsets.T), shape))

    values = np.empty((rows, 2**dim))
    for column, offset in enumerate(offsets[:, -2::-1]):
        sides = (t if far else 1 - t for t, far in zip(shares, offset, strict=True))
        values[:, column] = reduce(np.multiply, sides)
    starts = 2**dim * np.arange(rows + 1, dtype=PETSc.IntType)
    local = values.ravel(), hats.take(cell_of, axis=0).ravel(), starts
    (matrix := sparse.csr_array(local, (rows, len(keys)))).eliminate_zeros()
    weights = matrix.sum(axis=0)
    numbers, reached = np.zeros(len(keys), PETSc.IntType), weights > 0
    numbers[reached], own, count = _numbered(comm, keys[reached], weights[reached])
    local = matrix.indptr, numbers.take(matrix.indices), matrix.data
    size = (rows, None), (len(own), count)
    *at, components = np.unravel_index(own, shape)
    coarse = _Nodes(np.array(at[::-1]) * widths[:, None], components)
    last = count <= _COARSEST or shape[:-1].max() == 2
    return from_rows(*local, size=size, comm=comm, copy=None), coarse, last


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse. Where the mesh fills its box, marking beats sorting."""
    if not keys.size or (span := keys.max() - (least := keys.min())) > 4 * keys.size:
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.astype(PETSc.IntType)
    present, keys = np.zeros(span + 1, dtype=bool), keys - least
    present[keys] = True
    return np.flatnonzero(present) + least, (np.cumsum(present, dtype=PETSc.IntType) - 1).take(keys)


def _numbered(
    comm: MPI.Comm, keys: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The number of each key, the keys that this rank owns, and the count on all ranks.

    A key goes to the rank that gives it most weight. Ranks meet at the key's remainder, so none
    has to know all keys.
    """
    if comm.size == 1:
        return np.arange(len(keys)), keys, len(keys)
    hosts = [np.flatnonzero(keys % comm.size == rank) for rank in range(comm.size)]
    asked = comm.alltoall([keys[at] for at in hosts])
    ends = np.cumsum([len(some) for some in asked])
    hosted, groups = np.unique(np.concatenate(asked), return_inverse=True)

    def largest(values: np.ndarray) -> np.ndarray:
        """For each key, over the ranks that have it."""
        best = np.full(len(hosted), -np.inf)
        np.maximum.at(best, groups, np.concatenate(comm.alltoall([values[at] for at in hosts])))
        found = np.empty(len(keys))
        found[np.concatenate(hosts)] = np.concatenate(
            comm.alltoall(np.split(best[groups], ends[:-1]))
        )
        return found

    owned = largest(np.where(weights == largest(weights), comm.rank, -1.0)) == comm.rank
    counts = comm.allgather(int(owned.sum()))
    if sum(counts) <= _COARSEST:  # all go to rank 0
        everyone = np.unique(np.concatenate(comm.allgather(keys[owned])))
        return everyone.searchsorted(keys), everyone[: sum(counts) * (comm.rank == 0)], sum(counts)
    numbers = np.where(owned, sum(counts[: comm.rank]) + np.cumsum(owned) - 1.0, -1.0)
    return largest(numbers), keys[owned], sum(counts)
