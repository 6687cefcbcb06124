"""The Laplace approximation as numbers: a prior, a centre, and a correction of low rank."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from sisqo_pde.inference.densities import Joint, Normal


@dataclass(frozen=True)
class Laplace:
    """With the prior's root W, its precision is W'(I + V' diag(values) V)W. V has `vectors`."""

    prior: Joint
    centre: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    def contracted(self, white: np.ndarray) -> np.ndarray:
        """The product with the symmetric root of (I + V' diag(values) V)^-1."""
        shares = (1 - 1 / np.sqrt(1 + self.values)) * self.prior.dot(self.vectors, white)
        return white - shares @ self.vectors

    def at(self, noise: np.ndarray) -> np.ndarray:
        """The control that standard normal noise stands for."""
        PETSc.garbage_cleanup(self.prior.comm)
        return self.centre + self.prior.colour(self.contracted(noise))

    def spread(self, gradient: np.ndarray) -> float:
        """The standard deviation of a linear function of the control."""
        white = self.contracted(self.prior.colour(gradient, transposed=True))
        return float(np.sqrt(self.prior.dot(white, white)))

    def deviations(self) -> np.ndarray:
        prior, variance = self.prior, self.prior.std**2
        for value, vector in zip(self.values, self.vectors, strict=True):
            variance -= value / (1 + value) * prior.colour(vector) ** 2
        deviations = np.sqrt(np.maximum(variance, 0))
        # The data can fix a scalar so well that nothing is left of that difference.
        for part, where in zip(prior.parts, prior.slices, strict=True):
            for i in range(part.mean.size if isinstance(part, Normal) else 0):
                unit = np.zeros(len(variance))
                unit[where][i : i + 1] = 1
                deviations[where][i : i + 1] = self.spread(unit)
        return deviations
