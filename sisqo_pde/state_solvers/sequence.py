"""A block triangular operator, as that of heat and then stress, is solved part by part."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import matrix_bytes, pruned
from sisqo_pde.dofs.stages import Stage
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.diagnosis import refuse_floating, why_singular


class StageOperator(Protocol):
    """A diagonal block, which the plan gives a solver as if it stood alone."""

    matrix: PETSc.Mat

    def solver(self) -> StateSolver: ...

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec: ...


class InSequence(StateSolver):
    method = "sequence"

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        unknown: Unknown,
        stages: Sequence[tuple[Stage, StageOperator]],
    ) -> None:
        self._stages = stages
        super().__init__(matrix, prefix, unknown)

    def set_up(self) -> None:
        parts = [stage.part for stage, _ in self._stages]
        self._below = {
            (i, j): pruned(self.matrix.createSubMatrix(row.indices, column.indices))
            for i, row in enumerate(parts)
            for j, column in enumerate(parts[:i])
        }
        with self._diagnosed():
            for stage, operator in self._stages:
                if not operator.solver().direct:
                    refuse_floating(stage.unknown, operator.matrix)

    @contextmanager
    def _diagnosed(self) -> Iterator[None]:
        """Only the whole state tells the user which of its parts is at fault."""
        try:
            yield
        except Breakdown as failure:
            if failure.status == "singular_operator":
                raise why_singular(self.unknown, self.matrix) from None
            raise

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        solution, found = np.empty(rhs.local_size), dict[int, PETSc.Vec]()
        for i, (stage, operator) in list(enumerate(self._stages))[:: -1 if transposed else 1]:
            own = stage.part.of(rhs.array_r)
            for j, known in found.items():
                if transposed:
                    own -= transposed_product(self._below[j, i], known)
                else:
                    own -= self._below[i, j] @ known
            with self._diagnosed():
                found[i] = operator.solve(own, transposed)
            solution[stage.part.at] = found[i].array_r
        return self.unknown.vector(solution)

    @property
    def inner(self) -> list[StateSolver]:
        return [operator.solver() for _, operator in self._stages]

    @property
    def direct(self) -> bool:
        return all(solver.direct for solver in self.inner)

    def bytes(self) -> float:
        matrices = self.matrix, *self._below.values()
        return sum(map(matrix_bytes, matrices)) + sum(solver.bytes() for solver in self.inner)
