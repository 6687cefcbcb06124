"""The time steps of a problem."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from sisqo_pde.errors import InputError
from sisqo_pde.process.scratch import ScratchRows
from sisqo_pde.statement.controls import FilteredControl, empty_like
from sisqo_pde.statement.displacement import Displacement
from sisqo_pde.statement.integrals import is_scalar_form
from sisqo_pde.statement.sensors import Sensors
from sisqo_pde.statement.series import Data, checked_series
from sisqo_pde.statement.terminals import Slot, Terminal, terminals
from sisqo_pde.statement.values import numbers

_MOST_STEPS = 10**7


@dataclass(frozen=True, eq=False)
class Time:
    """Makes the residual one step of a time-dependent PDE.

    The objective becomes the sum over the steps of `dt` times its form, plus `final`. A control
    takes a value in each step, unless it is `fixed` or `initial`.

    Args:
        times: The start, and the end of each step.
        previous: A Function in the state's space. It holds the initial state, and in the forms it
            stands for the state of the step before. For a scheme that looks further back, a list:
            in step k, `previous[j]` is the state of step k - 1 - j, and it holds its value in the
            first step.
        t: A Constant that is set to the end of each step.
        dt: A Constant that is set to the length of each step.
        final: A scalar form that adds to the objective once, in the last step.
        data: The values in time of Constants, Functions and Sensors. Each is a series with an
            entry for each step or for each of `times`, a UFL expression of `t`, or a callable:
            f(t) for a Constant, and f(x, t) for a Function. Sensors also take a table from
            `read_sensors(time=...)`, or a dictionary from some of the times to readings.
        fixed: The controls that have one value for all steps. A Shape and a Density always have.
        initial: A control that is the initial state, in place of the values of `previous[0]`.
        previous_control: For a control, a Function or Constant like it that stands for its value
            in the step before. It holds the value before the first step.

    Raises:
        InputError: The times do not increase, a series has the wrong length, or an argument is of
            the wrong kind.
    """

    times: Any  # given as anything like an array, and kept as one
    _: KW_ONLY
    previous: Any  # a Function, or a list of them
    t: fem.Constant | None = None
    dt: fem.Constant | None = None
    final: ufl.Form | None = None
    data: Mapping[Slot, Data] = field(default_factory=dict)
    fixed: Sequence[Terminal] = ()
    initial: fem.Function | None = None
    previous_control: Mapping[Terminal, Terminal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", _checked_times(self.times))
        listed = isinstance(self.fixed, list | tuple)
        object.__setattr__(self, "fixed", list(self.fixed) if listed else [self.fixed])
        if isinstance(self.previous, list | tuple):
            object.__setattr__(self, "previous", list(self.previous))
        for given in self.previous_states or [self.previous]:
            if not isinstance(given, fem.Function):
                raise InputError(
                    f"previous must be a dolfinx Function, not a {type(given).__name__}. For "
                    "several steps back, give a list of Functions."
                )
        for name in ("t", "dt"):
            given = getattr(self, name)
            if given is not None and not (isinstance(given, fem.Constant) and not given.ufl_shape):
                raise InputError(
                    f"{name} must be a scalar fem.Constant, which is set in each step, not a "
                    f"{type(given).__name__}."
                )
        if self.final is not None and not is_scalar_form(self.final):
            raise InputError("final must be a UFL integral, with no test or trial function.")
        for name in ("data", "previous_control"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"The {name} of Time must be a dictionary.")
            object.__setattr__(self, name, dict(getattr(self, name)))
        for slot in self.data:
            if not isinstance(slot, fem.Constant | fem.Function | Sensors):
                raise InputError(
                    f"A key of data must be a Constant, a Function or Sensors, not {slot!r:.60}."
                )
        data = {slot: checked_series(slot, v, self.times) for slot, v in self.data.items()}
        object.__setattr__(self, "data", data)

    @property
    def step_lengths(self) -> np.ndarray:
        """The steps' lengths. Those that differ only by rounding are made equal."""
        lengths = np.diff(self.times)
        # A few units in the last place of the times, but never a visible share of a step.
        rounding = min(8 * np.spacing(abs(self.times).max()), 1e-6 * lengths.min())
        least = -np.inf
        for step in np.argsort(lengths):
            least = least if lengths[step] - least <= rounding else lengths[step]
            lengths[step] = least
        return lengths

    @property
    def previous_states(self) -> list[fem.Function]:
        """The Functions that stand for earlier states, the latest first."""
        return self.previous if isinstance(self.previous, list) else [self.previous]

    @property
    def earlier_values(self) -> list[Terminal]:
        """The Functions and Constants that stand for values of earlier steps."""
        return [*self.previous_states, *self.previous_control.values()]

    @property
    def changing_values(self) -> list[Terminal]:
        """The Constants and Functions that take a known value in each step."""
        clock = [constant for constant in (self.t, self.dt) if constant is not None]
        return clock + [terminal for slot in self.data for terminal in terminals(slot)]

    def is_fixed(self, control: Terminal) -> bool:
        named = any(control is other for other in (self.initial, *self.fixed))
        return named or isinstance(control, Displacement | FilteredControl)


class Series(list[fem.Function]):
    """Functions, one for each of `times`."""

    def __init__(self, fields: Iterable[fem.Function], times: np.ndarray) -> None:
        super().__init__(fields)
        self.times = times


class StoredSeries(Series):
    """One in a file. Each access reads a new Function like `like`, on this rank alone."""

    def __init__(self, rows: ScratchRows, like: fem.Function, times: np.ndarray) -> None:
        self._rows, self._like, self.times = rows, like, times

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        field = empty_like(self._like, self._like.name)
        field.x.array[:] = self._rows[index]
        return field

    def __iter__(self) -> Iterator[fem.Function]:
        return (self[k] for k in range(len(self)))

    def __reversed__(self) -> Iterator[fem.Function]:
        return (self[k] for k in reversed(range(len(self))))

    def __add__(self, other: Any) -> Any:
        return [*self, *other]

    def __radd__(self, other: Any) -> Any:
        return [*other, *self]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return f"<{len(self)} Functions in a file>"

    def copy(self) -> list[fem.Function]:
        return list(self)


class Curves(np.ndarray):
    """Scalars in time: an array with a row for each step. Its type tells it from fixed ones."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array  # what is computed from it is plain


def _checked_times(given: ArrayLike) -> np.ndarray:
    if (
        isinstance(given, Sequence | np.ndarray)
        and (size := getattr(given, "size", 0) or len(given)) > _MOST_STEPS + 1
    ):
        raise InputError(f"A Time has at most {_MOST_STEPS:,} steps, not {size - 1:,}.")
    times = numbers(given, "times").copy()
    if times.ndim != 1 or len(times) < 2:
        raise InputError(
            "times must list the start and the end of each step, so at least two numbers: "
            "np.linspace(0, end, steps + 1)."
        )
    if not np.isfinite(times).all():
        raise InputError("times holds a NaN or an infinity.")
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        k = wrong[0] + 1
        raise InputError(
            f"times must increase, but times[{k}] = {times[k]:g} follows {times[k - 1]:g}."
        )
    times.flags.writeable = False
    return times
