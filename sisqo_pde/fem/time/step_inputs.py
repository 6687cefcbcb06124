"""The values of t, dt and the data in each time step."""

import weakref

import numpy as np

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.series import SeriesReader
from sisqo_pde.statement.terminals import Terminal, reads, storage, terminals


class StepInputs:
    """Reads the data of all steps once. Under any setting, steps of one length share a parent."""

    def __init__(self, problem: ControlProblem) -> None:
        time, comm = problem.time, problem.comm
        assert time
        self._dt, self._lengths = time.dt, time._lengths.tolist()
        equations = [*problem._forms, *problem._scalar_forms, *problem.bcs]
        readers = {
            slot: SeriesReader(slot, v, time.times, comm, reads(equations, terminals(slot), comm))
            for slot, v in time.data.items()
        }
        self._values: list[dict[Terminal, np.ndarray | float]] = []
        for k, length in enumerate(self._lengths, start=1):
            values = {} if time.t is None else {time.t: time.times[k]}
            InputValues(values | self._of_length(length)).write()
            for slot, read in readers.items():
                for terminal, value in zip(terminals(slot), read(k), strict=True):
                    values[terminal] = storage(terminal)[...] = value
            self._values.append(values)

    def _of_length(self, length: float) -> dict[Terminal, np.ndarray | float]:
        return {} if self._dt is None else {self._dt: length}

    def under(self, setting: InputValues) -> list[InputValues]:
        """The values of each step, on top of `setting`. They live as long as it does."""
        if self not in setting.kept:
            parent = weakref.proxy(setting)  # a circle would keep the factors of a spent sample
            shared = {dt: InputValues(self._of_length(dt), parent) for dt in set(self._lengths)}
            pairs = zip(self._values, self._lengths, strict=True)
            setting.kept[self] = [InputValues(values, shared[dt]) for values, dt in pairs]
        return setting.kept[self]
