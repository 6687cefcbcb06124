"""Bring a result, or a control as a user gives it, into the unknowns of a problem."""

from collections.abc import Callable
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem

from sisqo_pde.driver.result import Result, leaves
from sisqo_pde.driver.run import Run
from sisqo_pde.errors import InputError
from sisqo_pde.io.field_parts import cell_means, entries
from sisqo_pde.io.storage.archive import KeyCache
from sisqo_pde.io.storage.exchange import look_up
from sisqo_pde.io.storage.foreign_results import load_as_saved
from sisqo_pde.models.interface import PdeFields, RunModel
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.controls import empty_like
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.program import NonlinearProgram
from sisqo_pde.statement.terminals import Field, storage
from sisqo_pde.statement.time import Curves, Series
from sisqo_pde.statement.transfer import Transfers
from sisqo_pde.statement.values import Conversion, numbers

_SAME_TIME = 1e-9  # of a step

type Origin = Result | str | PathLike[str]


class Start(dict[str, Field]):
    """A result in a problem's spaces and at its times, by the names that `pack` asks for.

    The steps of a series are made when they are asked for, since all may not fit in memory.
    """

    def __init__(self, problem: ControlProblem | NonlinearProgram, result: Result) -> None:
        self.result, self._keys, self._transfers = result, KeyCache(), Transfers()
        self._series: dict[str, tuple[Callable[[int], Field], np.ndarray, np.ndarray]] = {}
        if isinstance(problem, NonlinearProgram):
            self._add("control", result.control, np.asarray(problem.start))
            return
        time, controls = problem.time, leaves("control", problem.control)
        if result.state is None or bool(time) != isinstance(result.state, Series):
            kind = "a PDE with time steps" if time else "a steady PDE"
            raise InputError(f"The problem has {kind}, and the start is not the result of one.")
        given = entries("control", result.control)
        if len(given) != len(controls):
            raise InputError(
                f"The start has {len(given)} control(s), and the problem {len(controls)}."
            )
        for (name, like), (_, field) in zip(controls, given, strict=True):
            self._add(name, field, like, time.times if time and not time.is_fixed(like) else None)
        for name in ("state", "adjoint", "state_multiplier"):
            if (field := getattr(result, name)) is not None:
                self._add(name, field, problem.state, time.times if time else None)

    def _add(self, name: str, field: Field, like: Field, times: np.ndarray | None = None) -> None:
        if isinstance(field, Series | Curves) != (times is not None):
            raise InputError(
                f"The {name} is fixed in time in only one of the start and the problem."
            )
        if times is None:
            self[name] = self._moved(field, like, name)
            return
        old = self.result.state.times
        if name != "state":  # the others belong to the steps, and not to their ends
            old, times = ((t[1:] + t[:-1]) / 2 for t in (old, times))
        if isinstance(field, Curves):
            rows = [self._moved(np.asarray(row), like, name) for row in field]
            self[name] = np.array([_between(rows.__getitem__, old, t) for t in times])
            return
        step = lru_cache(2)(lambda k: self._moved(field[k], like, name))
        step(0)  # so that a misfit is refused before the problem is set up
        self._series[name] = step, old, times

    def __missing__(self, key: str) -> Field:
        name, _, number = key.rpartition(".")
        step, old, times = self._series[name]
        return _between(step, old, times[int(number)])

    def _moved(self, field: Field, like: Field, name: str) -> Field:
        if (same := _on_same_mesh(field, like, self._keys)) is not None:
            return same
        if not (isinstance(field, fem.Function) and isinstance(like, fem.Function)):
            theirs, ours = (
                "a Function" if isinstance(f, fem.Function) else f"{np.size(storage(f))} number(s)"
                for f in (field, like)
            )
            raise InputError(f"The start's {name} is {theirs}, and the problem's {ours}.")
        if field.ufl_element().is_quadrature:
            field = cell_means(field)
        return self._transfers.moved(field, like, f"The start's {name}")

    def stands_for(self, name: str) -> "_Renamed":
        """For packing another field that is shaped like the adjoint."""
        return _Renamed(self, name)


class _Renamed(dict[str, Field]):
    def __init__(self, start: Start, name: str) -> None:
        self._start, self._name = start, name

    def __missing__(self, key: str) -> Field:
        return self._start[key.replace("adjoint", self._name)]


def _between(step: Callable[[int], Field], times: np.ndarray, time: float) -> Field:
    """Linear in time, and constant beyond the ends."""
    place = float(np.interp(time, times, np.arange(len(times))))
    if abs(place - round(place)) < _SAME_TIME:
        return step(round(place))
    before, after, share = step(int(place)), step(int(place) + 1), place % 1
    blend = empty_like(before)
    storage(blend)[...] = (1 - share) * storage(before) + share * storage(after)
    return blend


def adopt(problem: ControlProblem | NonlinearProgram, origin: Origin) -> Start:
    """Write the result into a steady problem, and into any Density. `begin_at` sets the rest."""
    if isinstance(origin, str | PathLike):
        origin = load_as_saved(Path(origin), problem)
    if not isinstance(origin, Result):
        raise InputError(f"start must be a Result or a folder, not a {type(origin).__name__}.")
    start = Start(problem, origin)
    if isinstance(problem, ControlProblem):
        for name, own in [("state", problem.state), *leaves("control", problem.control)]:
            if not problem.time or isinstance(own, Density):
                storage(own)[...] = storage(start[name])
    return start


def begin_at(run: Run, start: Start) -> None:
    """Set what the problem cannot hold: the multipliers, a series, the variables of a program."""
    snapshot, origin = run.snapshot(), start.result
    x, y = snapshot.variables["x"].copy(), snapshot.constraints["y"].copy()
    if origin.state is None:
        x.array[:] = start["control"]
        y.array[:] = origin.adjoint if np.size(origin.adjoint) == y.size else 0
    elif run.options.metric != "euclidean":  # which has multipliers of another scale
        y = run.model.fields.pack("constraints", start)
    if isinstance(origin.state, list):
        x = run.model.controls.clip(run.model.fields.pack("variables", start))
    variables, constraints = snapshot.variables | {"x": x}, snapshot.constraints | {"y": y}
    run.restore(snapshot._replace(variables=variables, constraints=constraints))
    bounds, layout = run.model.controls.state, run.model.fields
    if bounds and origin.state_multiplier is not None and y.size and isinstance(layout, PdeFields):
        given = layout.pack("constraints", start.stands_for("state_multiplier"))
        unit = layout.pack("constraints", dict(leaves("adjoint", layout.density(0 * y + 1))))
        forces = (given / unit).array_r
        bounded = np.isfinite(np.where(forces > 0, bounds.upper, bounds.lower))
        bounds.multipliers = forces * bounded


def variables_of(model: RunModel, control: object) -> np.ndarray:
    """This rank's unknowns of a control as a user gives it, or of a Result's."""
    control = control.control if isinstance(control, Result) else control
    fields, keys = model.fields.unpack("variables", model.start), KeyCache()
    own = {name: field for name, field in fields.items() if name.startswith("control")}
    given = [value for _, value in leaves("control", control)]
    if not isinstance(control, list | tuple) or len(own) == 1 < len(given):
        given = [control] * len(own)  # the same in each step, or a list of a Constant's numbers
    if len(given) != len(own):
        raise InputError(f"The control must be a list of {len(own)} values, not of {len(given)}.")
    for field, value in zip(own.values(), given, strict=True):
        if isinstance(field, np.ndarray):
            values = numbers(storage(value), "The control")
            if values.shape not in ((), field.shape, field.shape[1:]):
                raise InputError(f"The control needs the shape {field.shape}, not {values.shape}.")
            field[...] = values
            continue
        alike = isinstance(value, fem.Function) and value.ufl_element() == field.ufl_element()
        if alike and (value := _on_same_mesh(value, field, keys)) is None:
            raise InputError("The control has another mesh than the problem's.")
        with together(model.comm):
            field.x.array[:] = Conversion(field)(value, "The control")
    return model.fields.pack("variables", fields).array_r[model.controls.entries].copy()


def _on_same_mesh(field: Field, like: Field, keys_of: KeyCache) -> Field:
    """The field in the space of `like`, if that is its own or one on a copy of its mesh."""
    new = empty_like(like)
    if not (isinstance(field, fem.Function) and isinstance(new, fem.Function)):
        return (
            field
            if isinstance(field, np.ndarray)
            and isinstance(new, np.ndarray)
            and new.shape == field.shape
            else None
        )
    if len({f.function_space.dofmap.index_map.size_global for f in (field, new)}) > 1:
        return None
    source, target = keys_of(field), keys_of(new)
    if source.description != target.description:
        return None
    if (values := look_up(target.comm, target.keys, source.keys, source.values(field))) is None:
        return None
    target.assign(new, values)
    return new
