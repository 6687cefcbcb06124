"""Bounds and weights of sparsity, from what a user gives to a number for each unknown."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sisqo_pde.errors import InputError
from sisqo_pde.fem.controls import Control
from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.matrices import lumped
from sisqo_pde.fem.unknowns import as_matrix, owned_size
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.values import FieldValues, numbers

type Pair = tuple[np.ndarray, np.ndarray]
_OPEN = {"lower": -np.inf, "upper": np.inf}


def _on_control(forms: Discretization, control: Control, value: Any, name: str) -> np.ndarray:
    if not control.scalars:
        return FieldValues(control.unknown.space, name, forms.mesh)(value)[control.unknown.free]
    shape, values = control.given.ufl_shape, numbers(getattr(value, "value", value), name)
    if values.shape not in ((), shape):
        raise InputError(f"{name} needs the shape {shape}, not {values.shape}.")
    return np.broadcast_to(values, shape).ravel()[control.unknown.free]


def _on_controls(forms: Discretization, argument: str, name: str, absent: float) -> np.ndarray:
    pairs = zip(forms.controls, forms.problem._each(argument), strict=True)
    return np.concatenate(
        [
            np.full(c.unknown.size[0], absent)
            if value is None
            else _on_control(forms, c, value, name)
            for c, value in pairs
        ]
    )


def _checked(lower: np.ndarray, upper: np.ndarray, of: str = "") -> Pair:
    for side, values in (("lower", lower), ("upper", upper)):
        if np.isnan(values).any() or (values == -_OPEN[side]).any():
            raise InputError(f"The {side} bound{of} holds a NaN or {-_OPEN[side]}.")
    if (lower > upper).any():
        worst = np.argmax(lower - upper)
        raise InputError(
            f"The lower bound {lower[worst]:g}{of} is above the upper bound {upper[worst]:g}."
        )
    return lower, upper


def control_bounds(forms: Discretization, on_state: Pair | None) -> Pair | None:
    """Where a control is the state's Dirichlet value, the state's bounds are its own."""
    inherits = on_state is not None and any(any(c.dirichlet) for c in forms.controls)
    if not inherits and all(value is None for side in _OPEN for value in forms.problem._each(side)):
        return None
    with together(forms.comm):
        lower, upper = (_on_controls(forms, s, f"The {s} bound", _OPEN[s]) for s in _OPEN)
    if inherits and on_state:
        lower = np.maximum(
            lower, -np.concatenate([c.least_of(-on_state[0]) for c in forms.controls])
        )
        upper = np.minimum(upper, np.concatenate([c.least_of(on_state[1]) for c in forms.controls]))
    with together(forms.comm):
        return _checked(lower, upper)


def sparsity_weights(forms: Discretization) -> np.ndarray | None:
    """The L1 cost is the sum of these times the sizes of the unknowns."""
    if all(value is None for value in forms.problem._each("sparsity")):
        return None
    with together(forms.comm):
        weights = _on_controls(forms, "sparsity", "sparsity", 0.0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("sparsity must be finite and at least 0.")
    return weights * np.concatenate([lumped(control.mass).array_r for control in forms.controls])


def _on_state(space: fem.FunctionSpace, value: Any, side: str) -> np.ndarray:
    """All entries, ghosts included."""
    name, values = f"state_{side}", np.full(len(fem.Function(space).x.array), _OPEN[side])
    if isinstance(value, fem.DirichletBC):
        if not space._cpp_object.contains(
            getattr(value.function_space, "_cpp_object", value.function_space)
        ):
            raise InputError(f"{name} is not on the state's function space.")
        value.set(values)
    elif isinstance(value, list | tuple) and space.num_sub_spaces:
        if len(value) != space.num_sub_spaces:
            raise InputError(
                f"The state has {space.num_sub_spaces} parts, so {name} must be a list of that "
                f"length, with None where there is no bound. It is of length {len(value)}."
            )
        for i, entry in enumerate(value):
            part, entries = space.sub(i).collapse()
            values[np.ravel(entries)] = _on_state(part, entry, side)
    elif value is not None:
        if not space.ufl_element().is_mixed and not space.element.interpolation_ident:
            raise InputError(f"{name} needs an element whose unknowns are values at nodes.")
        values = FieldValues(space, name)(value)
    return values


def state_bounds(forms: Discretization) -> Pair | None:
    """On every local entry of the state, also those that are no unknowns."""
    given = {side: getattr(forms.problem, f"state_{side}") for side in _OPEN}
    if all(value is None for value in given.values()):
        return None
    space = forms.state.space
    lower, upper = (_on_state(space, given[side], side) for side in _OPEN)
    with together(forms.comm):
        return _checked(lower, upper, " of the state")


def refuse_contradiction(forms: Discretization, bounds: Pair, when: str = "") -> None:
    """Between these bounds on the state and the Dirichlet values that the state holds now."""
    fixed = np.ones(owned_size(forms.state.space), dtype=bool)
    lower, upper = (bound[: len(fixed)] for bound in bounds)
    fixed[forms.state.free] = False
    for part, lift in forms.variables[0].lifts.items():
        if part:
            fixed &= as_matrix(lift).getRowSum().array_r == 0
    values = forms.state.function.x.array[: len(fixed)]
    nearest = np.clip(values, lower, upper)
    size = forms.comm.allreduce(abs(values[fixed]).max(initial=0), op=MPI.MAX)
    with together(forms.comm):
        if len(wrong := np.flatnonzero(fixed & (abs(values - nearest) > 1e-12 * size))):
            raise InputError(
                f"A bound of {nearest[wrong[0]]:g} on the state contradicts the Dirichlet value "
                f"{values[wrong[0]]:g} at the same node{when}."
            )
