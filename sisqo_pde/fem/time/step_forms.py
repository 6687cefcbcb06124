"""The forms of one time step, with their derivatives by its unknowns and by the last step's.

With P parts in a stationary x, parts 0 to P - 1 are those of the step, the next P are those of
the step before, and part 2P is the control that is the initial state, if there is one.
"""

import numpy as np

from sisqo_pde.fem.controls import as_function
from sisqo_pde.fem.discretization import CONTROL, STATE, Discretization
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.fem.unknowns import Variable
from sisqo_pde.linalg.blocks import Layout
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.terminals import storage

type Values = tuple[list[np.ndarray], InputValues]  # of one step: its P parts, and its other inputs


class StepForms(Discretization):
    def __init__(self, problem: ControlProblem, slots: RandomInputs) -> None:
        assert problem.time
        self.time = problem.time
        super().__init__(problem, slots)
        self.final = self.integrals.pop() if problem._final else None

    def _variables(self) -> list[Variable]:
        variables, time, count = super()._variables(), self.time, len(self.layout.sizes)
        self.parts, sizes = count, self.layout.sizes * 2
        parts = {control.given: i for i, control in enumerate(self.controls, start=CONTROL)}
        lifts = {count + i: lift for i, lift in variables[STATE].lifts.items()}
        self.initial = parts.get(time.initial)
        if self.initial:
            lifts[2 * count] = self.controls[self.initial - CONTROL].unknown
            sizes.append(sizes[self.initial])
        earlier = [Variable(time.previous, lifts)]
        # Each function of the step before, with the user's own, and with the one that it follows.
        self._earlier = [(time.previous, time.previous, self.state.function)]
        for control, given in time.previous_control.items():
            function, now = as_function(given, self.mesh), variables[parts[control]]
            if function is not given:
                self._stand_ins[given] = function
            earlier.append(Variable(function, {count + i: m for i, m in now.lifts.items()}))
            self._earlier.append((function, given, now.function))
        self.assembler.variables = {*self.assembler.variables, *(v.function for v in earlier)}
        self.layout = Layout(self.comm, sizes)
        return variables[:count] + earlier + variables[count:]

    @property
    def operator_count(self) -> int:
        """How many different matrices A the steps have."""
        terms, time = self.jacobian[STATE], self.time
        used = set().union(*(term.inputs for term in terms)).intersection(time._changing)
        if any(term.varies for term in terms) or used - {time.dt}:
            return len(time.times) - 1
        return len(set(time._lengths)) if used else 1

    def load_step(self, now: Values, before: Values | None) -> None:
        if before:
            self.load_parts(*before)
            values = [source.x.array.copy() for *_, source in self._earlier]
        self.load_parts(*now)
        if not before:
            values = [np.ravel(storage(given)) for _, given, _ in self._earlier]
            if self.time.initial is not None:
                values[0] = self.time.initial.x.array
        for (function, *_), value in zip(self._earlier, values, strict=True):
            function.x.array[:] = value[: len(function.x.array)]
        self._update_copies()
