"""Sums of plane waves at many points.

`turns` has a column for each wave: its turns per unit along x, y and z, and those at the origin.
Cosines are taken in single precision. That is ten times faster, and good to 1e-7 once the whole
turns are taken off.
"""

import math

import numpy as np

_TURN = np.float32(2 * np.pi)
_CHUNK = 128  # points whose phases stay in the processor's cache
_SAME = 4 * np.finfo(float).eps  # two coordinates, relative to the largest
_SPARSEST = 16  # nodes of a grid for each point. A node costs 1/30 of a scattered point
_LARGEST_TABLE = 2**20  # coordinates of one axis, times waves


def _angles(phases: np.ndarray) -> np.ndarray:
    phases -= np.rint(phases)
    angles = phases.astype(np.float32)
    angles *= _TURN
    return angles


def _cosines_and_sines(phases: np.ndarray) -> np.ndarray:
    angles = _angles(phases)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=1, dtype=float)


def _ticks(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different values, and the number of each coordinate's."""
    values, numbers = np.unique(coordinates, return_inverse=True)
    is_new = ~(np.diff(values, prepend=-np.inf) <= _SAME * abs(values).max(initial=0))
    return values[is_new], (np.cumsum(is_new) - 1)[numbers]


class Points:
    """`x` has a row for each axis.

    If the points lie on a small tensor grid, as those of a box mesh do, a wave is the product of
    one along each axis. The sum is then a product of matrices, and needs few cosines.
    """

    def __init__(self, x: np.ndarray, waves: int) -> None:
        self.x, count = x.copy(), x.shape[1]
        self.flat = not x[2:].any()
        ticks, numbers = zip(*map(_ticks, [*x, *np.zeros((3 - len(x), count))]), strict=True)
        shape = [len(values) for values in ticks]
        self._places: np.ndarray | None = None
        few = sum(shape) <= count / 2 + _SPARSEST and max(shape) * waves <= _LARGEST_TABLE
        if few and 0 < math.prod(shape) <= _SPARSEST * count:
            self._places = np.ravel_multi_index(numbers[::-1], shape[::-1])
            self._ticks = ticks

    def sum(self, turns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        if self._places is None:
            return self._scattered(turns, amplitudes)
        # cos(a + b) = cos(a) cos(-b) + sin(a) sin(-b), with the part b along x and the rest a.
        (xs, ys, zs), total = self._ticks, []
        along_x = _cosines_and_sines(xs[:, None] * -turns[0])
        along_x *= np.concatenate([amplitudes, amplitudes])
        for z in zs:
            along_y = _cosines_and_sines(ys[:, None] * turns[1] + (z * turns[2] + turns[3]))
            total.append((along_y @ along_x.T).ravel())
        return np.concatenate(total).take(self._places)

    def _scattered(self, turns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        points = np.zeros((self.x.shape[1], 4))
        points[:, : len(self.x)], points[:, 3] = self.x.T, 1
        total = np.empty(len(points))
        for first in range(0, len(points), _CHUNK):
            cosines = np.cos(_angles(points[first : first + _CHUNK] @ turns))
            total[first : first + _CHUNK] = cosines.astype(float) @ amplitudes
        return total
