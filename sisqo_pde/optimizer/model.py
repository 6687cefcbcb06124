"""What the optimizer asks of a problem."""

from typing import Any, Protocol

from mpi4py import MPI

from petsc4py import PETSc

type Batch = Any  # the terms of the objective to use; only the model looks inside


class Model(Protocol):
    """min E[f(x, sample)] subject to c(x) = 0. Every method is collective.

    Vectors are never changed once they are handed over, in either direction.
    """

    comm: MPI.Comm
    linear: bool  # c is affine
    quadratic: bool  # each term of f is quadratic
    gauss_newton: bool  # f is likely convex, so a Hessian modification first drops that of c

    def constraints(self, x: PETSc.Vec) -> PETSc.Vec: ...

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat: ...

    def value(self, x: PETSc.Vec, batch: Batch) -> float: ...

    def gradient(self, x: PETSc.Vec, batch: Batch) -> PETSc.Vec: ...

    def hessian(self, x: PETSc.Vec, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        """Of f + y'c, or of f alone."""
        ...

    def random_direction(self, seed: int, number: int) -> PETSc.Vec:
        """A vector of standard normal entries."""
        ...
