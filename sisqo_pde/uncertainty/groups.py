"""Builds a model in every group of ranks, and answers the first group's calls on it."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.fem.unknowns import owned_size
from sisqo_pde.options import Options
from sisqo_pde.process.groups import Team
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.problem import ControlProblem


class Member:
    """One group's share of a job. `build` makes its model."""

    def __init__(self, team: Team, build: Callable[[Options], Any]) -> None:
        self._team, self._build = team, build
        self.model: Any = None

    def handler(self, method: str) -> Callable[..., list[np.ndarray]]:
        """The method that the first group's call means."""
        if method == "build":
            return self.build
        model = self.model
        return (
            model.fields.make_fields if method == "make_fields" else getattr(model.passes, method)
        )

    def open(self, options: Options) -> Any:
        """From the first group. Returns its model, which the caller closes."""
        try:
            if sums := self._team.call(self, "build", options):
                with together(self.model.comm):
                    if sums[0][0] != self._team.size * self._partition()[0]:
                        raise InputError(
                            "The groups of ranks split the mesh in different ways. Give the mesh "
                            "a partitioner that repeats, or each group a single rank."
                        )
        except BaseException:
            self.close()
            raise
        return self.model

    def build(self, options: Options) -> list[np.ndarray]:
        self.model = self._build(options)
        return [self._partition()] if self._team.size > 1 else []

    def close(self) -> None:
        if self.model:
            self.model.close()

    def _partition(self) -> np.ndarray:
        return np.array([partition_of(self.model.nominal.problem)])


def partition_of(problem: ControlProblem) -> int:
    """A checksum. Groups add their vectors entry by entry, so they must number them alike."""
    space = problem.state.function_space
    arrays = space.mesh.geometry.x, space.dofmap.list, np.array(owned_size(space))
    return sum(zlib.crc32(np.ascontiguousarray(array)) for array in arrays)
