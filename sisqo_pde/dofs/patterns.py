"""Matrices on one rank that share a sparsity pattern, so that a new one only takes its values."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


class Pattern:
    """Compressed rows with ascending columns. Nobody changes its arrays."""

    def __init__(
        self, starts: np.ndarray, columns: np.ndarray, sizes: object, comm: MPI.Comm | PETSc.Comm
    ) -> None:
        self.starts = np.asarray(starts, PETSc.IntType)
        self.columns = np.asarray(columns, PETSc.IntType)
        self._sizes, self._comm = sizes, comm
        self._part: tuple[np.ndarray, np.ndarray, Pattern] | None = None

    def matrix(self, values: np.ndarray) -> "Filled":
        """It takes over the array."""
        matrix = Filled()
        matrix.createAIJWithArrays(
            self._sizes, (self.starts, self.columns, values), comm=self._comm
        )
        matrix.pattern, matrix.values = self, values
        return matrix

    def part(self, values: np.ndarray, kept: np.ndarray) -> "Filled":
        """The matrix of the `kept` values. The next one is likely to keep the same entries."""
        if self._part is None or not np.array_equal(self._part[0], kept):
            places = np.flatnonzero(kept)
            rows = places.searchsorted(self.starts), self.columns[places]
            self._part = kept, places, Pattern(*rows, self._sizes, self._comm)
        _, places, pattern = self._part
        return pattern.matrix(values.take(places))


class Filled(PETSc.Mat):
    """PETSc gives a copy or a product this class too, but no pattern."""

    pattern: Pattern | None = None
    values: np.ndarray


def compressed_rows(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, the columns and the values, which may be the matrix's own."""
    if isinstance(matrix, Filled) and (pattern := matrix.pattern):
        return pattern.starts, pattern.columns, matrix.values
    starts, columns, values = matrix.getValuesCSR()
    return starts, columns, values


class Extraction:
    """Repeats `extract`, which picks entries of a matrix, on the values of others like it."""

    def __init__(self, like: PETSc.Mat, extract: Callable[[PETSc.Mat], PETSc.Mat]) -> None:
        starts, columns, values = like.getValuesCSR()
        numbered = Pattern(starts, columns, like.sizes, like.comm)
        found = extract(numbered.matrix(np.arange(len(values), dtype=float)))
        starts, columns, places = found.getValuesCSR()
        self._places = places.astype(np.intp)
        self._pattern = Pattern(starts, columns, found.sizes, like.comm)

    def __call__(self, values: np.ndarray) -> Filled:
        return self._pattern.matrix(values.take(self._places))
