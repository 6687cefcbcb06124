"""The vectors of all time steps as a user and a file see them."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import CONTROL, STATE
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.time.step_inputs import StepInputs
from sisqo_pde.fem.time.timeline import Timeline
from sisqo_pde.statement.controls import empty_like
from sisqo_pde.statement.terminals import storage
from sisqo_pde.statement.time import Curves, Series


class TimeFields:
    """A series is stored as NAME.0, NAME.1, ... Scalars in time are an array with a row per step.

    `saved` has the values that the problem's own functions get back after the run.
    """

    def __init__(
        self, line: Timeline, saved: dict[Any, np.ndarray], root: InputValues, settings: StepInputs
    ) -> None:
        self._line, self._forms, self._saved = line, line.forms, saved
        self._root, self._settings = root, settings
        self._listed, count = line.forms.problem._listed, len(line.forms.controls)
        self._names = [f"control.{i}" for i in range(count)] if self._listed else ["control"]

    def _states(self, rows: list[np.ndarray], setting: InputValues) -> Series:
        line, forms, states = self._line, self._forms, []
        for step, own in enumerate(self._settings.under(setting)):
            now = line.of_step(rows, step), own
            forms.load_step(now, [])
            for source in (*forms.time._previous[: step == 0], forms.state.function):
                states.append(empty_like(forms.state.function, "state"))
                states[-1].x.array[:] = source.x.array
        return Series(states, line.times)

    def _on_state(self, values: np.ndarray, name: str) -> Series:
        state, [rows] = self._forms.state, self._line.rows(values, [STATE])
        fields = (state.load(row, empty_like(state.function, name)) for row in rows)
        return Series(fields, self._line.times[1:])

    def _controls(self, rows: list[np.ndarray], name: str = "control") -> list[Any]:
        found: list[Any] = []
        for part, (control, own) in enumerate(
            zip(self._forms.controls, rows, strict=True), CONTROL
        ):
            others = control.function.x.array if name == "control" else 0.0
            fields = [control.field(row, others, name) for row in own]
            if self._line.fixed[part]:
                found += fields
            else:
                found.append(
                    np.array(fields).view(Curves)
                    if control.scalars
                    else Series(fields, self._line.times[1:])
                )
        return found

    def unpack(
        self, group: str, vector: PETSc.Vec, setting: InputValues | None = None
    ) -> dict[str, Any]:
        """Entries of the variables that are no unknowns have the problem's values."""
        if group == "constraints":
            return _flat({"adjoint": self._on_state(vector.array_r, "adjoint")})
        rows = self._line.rows(vector.array_r)
        controls = dict(zip(self._names, self._controls(rows[CONTROL:]), strict=True))
        return _flat({"state": self._states(rows, setting or self._root)} | controls)

    def pack(self, group: str, fields: dict[str, Any]) -> PETSc.Vec:
        line, free = self._line, self._forms.state.free

        def stacked(name: str, first: int, entries: np.ndarray) -> np.ndarray:
            series = (fields[f"{name}.{first + step}"] for step in range(line.steps))
            return np.concatenate([field.x.array[entries] for field in series])

        if group == "constraints":
            return line.state.vector(stacked("adjoint", 0, free))
        parts = [stacked("state", 1, free)]
        for part, (name, control) in enumerate(
            zip(self._names, self._forms.controls, strict=True), CONTROL
        ):
            if line.fixed[part] or control.scalars:
                rows = np.reshape(storage(fields[name]), (len(line.weights[part]), -1))
                parts.append(rows[:, control.unknown.free].ravel())
            else:
                parts.append(stacked(name, 0, control.unknown.free))
        return line.layout.join(*parts)

    def start(self) -> PETSc.Vec:
        """In every step, the initial state and the problem's own controls."""
        line, forms, time = self._line, self._forms, self._forms.time
        own = [(time._previous[0] if time.initial is None else time.initial, forms.state)]
        own += [(control.given, control.unknown) for control in forms.controls]
        rows = (np.ravel(self._saved[given])[unknown.free] for given, unknown in own)
        return line.layout.join(
            *(np.tile(r, len(w)) for r, w in zip(rows, line.weights, strict=True))
        )

    def control(self, values: np.ndarray, name: str = "control") -> object:
        controls = self._controls(self._line.rows(values, range(CONTROL, self._forms.parts)), name)
        return controls if self._listed else controls[0]

    def control_lumps(self) -> np.ndarray:
        return np.concatenate([self._line.lumps(i) for i in range(CONTROL, self._forms.parts)])

    def density(self, forces: PETSc.Vec) -> Series:
        """Of forces on the state's unknowns, per volume and time."""
        return self._on_state(forces.array_r / self._line.lumps(STATE), "state_multiplier")

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> dict[str, Any]:
        line, forms = self._line, self._forms
        rows, parts = line.rows(x.array_r), range(CONTROL, forms.parts)
        states, controls = self._states(rows, self._root), self._controls(rows[CONTROL:])
        self._saved[forms.state.function] = storage(states[-1])
        for part, control, field in zip(parts, forms.controls, controls, strict=True):
            if line.fixed[part]:
                self._saved[control.given] = storage(field)
        published = {"state": states, "control": controls if self._listed else controls[0]}
        if held is not None:
            density = held / self.control_lumps()
            published["bound_multiplier"] = self.control(density, "bound_multiplier")
        return published | {"adjoint": self._on_state(y.array_r, "adjoint")}


def _flat(fields: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        is_series = isinstance(value, Series)
        flat |= {f"{name}.{k}": v for k, v in enumerate(value)} if is_series else {name: value}
    return flat
