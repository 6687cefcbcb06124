"""What a run asks of a problem, beyond what one iteration does. Every method is collective."""

from collections.abc import MutableMapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.process.json_text import JsonObject
from sisqo_pde.sampling.sources import Source
from sisqo_pde.solvers.interface import Solvers
from sisqo_pde.solvers.pde import Linearizable, PdeSolvers
from sisqo_pde.sqp.model import Model, ModelPoint, PdePoint
from sisqo_pde.statement.terminals import Field

type Published = dict[str, Any]  # fields of a Result, by name


@runtime_checkable
class Learning(Protocol):
    """Solvers that keep units from earlier points, which a checkpoint then has to hold."""

    units: tuple[PETSc.Vec, PETSc.Vec] | None  # of the variables and of the constraints


@runtime_checkable
class Swept(Protocol):
    """A model without multipliers among its vectors. It finds its adjoints when it publishes."""

    def publish_swept(self, x: PETSc.Vec, held: np.ndarray | None, prices: np.ndarray) -> Published:
        """`prices` are the multipliers of the constraints on integrals."""


class Relaxation(Protocol):
    """A smooth stand-in for a nonsmooth term. Updates of its multipliers remove its bias."""

    def gap(self, point: Any, tol: float) -> tuple[float, bool]:
        """About the error that it leaves in the control, in the norm of the Hessian. And whether
        the term that it stands for holds to `tol` in its own units."""

    def update(self, point: Any) -> None:
        """Changes the objective at all points. May raise Breakdown("infeasible")."""

    def save(self) -> tuple[JsonObject, dict[str, PETSc.Vec]]:
        """What a checkpoint needs: numbers fit for JSON, and vectors like the variables."""

    def restore(self, numbers: JsonObject, vectors: dict[str, PETSc.Vec]) -> None: ...

    def identity(self) -> dict[str, list[PETSc.Vec]]:
        """Vectors like the variables that tell it from another, by what a message calls them."""

    def bias(self, point: Any) -> float:
        """By how much the point's value exceeds the user's objective."""


@runtime_checkable
class Guard(Relaxation, Protocol):
    """A relaxation that keeps the iterates where the model can be trusted. Its weight is no
    multiplier, so after an update nothing that a point has computed holds any more."""

    entries: slice  # of x, on which it acts. They have no unit

    def review(self, point: ModelPoint) -> None:
        """At a point that is claimed to be the answer, before `gap`."""

    def objection(self, point: ModelPoint, final: bool) -> Breakdown | None:
        """Why the run should not go on from the point, or if `final`, not call it an answer."""


def guards_of(model: "RunModel") -> list[Guard]:
    return [relaxation for relaxation in model.relaxations if isinstance(relaxation, Guard)]


class Fields(Protocol):
    """Vectors as a user and a file see them. A `group` is "variables" or "constraints"."""

    def unpack(self, group: str, vector: PETSc.Vec) -> dict[str, Field]:
        """New Functions and arrays, by the names under which they are stored."""

    def pack(self, group: str, fields: MutableMapping[str, Field]) -> PETSc.Vec: ...


@runtime_checkable
class PdeFields(Fields, Protocol):
    def unpack(
        self, group: str, vector: PETSc.Vec, setting: InputValues | None = None
    ) -> dict[str, Field]:
        """Entries that are no unknowns have their values under `setting`."""

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> Published: ...

    def control(self, values: np.ndarray, name: str = "control") -> object:
        """As a Result holds it, from this rank's unknowns of all controls."""

    def control_lumps(self) -> np.ndarray:
        """The volume that belongs to each of those unknowns."""

    def density(self, forces: PETSc.Vec) -> object:
        """Forces on the state's unknowns, per volume, as a Result holds them."""


class RunModel(Model, Protocol):
    start: PETSc.Vec
    relaxations: Sequence[Relaxation]

    @property
    def source(self) -> Source | None: ...

    @property
    def solvers(self) -> Solvers[Any]: ...

    @property
    def fields(self) -> Fields: ...

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> Published:
        """`held` has the multipliers of the bounds."""

    def close(self) -> None:
        """Put back what evaluating the problem has overwritten, and let go of the solvers."""


class EliminableModel(RunModel, Protocol):
    """x holds the state's unknowns, and then the controls'."""

    halves: Layout
    setting: InputValues  # the root of all settings

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> PdePoint: ...


class PdeModel(EliminableModel, Protocol):
    """The model of one PDE, which others can wrap."""

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> Linearizable: ...

    @property
    def solvers(self) -> PdeSolvers: ...

    @property
    def fields(self) -> PdeFields: ...
