"""A few dense rows on the control: their multipliers, and their null space."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, applied

# Keeps the multipliers finite where rows repeat or contradict each other.
_PROXIMAL = 1e-8
_MAX_STEPS = 200


def row_multipliers(
    comm: MPI.Comm,
    rows: np.ndarray,
    diagonal: np.ndarray,
    respond: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    least: np.ndarray,
    most: np.ndarray,
) -> np.ndarray:
    """Those m for which the response d to the pull rows'm has least <= rows d <= most.

    `respond` gives d, and the entries in which d falls by pull / diagonal. Rows have unit length.
    This is a semismooth Newton method on the dual, inside a proximal point iteration.
    """
    m = centre = np.zeros(len(rows))

    def image(m: np.ndarray) -> np.ndarray:
        return comm.allreduce(rows @ respond(m @ rows)[0]) - _PROXIMAL * (m - centre)

    def slope(size: float) -> float:
        return float(step @ (image(m + size * step) - target))

    noise, last, stuck, sizes = 0.0, np.inf, False, abs(rows)
    for _ in range(_MAX_STEPS):
        d, free = respond(m @ rows)
        values = comm.allreduce(rows @ d) - _PROXIMAL * (m - centre)
        noise = max(noise, 1e-15 * comm.allreduce(sizes @ abs(d)).max())
        target = np.where(m > 0, most, np.where(m < 0, least, np.clip(values, least, most)))
        gap = values - target
        if stuck or abs(gap).max() <= noise + 1e-15 * abs(m).max():
            left = _PROXIMAL * abs(m - centre).max()
            if left <= noise or left > last / 2:
                break
            centre, last, stuck = m, left, False
            continue
        curvature = comm.allreduce((rows * (free / diagonal)) @ rows.T)
        step = _newton_step(curvature, gap, m, least < most)
        crossing = (least < most) & (m * step < 0)
        reach = np.where(crossing, -m / np.where(crossing, step, 1), np.inf)
        size = min(1.0, reach.min())
        if step @ gap > 0 and slope(size) < -1e-3 * (step @ gap):
            least_change = 1e-15 * abs(m).max() / abs(step).max() + 1e-300
            size = scipy.optimize.brentq(
                slope, 0, size, xtol=least_change, rtol=1e-12, maxiter=200, disp=False
            )
        stuck = size < reach.min() and size * abs(step).max() <= 1e-14 * abs(m).max()
        m = np.where(size >= reach, 0.0, m + size * step)
    return m


def _newton_step(
    curvature: np.ndarray, gap: np.ndarray, m: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    """An inequality's multiplier may leave 0 only to the side of its violation."""
    moving = (m != 0) | (gap != 0) | ~signed
    while True:
        step, block = np.zeros_like(m), curvature[np.ix_(moving, moving)]
        step[moving] = np.linalg.solve(block + _PROXIMAL * np.eye(len(block)), gap[moving])
        if not (wrong := moving & signed & (m == 0) & (step * gap <= 0)).any():
            return step
        moving = moving & ~wrong


class NullSpace:
    """Restricts CG, with the preconditioner `inverse`, to where `rows` vanish."""

    def __init__(self, rows: list[PETSc.Vec], inverse: Apply) -> None:
        self._rows, self._inverse = rows, inverse
        self._images = [applied(inverse, row) for row in rows]
        gram = np.array([row.mDot(self._images) for row in rows]).reshape(len(rows), len(rows))
        lengths = np.sqrt(abs(gram.diagonal()))
        sizes = np.outer(*[np.where(lengths > 0, lengths, 1.0)] * 2)
        self._core = np.linalg.pinv((gram + gram.T) / 2 / sizes, 1e-11, hermitian=True) / sizes

    def cleaned(self, residual: PETSc.Vec) -> PETSc.Vec:
        """Without its part along the rows, which would drown the rest in rounding."""
        if self._rows:
            residual = residual.copy()
            residual.maxpy(-self._core @ residual.mDot(self._images), self._rows)
        return residual

    def precondition(self, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        self._inverse(self.cleaned(residual), step)
        if self._rows:
            step.maxpy(-self._core @ step.mDot(self._rows), self._images)
