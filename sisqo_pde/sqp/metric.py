"""The inner products in which the algorithm measures steps, gradients and residuals."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, applied
from sisqo_pde.linalg.breakdown import Breakdown


def root_of_product(a: PETSc.Vec, b: PETSc.Vec) -> float:
    """sqrt(a'b), where b is a positive definite operator applied to a."""
    square = a.dot(b)
    if not math.isfinite(square):
        raise Breakdown("not_finite")
    if square < 0:
        raise Breakdown("indefinite_preconditioner")
    return math.sqrt(square)


@dataclass(frozen=True)
class WeightedResidual:
    """A constraint residual as two vectors, linear in it, whose product is its squared norm.

    Sums of residuals then get their norms without a new solve.
    """

    left: PETSc.Vec
    right: PETSc.Vec
    rows: np.ndarray | float = 0.0  # the weighted violations of limits on integrals

    def __add__(self, other: "WeightedResidual") -> "WeightedResidual":
        return WeightedResidual(
            self.left + other.left, self.right + other.right, self.rows + other.rows
        )

    def norm(self) -> float:
        # A sum that cancels can come out slightly negative.
        return math.sqrt(abs(self.left.dot(self.right)) + np.sum(self.rows**2))


def _identity(x: PETSc.Vec, y: PETSc.Vec) -> None:
    x.copy(y)


def scaling(diagonal: PETSc.Vec) -> Apply:
    """The action of a diagonal matrix."""
    return lambda x, y: y.pointwiseMult(diagonal, x)


@dataclass(frozen=True)
class Metric:
    """R on the variables and S^-1 on constraint residuals. The default is Euclidean.

    With multigrid, `inverse` is only spectrally equivalent to the inverse of `matrix`.
    """

    matrix: Apply = _identity  # R
    inverse: Apply = _identity  # R^-1
    constraint_inverse: Apply = _identity  # S^-1

    @property
    def euclidean(self) -> bool:
        return self.inverse is _identity and self.constraint_inverse is _identity

    def norm(self, step: PETSc.Vec) -> float:
        return root_of_product(step, applied(self.matrix, step))

    def damping(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """What a Hessian modification adds a multiple of."""
        self.matrix(x, y)

    def dual_norm(self, gradient: PETSc.Vec) -> float:
        return gradient.norm() and root_of_product(gradient, applied(self.inverse, gradient))

    def weigh(self, residual: PETSc.Vec) -> WeightedResidual:
        if residual.norm() == 0:
            return WeightedResidual(residual, residual)
        weighed = WeightedResidual(residual, applied(self.constraint_inverse, residual))
        root_of_product(weighed.left, weighed.right)
        return weighed

    def multiplier_size(self, gradient: PETSc.Vec) -> float:
        """About |y|_S for the multipliers that balance this gradient."""
        return self.dual_norm(gradient)
