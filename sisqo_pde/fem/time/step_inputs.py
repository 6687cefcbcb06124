"""The values of t, dt and the data in each time step."""

import math
import weakref
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.process.parallel import together
from sisqo_pde.process.scratch import Rows, ScratchRows
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.series import SeriesReader
from sisqo_pde.statement.terminals import Terminal, reads, storage, terminals


class StepInputs:
    """Reads the data of all steps once. Steps whose Constants agree share what depends on those.

    They do so for up to `most_kinds` different values. `on_disk` keeps the fields in files.
    """

    def __init__(
        self, problem: ControlProblem, most_kinds: float = math.inf, on_disk: bool = False
    ) -> None:
        time, comm = problem.time, problem.comm
        assert time
        self._steps, self._most_kinds = len(time.times) - 1, most_kinds
        self.on_disk, self._comm = on_disk, comm
        self._kinds: dict[tuple[int, ...], np.ndarray | None] = {}
        equations = [*problem.plain_forms, *problem.scalar_forms, *problem.bcs]
        readers = {
            slot: SeriesReader(slot, v, time.times, comm, reads(equations, terminals(slot), comm))
            for slot, v in time.data.items()
        }
        clock = {
            c: v
            for c, v in ((time.t, time.times[1:]), (time.dt, time.step_lengths))
            if c is not None
        }
        self._values: dict[Terminal, Rows] = dict(clock)
        with together(comm):
            for terminal in (terminal for slot in readers for terminal in terminals(slot)):
                shape = self._steps, *storage(terminal).shape
                filed = on_disk and isinstance(terminal, fem.Function)
                self._values[terminal] = ScratchRows(*shape) if filed else np.empty(shape)
        for k in range(self._steps if readers else 0):
            InputValues({constant: values[k] for constant, values in clock.items()}).write()
            for slot, read in readers.items():
                for terminal, value in zip(terminals(slot), read(k + 1), strict=True):
                    storage(terminal)[...] = value
                    self._values[terminal][k] = storage(terminal)

    def move_to_disk(self) -> None:
        """Collective."""
        self.on_disk = True
        with together(self._comm):
            for terminal, rows in self._values.items():
                if isinstance(terminal, fem.Function) and isinstance(rows, np.ndarray):
                    self._values[terminal] = filed = ScratchRows(*rows.shape)
                    for k, row in enumerate(rows):
                        filed[k] = row

    @property
    def terminals(self) -> Collection[Terminal]:
        return self._values.keys()

    def kinds(self, inputs: Collection[Terminal]) -> np.ndarray | None:
        """A number for each step, the same for equal inputs. None if the steps share nothing."""
        own = [terminal for terminal in self._values if terminal in inputs]
        if (key := tuple(map(id, own))) not in self._kinds:
            self._kinds[key] = None
            if all(isinstance(terminal, fem.Constant) for terminal in own):
                columns = [np.reshape(self._values[c], (self._steps, -1)) for c in own]  # type: ignore[arg-type]
                table = np.column_stack([np.zeros(self._steps), *columns])
                values, kinds = np.unique(table, axis=0, return_inverse=True)
                self._kinds[key] = kinds.ravel() if len(values) <= self._most_kinds else None
        return self._kinds[key]

    def shares(self, terms: Iterable[Terminal]) -> bool:
        """Whether steps share the matrices of these terms."""
        return self.kinds(set().union(*(term.inputs for term in terms))) is not None

    def share_up_to(self, most_kinds: float) -> None:
        self._most_kinds = most_kinds
        self._kinds = {key: kinds for key, kinds in self._kinds.items() if kinds is not None}

    def most_shared(self) -> int:
        """The most matrices that the steps share of any form so far."""
        return max((int(k.max()) + 1 for k in self._kinds.values() if k is not None), default=1)

    def count(self, inputs: Collection[Terminal]) -> int:
        """How many matrices the steps have of a form with these inputs."""
        kinds = self.kinds(inputs)
        return self._steps if kinds is None else int(kinds.max()) + 1

    def at(self, step: int, setting: InputValues) -> InputValues:
        """The values of one step, on top of `setting`, which must outlive them."""
        values = {terminal: rows[step] for terminal, rows in self._values.items()}
        return _StepValues(values, setting, self, step)

    def under(self, setting: InputValues) -> list[InputValues]:
        """Those of all steps. They live as long as `setting` does."""
        if self not in setting.kept:
            setting.kept[self] = [self.at(step, setting) for step in range(self._steps)]
        return setting.kept[self]


class _StepValues(InputValues):
    parent: Any

    def __init__(
        self,
        values: dict[Terminal, np.ndarray | float],
        parent: InputValues,
        inputs: StepInputs,
        step: int,
    ) -> None:
        # A circle would keep the factors of a spent sample.
        super().__init__(values, weakref.proxy(parent))
        self._inputs, self._step = inputs, step

    def owner(self, inputs: Collection[Terminal]) -> InputValues:
        if not (own := tuple(id(terminal) for terminal in self.values if terminal in inputs)):
            return self.parent.owner(inputs)
        if (kinds := self._inputs.kinds(inputs)) is None:
            return self
        return self.parent.owner(inputs).kept.setdefault((own, kinds[self._step]), InputValues({}))
