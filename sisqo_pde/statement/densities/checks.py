"""What a problem with a Density cannot have."""

from numbers import Real
from typing import Any

from sisqo_pde.errors import InputError
from sisqo_pde.statement.terminals import reads

type Problem = Any  # a ControlProblem, which imports this module


def check_densities(problem: Problem) -> None:
    """Collective."""
    if not (densities := problem.densities):
        return
    if problem.shape is not None:
        raise InputError("A Density does not go with a Shape: its filter would not move along.")
    if problem.metric is not None:
        raise InputError("A metric of your own does not go with a Density.")
    if any(observed.source is density for observed in problem.observed for density in densities):
        raise InputError(
            "Sensors cannot observe a Density. Give it solid= or void= where it is known."
        )
    if reads(problem.bcs, densities, problem.comm):
        raise InputError("A Density cannot be the value of a Dirichlet condition.")
    if problem.time and any(
        density is problem.time.initial or density in problem.time.previous_control
        for density in densities
    ):
        raise InputError("A Density is the same at all times: it is no initial or previous value.")
    names = "control", "lower", "upper", "sparsity", "prior"
    for control, *limits, sparsity, prior in zip(*map(problem.per_control, names), strict=True):
        if not any(control is density for density in densities):
            continue
        if not all(b is None or (isinstance(b, Real) and b == b) for b in limits):
            raise InputError(
                "The bounds of a Density are numbers, since its filter would blur any others. "
                "Give it solid= and void= for regions."
            )
        if sparsity is not None:
            raise InputError(
                "A Density takes no sparsity. Add its volume, rho * dx, to the objective."
            )
        if prior is not None:
            raise InputError("A Density takes no prior. Its filter is what regularizes it.")
