"""Bounds and weights of sparsity, from what a user gives to a number for each unknown."""

from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sisqo_pde.dofs.matrices import lumped
from sisqo_pde.dofs.unknowns import as_matrix, everything, owned_size
from sisqo_pde.errors import InputError
from sisqo_pde.fem.discretization import Discretization
from sisqo_pde.fem.places import place
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.scales import Parts
from sisqo_pde.process.parallel import together
from sisqo_pde.sqp.state_bounds import StateBounds
from sisqo_pde.statement.elements import entries_of, has_point_values, unmixed_parts
from sisqo_pde.statement.series import at_time, is_function_of_time
from sisqo_pde.statement.values import Conversion, Value

type Pair = tuple[np.ndarray, np.ndarray]
_OPEN = {"lower": -np.inf, "upper": np.inf}
_ROUNDING = 1e-12


def _at_nodes(
    convert: Conversion, value: Value, name: str, absent: float, time: float | None
) -> np.ndarray:
    """All entries of a bound or a weight, which must be `absent` where they are no point values."""
    on_field = convert.space is not None
    if time is not None and is_function_of_time(value, on_field):
        value = at_time(value, time, on_field)
    entries = np.ravel(convert(value, name))
    for part in unmixed_parts(convert.space) if on_field else ():
        if not has_point_values(part) and (entries[entries_of(part)] != absent).any():
            raise InputError(
                f"{name} needs an element whose unknowns are values at nodes, not "
                f"{part.ufl_element()}. Use Lagrange or DG in its default basis, or a Constraint."
            )
    return entries


def _on_controls(
    forms: Discretization, argument: str, name: str, absent: float, time: float | None
) -> np.ndarray:
    return np.concatenate(
        [
            np.full(control.unknown.size[0], absent)
            if value is None
            else _at_nodes(control.convert, value, name, absent, time)[control.unknown.free]
            for control, value in zip(
                forms.controls, forms.problem.per_control(argument), strict=True
            )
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


def control_bounds(
    forms: Discretization, on_state: Pair | None, time: float | None = None
) -> Pair | None:
    """The bounds on the controls' unknowns. A Dirichlet control inherits those of the state."""
    inherits = on_state is not None and any(any(c.dirichlet) for c in forms.controls)
    given = any(value is not None for side in _OPEN for value in forms.problem.per_control(side))
    if not (inherits or given or forms.problem.densities):
        return None
    with together(forms.comm):
        lower, upper = (_on_controls(forms, s, f"The {s} bound", _OPEN[s], time) for s in _OPEN)
    if inherits and on_state:
        lower = np.maximum(
            lower, -np.concatenate([c.least_of(-on_state[0]) for c in forms.controls])
        )
        upper = np.minimum(upper, np.concatenate([c.least_of(on_state[1]) for c in forms.controls]))
    for control, where in zip(forms.controls, forms.control_layout.slices, strict=True):
        lower[where], upper[where] = control.within(lower[where], upper[where])
    with together(forms.comm):
        return _checked(lower, upper)


def sparsity_weights(forms: Discretization, time: float | None = None) -> np.ndarray | None:
    """The L1 cost is the sum of these times the sizes of the unknowns."""
    if all(value is None for value in forms.problem.per_control("sparsity")):
        return None
    with together(forms.comm):
        weights = _on_controls(forms, "sparsity", "sparsity", 0.0, time)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("sparsity must be finite and at least 0.")
    return weights * np.concatenate([lumped(control.mass).array_r for control in forms.controls])


def _on_state(
    convert: Conversion, value: Value | None, side: str, time: float | None
) -> np.ndarray:
    """One bound on all entries of the state or of a part of it, ghosts included."""
    space, name = convert.space, f"state_{side}"
    ghosts = space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs
    values = np.full(owned_size(space) + ghosts, _OPEN[side])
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
            values[np.ravel(entries)] = _on_state(Conversion(fem.Function(part)), entry, side, time)
    elif value is not None:
        with together(space.mesh.comm):
            values = _at_nodes(convert, value, name, _OPEN[side], time)
    return values


def _rounding(forms: Discretization, rows: np.ndarray) -> np.ndarray:
    """For each owned entry of the state, the rounding error of its field in these values."""
    fields = Parts(forms.comm, everything(forms.state.function).fields)
    owned = abs(rows[:, : owned_size(forms.state.space)]).max(axis=0)
    return _ROUNDING * fields.spread(fields.largest(owned))


def state_bounds(forms: Discretization, time: float | None = None) -> Pair | None:
    """The bounds on every local entry of the state, also those that are no unknowns."""
    given = {side: getattr(forms.problem, f"state_{side}") for side in _OPEN}
    if all(value is None for value in given.values()):
        return None
    lower, upper = (_on_state(forms.convert_to_state, given[side], side, time) for side in _OPEN)
    if ties := forms.state.ties:
        owned = owned_size(forms.state.space)
        own = [np.nan_to_num(side[:owned]) / 4 for side in (lower, upper)]
        copied = [(ties @ filled(ties.createVecRight(), side)).array_r.copy() for side in own]
        rounding = _rounding(forms, np.nan_to_num([lower, upper], posinf=0, neginf=0))
        if forms.comm.allreduce(not np.allclose(own, copied, 1e-9, rounding), op=MPI.LOR):
            raise InputError("The bounds on a periodic state must be periodic too.")
    with together(forms.comm):
        for constant in forms.null_space.constants:
            if (np.isfinite(lower) | np.isfinite(upper))[constant.entries].any():
                raise InputError(
                    f"A constant can be added to {constant.name}, so a zero mean fixes it. That "
                    "does not go with bounds on it. Give it a Dirichlet condition at one node."
                )
        return _checked(lower, upper, " of the state")


def on_unknowns(
    forms: Discretization, steps: list[Pair], times: np.ndarray | None, broken: str
) -> StateBounds:
    """From the bounds on all entries of the state, at each of the `times` or without any."""
    state = forms.state
    lower, upper = (np.concatenate([pair[side][state.free] for pair in steps]) for side in (0, 1))
    where = partial(place, state.space, state.free, times)
    return StateBounds(forms.comm, lower, upper, state.parts.repeated(len(steps)), where, broken)


def breach(
    forms: Discretization, bounds: Pair, entries: np.ndarray, values: np.ndarray, time: float | None
) -> str:
    """By how much and where these entries of a state's `values` are beyond the bounds, if so."""
    excess = abs(values - np.clip(values, *bounds))[entries]
    excess[excess <= _rounding(forms, values[None])[entries]] = 0
    if not (worst := forms.comm.allreduce(excess.max(initial=0), op=MPI.MAX)):
        return ""
    times = None if time is None else np.array([time])
    return f"by {worst:.3g} {place(forms.state.space, entries, times, excess)}"


def contradiction(forms: Discretization, bounds: Pair, time: float | None = None) -> str:
    """A message, if the Dirichlet values that the state holds now break these bounds."""
    fixed = forms.fixed[: owned_size(forms.state.space)].copy()
    for part, lift in forms.variables[0].lifts.items():
        if part:
            fixed &= as_matrix(lift).getRowSum().array_r == 0
    words = breach(forms, bounds, np.flatnonzero(fixed), forms.state.function.x.array, time)
    return words and f"The Dirichlet values break the bounds on the state {words}."
