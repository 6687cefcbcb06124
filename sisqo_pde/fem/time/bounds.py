"""Bounds and weights of sparsity for the unknowns of all time steps."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from sisqo_pde.errors import InputError
from sisqo_pde.fem import bounds as fem_bounds
from sisqo_pde.fem.bounds import Pair
from sisqo_pde.fem.discretization import CONTROL
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.time.timeline import Timeline
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.series import expression_inputs, is_expression


class TimeLimits(NamedTuple):
    state: Pair | None
    controls: Pair | None
    sparsity: np.ndarray | None


def _changes(value: Any, changing: list[Any]) -> bool:
    if isinstance(value, list | tuple):
        return any(_changes(entry, changing) for entry in value)
    if is_expression(value):
        return not expression_inputs(value).isdisjoint(changing)
    return isinstance(value, fem.DirichletBC)


def time_limits(line: Timeline, settings: list[InputValues]) -> TimeLimits:
    """A control that is fixed in time has to meet the bounds of every step."""
    forms, problem = line.forms, line.forms.problem
    names = "lower", "upper", "sparsity", "state_lower", "state_upper"
    varies = _changes([getattr(problem, name) for name in names], forms.time._changing)
    found: list[TimeLimits] = []
    for step, setting in enumerate(settings):
        setting.write()
        if varies or not found:
            on_state = fem_bounds.state_bounds(forms)
            free = on_state and (on_state[0][forms.state.free], on_state[1][forms.state.free])
            one = TimeLimits(
                free, fem_bounds.control_bounds(forms, on_state), fem_bounds.sparsity_weights(forms)
            )
        found.append(one)
        if on_state:
            forms.load_parts([np.zeros(size) for size, _ in line.sizes], setting)
            fem_bounds.refuse_contradiction(
                forms, on_state, f" at the time {line.times[step + 1]:g}"
            )

    def on_controls(values: list[np.ndarray], over_time: Any) -> np.ndarray:
        parts = []
        for part, where in enumerate(forms.control_layout.slices, start=CONTROL):
            rows = np.array([row[where] for row in values])
            parts.append(over_time(rows, axis=0) if line.fixed[part] else rows.ravel())
        return np.concatenate(parts)

    state = controls = sparsity = None
    if one.state:
        lower, upper = (np.concatenate([f.state[i] for f in found if f.state]) for i in (0, 1))
        state = lower, upper
    if one.controls:
        lower = on_controls([f.controls[0] for f in found if f.controls], np.max)
        upper = on_controls([f.controls[1] for f in found if f.controls], np.min)
        with together(line.comm):
            if (lower > upper).any():
                raise InputError("No value of a fixed control is within the bounds of all steps.")
        controls = lower, upper
    if one.sparsity is not None:
        pairs = zip(line.weights[CONTROL:], line.sizes[CONTROL:], strict=True)
        spans = np.concatenate([np.repeat(weights, size) for weights, (size, _) in pairs])
        sparsity = spans * on_controls(
            [f.sparsity for f in found if f.sparsity is not None], np.mean
        )
    return TimeLimits(state, controls, sparsity)
