"""The condition that a PDE with a free constant puts on its data, or else on its controls."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.null_space import FreeConstant
from sisqo_pde.state_solvers.diagnosis import advice_on_supports
from sisqo_pde.statement.terminals import storage

_BALANCED = 1e-8  # what may be left of a sum, as a share of the sizes of its terms

# Takes values of the parts of x to the residual of each step, with words that name the step.
type Residuals = Callable[[list[np.ndarray]], Iterable[tuple[PETSc.Vec, str]]]


def require_compatibility(forms: Discretization, residuals: Residuals) -> None:
    """Add the conditions that the controls can change as constraints, and check the others."""
    if not forms.null_space.constants:
        return
    comm, rng = forms.comm, np.random.default_rng(forms.comm.rank)
    start = [c.unknowns_of(storage(c.given)) for c in forms.controls]
    sizes = [comm.allreduce(abs(z).max(initial=0), op=MPI.MAX) or 1.0 for z in start]
    moved = [z + size * rng.uniform(0, 0.1, len(z)) for z, size in zip(start, sizes, strict=True)]
    state = np.zeros(forms.state.size[0])
    steered: list[FreeConstant] = []
    unbalanced: dict[FreeConstant, str] = {}
    pairs = zip(residuals([state, *start]), residuals([state, *moved]), strict=True)
    for (residual, when), (other, _) in pairs:
        for constant in forms.null_space.constants:
            mode, change = constant.mode, other - residual
            total, size = mode.dot(residual), mode.dot(abs(residual))
            if not abs(mode.dot(change)) <= _BALANCED * (mode.dot(abs(change)) + 1e-5 * size):
                steered.append(constant)
            elif abs(total) > _BALANCED * size:
                words = f"{when} it is {total:.3g}, beside terms of the size {size:.3g} in all"
                unbalanced.setdefault(constant, words)
    for constant in forms.null_space.constants:
        if constant in unbalanced:
            raise InputError(
                f"A constant can be added to {constant.name}, so the PDE has a solution only if "
                f"its residual is zero for the test function 1. But{unbalanced[constant]}, and no "
                "control changes that. Balance the sources with the flux through the boundary, "
                "or the inflow with the outflow." + advice_on_supports(constant.space)
            )
        if constant in steered:
            forms.constrain(constant)
