"""The bounds of the controls, and the entropy that keeps iterates between them."""

import math

from mpi4py import MPI

import numpy as np
from scipy.special import expit, logit


class Box:
    """An entry is `lower + width * expit(latent)`. Arrays hold this rank's entries.

    `volumes` weigh the entries' entropies. No iterate comes nearer to a bound than `margin` times
    the width, since it would take long to come back.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        bounds: tuple[np.ndarray, np.ndarray],
        volumes: np.ndarray,
        margin: float,
    ) -> None:
        self.comm = comm
        self.lower = bounds[0]
        self.width = bounds[1] - bounds[0]
        self.volumes = volumes
        self.reach = math.log(1 / margin - 1)  # of a latent variable
        self._ends = bounds[0] + margin * self.width, bounds[1] - margin * self.width

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over the last axis, and over the ranks."""
        return np.asarray(self.comm.allreduce(values.sum(axis=-1)))

    def fractions(self, z: np.ndarray) -> np.ndarray:
        half = np.full(len(z), 0.5)
        return np.divide(z - self.lower, self.width, half, where=self.width > 0).clip(0, 1)

    def latent(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(logit(self.fractions(z)).clip(-self.reach, self.reach))

    def point(self, latent: np.ndarray) -> np.ndarray:
        return np.asarray(self.lower + self.width * expit(latent.clip(-self.reach, self.reach)))

    def sizes(self, gradients: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The most that each linear function can change if no free entry moves by its own size."""
        return self.total(abs(gradients * z) * (self.width > 0))

    def gains(self, gradients: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The greatest fall of each linear function within the margins."""
        return self.total(gradients * (z - np.where(gradients > 0, *self._ends)))

    def dual_norm(self, gradient: np.ndarray, z: np.ndarray) -> float:
        """That of the entropy's Hessian at z. Entries at their bounds hardly count."""
        fractions = self.fractions(z)
        squares = (gradient * self.width) ** 2 * fractions * (1 - fractions) / self.volumes
        return math.sqrt(self.total(squares))
