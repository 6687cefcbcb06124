"""What a run asks of a problem, beyond what one iteration does. Every method is collective."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.sampling.sources import Source
from sisqo_pde.sqp.model import Batch, Model
from sisqo_pde.sqp.solver import StepSolver


class Solvers(Protocol):
    """Builds metrics and step solvers at a model's own points."""

    @property
    def inner_iterations(self) -> int:
        """Of Krylov solves with the state operator."""
        return 0

    def build(self, point: Any, batch: Batch) -> StepSolver: ...

    def outdated(self, point: Any, batch: Batch) -> bool:
        """Whether what was built last no longer fits."""
        return False

    def fall_back(self) -> bool:
        """Switch to a sturdier solver, if there is one."""
        return False

    def adjoint(self, point: Any, gradient: PETSc.Vec, share: float) -> PETSc.Vec | None:
        """The multipliers that cancel the state's part of a gradient, to the relative error
        `share`. None if there is no state, or if the step solver's own are exact."""
        return None


@runtime_checkable
class Learning(Protocol):
    """Solvers that keep units from earlier points, which a checkpoint then has to hold."""

    units: tuple[PETSc.Vec, PETSc.Vec] | None  # of the variables and of the constraints


class Relaxation(Protocol):
    """A smooth stand-in for a nonsmooth term. Updates of its multipliers remove its bias."""

    def gap(self, point: Any, tol: float) -> tuple[float, bool]:
        """About the error that it leaves in the control, in the norm of the Hessian. And whether
        the term that it stands for holds to `tol` in its own units."""

    def update(self, point: Any) -> None:
        """Changes the objective at all points. May raise Breakdown("infeasible")."""

    def save(self) -> tuple[dict[str, Any], dict[str, PETSc.Vec]]:
        """What a checkpoint needs: numbers fit for JSON, and vectors like the variables."""

    def restore(self, numbers: dict[str, Any], vectors: dict[str, PETSc.Vec]) -> None: ...

    def identity(self) -> dict[str, list[PETSc.Vec]]:
        """Vectors like the variables that tell it from another, by what a message calls them."""

    def bias(self, point: Any) -> float:
        """By how much the point's value exceeds the user's objective."""


class Fields(Protocol):
    """Vectors as a user and a file see them. A `group` is "variables" or "constraints"."""

    def unpack(self, group: str, vector: PETSc.Vec) -> dict[str, Any]:
        """New Functions and arrays, by the names under which they are stored."""

    def pack(self, group: str, fields: dict[str, Any]) -> PETSc.Vec: ...

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> dict[str, Any]:
        """The fields of the Result. `held` has the multipliers of the bounds."""


class RunModel(Model, Protocol):
    source: Source | None
    start: PETSc.Vec
    relaxations: Sequence[Relaxation]

    @property
    def solvers(self) -> Solvers: ...

    @property
    def fields(self) -> Fields: ...

    def close(self) -> None:
        """Put back what evaluating the problem has overwritten."""


class PdeModel(RunModel, Protocol):
    """A model that others can wrap: x holds the state's unknowns, and then the controls'.

    Its points also have `operator`, which solves with A and with its transpose.
    """

    halves: Layout
    setting: InputValues  # the root of all settings
    state_limits: tuple[np.ndarray, np.ndarray] | None  # on those unknowns, for a wrapper to keep

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> Any: ...
