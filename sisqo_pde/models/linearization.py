"""The derivatives of a PDE's residual at one point."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from sisqo_pde.dofs.matrices import summed
from sisqo_pde.fem.assembly import MatrixTerm, assemble
from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Block
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.state_solvers.operator import SolverPool, StateOperator
from sisqo_pde.state_solvers.properties import without_zeros


class Linearization(ABC):
    """What depends on the point is kept here, and the rest with the setting."""

    def __init__(
        self, forms: Discretization, setting: InputValues, pool: SolverPool | None
    ) -> None:
        self._forms, self.setting, self._pool = forms, setting, pool
        self.derivatives: dict[Hashable, dict[int, Any]] = {}

    @abstractmethod
    def load(self) -> None:
        """Write the point into the functions of the forms."""

    @property
    def operator(self) -> StateOperator:
        """A."""
        return self._derivative(STATE)[STATE]

    @cached_property
    def coupling(self) -> list[Block]:
        """B: the derivatives by all parts of x but the state."""
        derivatives = map(self._derivative, range(len(self._forms.jacobian)))
        return [Block(0, j, m) for parts in derivatives for j, m in parts.items() if j != STATE]

    def retire(self) -> None:
        """Nothing else has its operator, and the next one may take over the factor."""
        if STATE in self.derivatives:
            self.operator.retire()

    def _derivative(self, variable: int) -> dict[int, Any]:
        """By one variable, as a matrix for each part of x."""
        if variable in self.derivatives:
            return self.derivatives[variable]
        forms, inputs = self._forms, self._forms.jacobian_inputs[variable]
        owner = self.setting.owner(inputs)
        if not any(term.varies for term in forms.jacobian[variable]):
            if variable not in owner.kept:
                owner.kept[variable] = self._assembled(variable, constant=True)
            found = owner.kept[variable]
        elif forms.assembler.random and owner is not self.setting and not inputs & forms.states:
            found = self._shared(variable, owner)
        else:
            found = self._assembled(variable, constant=False)
        self.derivatives[variable] = found
        return found

    def _shared(self, variable: int, owner: InputValues) -> dict[int, Any]:
        """One that reads controls, and otherwise only what `owner` determines.

        So it is the same for all samples under `owner`, for as long as those controls are.
        """
        forms, key = self._forms, ("at the latest controls", variable)
        self.load()
        values = _changing_values(forms, forms.jacobian[variable])
        same = key in owner.kept and all(map(np.array_equal, owner.kept[key][0], values))
        if not forms.comm.allreduce(same, op=MPI.LAND):
            owner.kept.pop(key, None)  # frees its factor for the next one
            owner.kept[key] = [a.copy() for a in values], self._assembled(variable, constant=False)
        return owner.kept[key][1]

    def _assembled(self, variable: int, constant: bool) -> dict[int, Any]:
        self.load()
        forms = self._forms
        groups = assemble(forms.jacobian[variable], forms.assembler.slots, None)
        blocks = [block for group in groups for block in group]
        parts = sorted({block.column for block in blocks})
        found = {j: summed([b.matrix for b in blocks if b.column == j]) for j in parts}
        if variable == STATE:
            matrix = forms.null_space.operator(found[STATE])
            assert self._pool
            if constant and not self._pool.tries_band(matrix, forms.state):
                matrix = without_zeros(matrix, len(forms.state.parts) == 1)
            found[STATE] = StateOperator(matrix, forms.state, self._pool)
        return found


def _changing_values(forms: Discretization, terms: list[MatrixTerm]) -> list[np.ndarray]:
    """Of the variables that the terms read, and of their Constants, which a continuation sets."""
    read = (function for term in terms for function in term.form.coefficients())
    variables = [function.x.array for function in read if function in forms.assembler.variables]
    return variables + [constant.value for term in terms for constant in term.form.constants()]
