"""The diagonal of the inverse of a sparse matrix, without the rest of the inverse.

Nested dissection eliminates the unknowns front by front. The way back gives the inverse on each
front from that on its boundary (Takahashi, Fagan and Chin, 1973). It costs about as much as a
factorization. The first cuts follow the ranks, so no rank holds the whole matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

_LEAF = 64  # unknowns that are quicker to invert than to cut


class _Block(NamedTuple):
    """A dense matrix on some unknowns, which are sorted."""

    unknowns: np.ndarray
    values: np.ndarray

    def on(self, unknowns: np.ndarray) -> "_Block":
        places = self.unknowns.searchsorted(unknowns)
        return _Block(unknowns, self.values[np.ix_(places, places)])


_EMPTY = _Block(np.zeros(0, dtype=np.int64), np.zeros((0, 0)))

# The Schur complement on a boundary, and the way back, which takes the inverse on that boundary.
type _Eliminated = tuple[_Block, Callable[[_Block], None]]


def inverse_diagonal(comm: MPI.Comm, rows: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    """Of a real or complex symmetric matrix whose real part is positive definite. Collective.

    `rows` are this rank's, with global columns, and `points` has a position for each.
    """
    dissection = _Dissection(rows, points, sum(comm.allgather(len(points))[: comm.rank]))
    _, back = dissection.across(comm, np.arange(len(points)), _EMPTY.unknowns)
    back(_EMPTY)
    return dissection.diagonal


class _Dissection:
    """A `part` has local numbers. `outer` has the global ones of the separators around it."""

    def __init__(self, rows: sparse.csr_array, points: np.ndarray, first: int) -> None:
        self._rows, self._points, self._first = rows, points, first
        self.diagonal = np.zeros(len(points), dtype=rows.dtype)

    def across(self, comm: MPI.Comm, part: np.ndarray, outer: np.ndarray) -> _Eliminated:
        """Only the first rank of `comm` holds the blocks."""
        if comm.size == 1:
            return self._within(part, outer)
        middle, rows = comm.size // 2, self._rows[part].tocoo()
        border, lower = comm.bcast(self._first, root=middle), comm.rank < middle
        crossing = (rows.col >= border) & ~np.isin(rows.col, outer) & lower
        cut = part[np.unique(rows.row[crossing])]
        separators = comm.allgather(cut + self._first)
        inner, half = np.concatenate(separators), comm.Split(int(lower))
        update, below = self.across(half, np.setdiff1d(part, cut), np.r_[outer, inner])
        gathered = comm.gather((self._rows[cut], update))
        own, update = update.unknowns, _EMPTY
        if gathered:
            stacked = sparse.vstack([rows for rows, _ in gathered], format="csr")
            update, invert = _front(inner, stacked, [block for _, block in gathered], outer)

        def back(known: _Block) -> None:
            wanted, replies = comm.gather((own, cut + self._first)), None
            if wanted:
                whole = invert(known)
                replies = [(whole.on(a), whole.on(b).values.diagonal()) for a, b in wanted]
            known, self.diagonal[cut] = comm.scatter(replies)
            below(known)
            half.Free()

        return update, back

    def _within(self, part: np.ndarray, outer: np.ndarray) -> _Eliminated:
        cut, children = part, []
        if len(part) > _LEAF:
            points = self._points[part]
            order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
            low, high = np.array_split(part[order], 2)
            rows = self._rows[low].tocoo()
            cut = low[np.unique(rows.row[np.isin(rows.col, high + self._first)])]
            around = np.r_[outer, cut + self._first]
            children = [self._within(half, around) for half in (np.setdiff1d(low, cut), high)]
        inner = cut + self._first
        update, invert = _front(inner, self._rows[cut], [block for block, _ in children], outer)
        ways = [(block.unknowns, way) for block, way in children]

        def back(known: _Block) -> None:
            whole = invert(known)
            self.diagonal[cut] = whole.values.diagonal()[whole.unknowns.searchsorted(inner)]
            for unknowns, way in ways:
                way(whole.on(unknowns))

        return update, back


def _front(
    inner: np.ndarray, rows: sparse.csr_array, updates: list[_Block], outer: np.ndarray
) -> tuple[_Block, Callable[[_Block], _Block]]:
    """Eliminate `inner`, whose `rows` these are. The function extends an inverse to the front."""
    touched = np.unique(np.concatenate([rows.indices, *(block.unknowns for block in updates)]))
    boundary = touched[np.isin(touched, outer)]
    unknowns = np.sort(np.r_[inner, boundary])
    i, b = unknowns.searchsorted(inner), unknowns.searchsorted(boundary)
    front, left = np.zeros((len(unknowns),) * 2, rows.dtype), np.isin(rows.indices, unknowns)
    places = np.repeat(i, np.diff(rows.indptr))[left], unknowns.searchsorted(rows.indices[left])
    front[places] = rows.data[left]
    for block in updates:
        where = unknowns.searchsorted(block.unknowns)
        front[np.ix_(where, where)] += block.values
    inverse, coupling = np.linalg.inv(front[np.ix_(i, i)]), front[np.ix_(i, b)]
    response = inverse @ coupling

    def invert(known: _Block) -> _Block:
        whole, mixed = np.empty((len(unknowns),) * 2, inverse.dtype), -response @ known.values
        whole[np.ix_(i, i)], whole[np.ix_(b, b)] = inverse - mixed @ response.T, known.values
        whole[np.ix_(i, b)], whole[np.ix_(b, i)] = mixed, mixed.T
        return _Block(unknowns, whole)

    return _Block(boundary, front[np.ix_(b, b)] - coupling.T @ response), invert
