"""One step of entropic mirror descent, and the measure of stationarity that goes with it.

The step minimizes the linearized objective plus a Bregman divergence, as in SiMPL (Kim, Lazarov,
Surowiec and Keith). It keeps the linearized constraints, by Newton's method on its dual. A limit on
the multipliers makes them elastic, so there is a step also where they contradict each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sisqo_pde.steps.mirror.box import Box
from sisqo_pde.steps.mirror.pace import Pace

_MOST_NEWTON = 50
_EXACT = 1e-12  # the residual of a linearized constraint, relative to its range in the box


class Linear(NamedTuple):
    """A problem to first order at z. Each row of `jacobian` belongs to one `excess <= 0`."""

    z: np.ndarray
    gradient: np.ndarray
    excess: np.ndarray
    jacobian: np.ndarray

    def lagrangian_gradient(self, multipliers: np.ndarray) -> np.ndarray:
        return np.asarray(self.gradient + multipliers @ self.jacobian)


class Step(NamedTuple):
    z: np.ndarray
    multipliers: np.ndarray


def frank_wolfe_gap(box: Box, linear: Linear, multipliers: np.ndarray) -> float:
    """A bound on what the linearized problem can gain anywhere, for any multipliers >= 0."""
    gain = box.gains(linear.lagrangian_gradient(multipliers), linear.z)
    return float(gain + multipliers @ abs(linear.excess))


def mirror_step(box: Box, linear: Linear, pace: Pace, most: np.ndarray) -> Step:
    """`most` limits the multipliers."""
    per_slope = pace.factors * box.width / box.volumes
    aim = box.latent(linear.z) + pace.momentum - pace.size * per_slope * linear.gradient
    ranges = box.total(abs(linear.jacobian) * box.width)
    ranges = np.where(ranges > 0, ranges, 1.0)
    rows = linear.jacobian / ranges[:, None]
    limits = box.total(rows * (linear.z - box.lower)) - linear.excess / ranges
    dual = _Dual(box, aim, rows * per_slope, rows * box.width, limits)
    pulls = dual.maximizer(pace.size * ranges * most)
    return Step(box.point(dual.latent(pulls)), pulls / (pace.size * ranges))


class _Dual:
    """A concave function of the pulls, which are the scaled multipliers times the step size.

    They move the latent variables from `aim` against `directions`. The constraints are
    `rows @ expit(latent) <= limits`.
    """

    def __init__(
        self,
        box: Box,
        aim: np.ndarray,
        directions: np.ndarray,
        rows: np.ndarray,
        limits: np.ndarray,
    ) -> None:
        self._comm = box.comm
        self._reach = box.reach
        self._aim = aim
        self._directions = directions
        self._rows = rows
        self._limits = limits

    def latent(self, pulls: np.ndarray) -> np.ndarray:
        return np.asarray((self._aim - pulls @ self._directions).clip(-self._reach, self._reach))

    def maximizer(self, most: np.ndarray) -> np.ndarray:
        """Between 0 and `most`."""
        pulls = np.zeros(len(most))
        for _ in range(_MOST_NEWTON if len(pulls) else 0):
            slopes = self._slopes(pulls)
            if not (abs(slopes[_may_move(pulls, slopes, most)]) > _EXACT).any():
                break
            pulls = self._best_along(pulls, self._newton(pulls, slopes, most), most)
        return pulls

    def _slopes(self, pulls: np.ndarray) -> np.ndarray:
        own = self._rows @ expit(self.latent(pulls))
        return np.asarray(self._comm.allreduce(own) - self._limits)

    def _newton(self, pulls: np.ndarray, slopes: np.ndarray, most: np.ndarray) -> np.ndarray:
        latent, free = self.latent(pulls), _may_move(pulls, slopes, most)
        bends = expit(latent) * expit(-latent) * (abs(latent) < self._reach)
        hessian = self._comm.allreduce((self._rows * bends) @ self._directions.T)
        hessian += (1e-10 * hessian.trace() + 1e-14) * np.eye(len(pulls))
        while True:
            direction = np.zeros(len(pulls))
            direction[free] = np.linalg.solve(hessian[np.ix_(free, free)], slopes[free])
            if (allowed := _may_move(pulls, direction, most)).all():
                return direction
            free &= allowed

    def _best_along(self, pulls: np.ndarray, direction: np.ndarray, most: np.ndarray) -> np.ndarray:
        """The full step, cut at a limit of the pulls, and halved while it passes the maximum."""

        def slope(length: float) -> float:
            return float(self._slopes(pulls + length * direction) @ direction)

        ends = np.where(direction > 0, most, 0.0)
        room = np.divide(ends - pulls, direction, np.full(len(ends), np.inf), where=direction != 0)
        length = min(1.0, room.min())
        first = slope(0.0)
        while slope(length) < -0.1 * first < 0:
            length /= 2
        return np.where(room <= length, ends, pulls + length * direction)


def _may_move(pulls: np.ndarray, direction: np.ndarray, most: np.ndarray) -> np.ndarray:
    return np.asarray(((pulls > 0) | (direction >= 0)) & ((pulls < most) | (direction <= 0)))
