"""Bring a result, or a control as a user gives it, into the unknowns of a problem."""

from dataclasses import replace
from os import PathLike
from typing import Any, cast

import numpy as np
from dolfinx import fem

from sisqo_pde.driver.result import Result, leaves
from sisqo_pde.driver.run import Run
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.archive import KeyCache
from sisqo_pde.io.storage.exchange import look_up
from sisqo_pde.io.storage.results import load_result
from sisqo_pde.models.interface import PdeFields, RunModel
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.controls import empty_like
from sisqo_pde.statement.terminals import storage
from sisqo_pde.statement.time import Series
from sisqo_pde.statement.values import Conversion, numbers

type Origin = Result | str | PathLike[str]


def adopt(problem: Any, origin: Origin) -> Result:
    """Write the result's state and control into the problem. Returns it in the problem's spaces."""
    if isinstance(origin, str | PathLike):
        origin = load_result(origin, problem)
    if not isinstance(origin, Result):
        raise InputError(f"start must be a Result or a folder, not a {type(origin).__name__}.")
    keys_of = KeyCache()
    if not hasattr(problem, "state"):
        return replace(
            origin, control=_moved(origin.control, np.asarray(problem.start), "control", keys_of)
        )
    if problem.time or isinstance(origin.state, Series):
        return _in_time(problem, origin, keys_of)
    likes = {"state": problem.state, "control": problem.control, "adjoint": problem.state}
    if origin.state_multiplier is not None:
        likes["state_multiplier"] = problem.state
    moved = {name: _moved(getattr(origin, name), likes[name], name, keys_of) for name in likes}
    for name in ("state", "control"):
        for (_, own), (_, new) in zip(
            leaves(name, likes[name]), leaves(name, moved[name]), strict=True
        ):
            storage(own)[...] = storage(new)
    return replace(origin, **moved)


def _in_time(problem: Any, origin: Result, keys_of: KeyCache) -> Result:
    """The problem cannot hold a series, so `begin_at` sets it."""
    time = problem.time
    if not (time and len(getattr(origin.state, "times", ())) == len(time.times)):
        raise InputError("The start has another number of time steps than the problem.")
    steps = len(time.times) - 1
    controls = [
        c
        if time._is_fixed(c)
        else [c] * steps
        if isinstance(c, fem.Function)
        else np.array([c.value] * steps)
        for c in problem._each("control")
    ]
    likes = {
        "state": [problem.state] * (steps + 1),
        "control": controls if problem._listed else controls[0],
        "adjoint": [problem.state] * steps,
    }
    if origin.state_multiplier is not None:
        likes["state_multiplier"] = likes["adjoint"]
    moved = {name: _moved(getattr(origin, name), likes[name], name, keys_of) for name in likes}
    return replace(origin, **moved)


def begin_at(run: Run, origin: Result) -> None:
    """Set what the problem cannot hold: the multipliers, and the variables of a program."""
    snapshot = run.snapshot()
    x, y = snapshot.variables["x"].copy(), snapshot.constraints["y"].copy()
    if origin.state is None:
        x.array[:] = origin.control
        y.array[:] = origin.adjoint if np.size(origin.adjoint) == y.size else 0
    elif run.options.metric != "euclidean":  # which has multipliers of another scale
        y = run.model.fields.pack("constraints", dict(leaves("adjoint", origin.adjoint)))
    if isinstance(origin.state, list):
        fields = leaves("state", origin.state) + leaves("control", origin.control)
        x = run.model.controls.clip(run.model.fields.pack("variables", dict(fields)))
    variables, constraints = snapshot.variables | {"x": x}, snapshot.constraints | {"y": y}
    run.restore(snapshot._replace(variables=variables, constraints=constraints))
    if (bounds := run.model.controls.state) and origin.state_multiplier is not None and y.size:
        layout = cast(PdeFields, run.model.fields)
        densities = origin.state_multiplier, layout.density(0 * y + 1)
        given, unit = (layout.pack("constraints", dict(leaves("adjoint", d))) for d in densities)
        forces = (given / unit).array_r
        bounded = np.isfinite(np.where(forces > 0, bounds.upper, bounds.lower))
        bounds.multipliers = forces * bounded


def variables_of(model: RunModel, control: Any) -> np.ndarray:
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
        if isinstance(value, fem.Function) and value.ufl_element() == field.ufl_element():
            value = _moved(value, field, "control", keys)  # it may be on a copy of the mesh
        with together(model.comm):
            field.x.array[:] = Conversion(field)(value, "The control")
    return model.fields.pack("variables", fields).array_r[model.controls.entries].copy()


def _moved(field: Any, like: Any, name: str, keys_of: KeyCache) -> Any:
    """The field in the space of `like`, which may belong to another copy of the mesh."""
    if isinstance(field, list) and isinstance(like, list | tuple) and len(field) == len(like):
        return [_moved(*pair, name, keys_of) for pair in zip(field, like, strict=True)]
    new = None if isinstance(field, list) or isinstance(like, list | tuple) else empty_like(like)
    if isinstance(field, fem.Function) and isinstance(new, fem.Function):
        source, target = keys_of(field), keys_of(new)
        if source.description == target.description:
            values = look_up(target.comm, target.keys, source.keys, source.values(field))
            if values is not None:
                target.assign(new, values)
                return new
    elif isinstance(field, np.ndarray) and isinstance(new, np.ndarray) and field.shape == new.shape:
        return field
    raise InputError(f"The start's {name} has another mesh, element or size than the problem's.")
