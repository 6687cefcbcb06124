"""Carry CG's directions into the next outer iteration, where that only continues the same solve.

A restart would have to find the large eigenvalues of the reduced Hessian all over again.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply

_MOST = 20


class Deflation:
    """The first directions of one solve, with their images under its matrix."""

    def __init__(self) -> None:
        self._directions: list[PETSc.Vec] = []
        self._images: list[PETSc.Vec] = []

    def recording(
        self, product: Callable[[PETSc.Vec], PETSc.Vec]
    ) -> Callable[[PETSc.Vec], PETSc.Vec]:
        def record(direction: PETSc.Vec) -> PETSc.Vec:
            image = product(direction)
            curvature = direction.dot(image)
            if len(self._directions) < _MOST and curvature > 0:
                self._directions.append(direction / curvature**0.5)
                self._images.append(image / curvature**0.5)
            return image

        return record

    def preconditioner(self, inverse: Apply, rhs: PETSc.Vec) -> Apply:
        """`inverse`, deflated if the directions have nothing left to remove from `rhs`."""
        directions, images = self._directions, self._images
        lengths = rhs.norm() * np.array([direction.norm() for direction in directions])
        if not directions or (abs(rhs.mDot(directions)) > 1e-3 * lengths).any():
            return inverse

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            inverse(x, y)
            y.maxpy(x.mDot(directions) - y.mDot(images), directions)

        return apply
