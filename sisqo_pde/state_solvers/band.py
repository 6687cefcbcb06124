"""LAPACK's Cholesky factor of a narrow band. It has no set-up, which suits many small samples."""

from dataclasses import dataclass

import numpy as np
import scipy
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import matrix_bytes
from sisqo_pde.dofs.patterns import compressed_rows
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.state_solvers.base import StateSolver, Use
from sisqo_pde.state_solvers.diagnosis import inverts, probe

# Diagonals, up to which it takes no more memory than a sparse factor. Where it serves once, it is
# quicker than one up to the second number.
_WIDEST, _WIDEST_ONCE = 40, 100
_PADDED = range(52, 66)  # LAPACK works in blocks from 66 diagonals on, in 60% of the time


@dataclass(frozen=True)
class BandFactor:
    """That of `sign` times a matrix, with its unknowns in this `order`."""

    lower: np.ndarray
    order: np.ndarray
    sign: float

    def inverse(self, rhs: np.ndarray) -> np.ndarray:
        ordered, solution = rhs.take(self.order), np.empty(len(rhs))
        found, _ = scipy.linalg.lapack.dpbtrs(self.lower, ordered, lower=1, overwrite_b=1)
        solution[self.order] = found if self.sign > 0 else -found
        return solution

    def solve(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return filled(rhs, self.inverse(rhs.array_r))

    solve_transposed = solve


class BandLayout:
    """Where the entries of matrices like this one go, in reverse Cuthill-McKee order."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, values = compressed_rows(matrix)
        self._matrix = scipy.sparse.csr_array((values, columns, starts), matrix.size)
        self._probe = probe(matrix).array_r.copy()
        graph = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), matrix.size)
        self._order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph).astype(np.intp)
        rank = np.argsort(self._order)
        below = np.repeat(rank, np.diff(starts)) - rank[columns]
        width = int(below.max(initial=0)) + 1
        self.width = _PADDED.stop if width in _PADDED else width
        self._sources = np.flatnonzero(below >= 0)
        self._targets = (self.width * rank[columns] + below)[self._sources]

    def has(self, starts: np.ndarray, columns: np.ndarray) -> bool:
        own = self._matrix.indptr, self._matrix.indices
        return all(map(np.array_equal, own, (starts, columns)))

    def factor(self, values: np.ndarray) -> BandFactor | None:
        """Of the symmetric matrix with these entries. None unless it is clearly definite."""
        band = np.zeros((len(self._order), self.width))
        band.ravel()[self._targets] = values.take(self._sources)
        if (sign := np.sign(band[0, 0])) < 0:
            band *= -1
        lower, failure = scipy.linalg.lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        factor, self._matrix.data = BandFactor(lower, self._order, sign), values
        if failure or not inverts(self._probe, self._matrix.dot, factor.inverse, np.linalg.norm):
            return None
        return factor


class Band(StateSolver):
    """On one rank. If the matrix is not symmetric and clearly definite, it has no `factor`."""

    method = "band"
    direct = True
    factor: BandFactor | None = None

    @staticmethod
    def fits(matrix: PETSc.Mat, unknown: Unknown, use: Use) -> bool:
        if unknown.comm.size > 1 or unknown.size[1] > _WIDEST_ONCE**2:
            return False
        if "band width" not in unknown.kept:  # the matrices on these unknowns differ little in it
            unknown.kept["band width"] = BandLayout(matrix).width
        return bool(unknown.kept["band width"] <= (_WIDEST_ONCE if use == "once" else _WIDEST))

    def set_up(self) -> None:
        (starts, columns, values), kept = compressed_rows(self.matrix), self.unknown.kept
        if not self.symmetric:
            return
        if not (BandLayout in kept and kept[BandLayout].has(starts, columns)):
            kept[BandLayout] = BandLayout(self.matrix)
        self.factor = kept[BandLayout].factor(values)

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        assert self.factor
        return self.factor.solve(rhs)

    def bytes(self) -> float:
        return matrix_bytes(self.matrix) + (self.factor.lower.nbytes if self.factor else 0)
