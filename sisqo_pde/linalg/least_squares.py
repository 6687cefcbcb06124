"""Least squares and null spaces of a serial sparse matrix of any rank, from one factorization."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time

_REGULARIZATION = 1e-22  # singular values below its root count as zero, with rows of length 1
_BALANCE = 1e-4  # Bjorck's weight of the identity block, which keeps the factors accurate
_DENSE = 1e-8
_REFINEMENTS = 2


def _row_of_entries(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_norms(matrix: sparse.csr_array, columns: np.ndarray | None = None) -> np.ndarray:
    """Of A, or of A diag(columns)."""
    data = matrix.data if columns is None else matrix.data * columns[matrix.indices]
    return np.sqrt(np.bincount(_row_of_entries(matrix), data**2, matrix.shape[0]))


def scaled(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """diag(rows) A diag(columns)."""
    data = matrix.data * rows[_row_of_entries(matrix)] * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class KrylovIterate(NamedTuple):
    """Of CG in a null space."""

    u: np.ndarray
    y: np.ndarray  # g + Hu - A'y is the residual
    residual: float
    flat: bool = False  # u is no iterate, but a direction with too little curvature


class LeastSquares:
    """Factors [I A'; A -diag(damping)]. Unlike A A', that stays sparse with a dense column."""

    def __init__(self, matrix: sparse.csr_array, damping: float | np.ndarray = 0.0) -> None:
        (m, n), norms = matrix.shape, row_norms(matrix)
        if not np.isfinite(norms).all():
            raise Breakdown("not_finite")
        self._n, self._refinements = n, 1 if np.any(damping) else _REFINEMENTS
        self._rows = np.divide(1, norms, out=np.zeros(m), where=norms > 1e-100)
        self._matrix = scaled(matrix, self._rows, np.ones(n))
        below, right, places = n + _row_of_entries(matrix), matrix.indices, np.arange(n + m)
        corner = (_REGULARIZATION + damping * self._rows**2) / _BALANCE
        values = np.concatenate([np.full(n, _BALANCE), -corner, *[self._matrix.data] * 2])
        where = np.concatenate([places, below, right]), np.concatenate([places, right, below])
        # A dense row as an early pivot would fill all others, so it is made to look small.
        self._weights = np.where(np.bincount(where[0]) > 10 * math.sqrt(n + m), _DENSE, 1.0)
        self._factor = splu(sparse.csc_array((values * self._weights[where[0]], where)))

    def _solve(self, top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = self._factor.solve(self._weights * np.concatenate([_BALANCE * top, bottom]))
        return solution[: self._n], solution[self._n :] / _BALANCE

    def shortest(self, image: np.ndarray) -> np.ndarray:
        """The shortest v with A v = image. With damping, the Levenberg-Marquardt step."""
        v = none = np.zeros(self._n)
        for _ in range(self._refinements):
            v = v + self._solve(none, self._rows * image - self._matrix @ v)[0]
        return v

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p and y with vector = p + A'y and A p = 0."""
        y = none = np.zeros(len(self._rows))
        for _ in range(self._refinements):
            vector, more = self._solve(vector, none)
            y = y + more
        return vector, self._rows * y

    def minimize(
        self, hessian: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray, flat: float
    ) -> Iterator[KrylovIterate]:
        """CG on g'u + u'Hu / 2 with A u = 0, until a direction has the curvature `flat` or less.

        Each residual is replaced by its projection, as Gould, Hribar and Nocedal (2001) advise.
        """
        residual, y = self.split(gradient)
        u, direction, square = 0 * residual, -residual, residual @ residual
        while True:
            yield KrylovIterate(u, y, math.sqrt(square))
            check_time()
            image = hessian(direction)
            curvature = direction @ image
            if not math.isfinite(curvature):
                raise Breakdown("not_finite")
            if curvature <= flat * (direction @ direction):
                yield KrylovIterate(direction, y, math.sqrt(square), flat=True)
                return
            size = square / curvature
            residual, more = self.split(residual + size * image)
            u, y, before, square = u + size * direction, y + more, square, residual @ residual
            direction = square / before * direction - residual
