"""Raises the sharpness of projected densities in stages, up to what the problem states."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.process.groups import Team
from sisqo_pde.process.json_text import JsonObject

_FIRST = 1.0  # a projection of this sharpness is almost the identity
_GROWTH = 2.0


class Sharpening:
    """A Relaxation. Until `begin`, and for any run that does not call it, nothing is relaxed.

    `forget` drops what this group of ranks knows of the objective.
    """

    def __init__(
        self, constants: Sequence[fem.Constant], team: Team, forget: Callable[[], None]
    ) -> None:
        self._stated = [(constant, float(constant.value)) for constant in constants]
        self._team = team
        self._forget = forget
        self._last = self._cap = max(value for _, value in self._stated)

    @property
    def is_done(self) -> bool:
        return self._cap >= self._last

    def begin(self) -> None:
        self._team.call(self, "reweigh", _FIRST)

    def finish(self) -> None:
        self._team.call(self, "reweigh", self._last)

    def put_back(self) -> None:
        """In this group alone, which may be all that is left."""
        self.reweigh(self._last)

    def update(self, point: object) -> None:
        self._team.call(self, "reweigh", _GROWTH * self._cap)

    def reweigh(self, cap: float) -> list[np.ndarray]:
        """In every group of ranks."""
        self._cap = cap
        for constant, value in self._stated:
            constant.value = min(value, cap)
        self._forget()
        return []

    def gap(self, point: object, tol: float) -> tuple[float, bool]:
        return 0.0 if self.is_done else np.inf, self.is_done

    def bias(self, point: object) -> float:
        return 0.0

    def save(self) -> tuple[JsonObject, dict[str, PETSc.Vec]]:
        return {"sharpness": self._cap}, {}

    def restore(self, numbers: JsonObject, vectors: dict[str, PETSc.Vec]) -> None:
        self._team.call(self, "reweigh", numbers["sharpness"])

    def identity(self) -> dict[str, list[PETSc.Vec]]:
        return {}
