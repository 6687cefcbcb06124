"""Write a result's fields in formats that ParaView opens."""

from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from sisqo_pde.errors import InputError
from sisqo_pde.io.views.xdmf_series import XdmfSeries
from sisqo_pde.process.parallel import on_root
from sisqo_pde.statement.time import Curves, Series
from sisqo_pde.statement.values import Conversion

FIELDS = ("state", "control", "adjoint", "bound_multiplier", "state_multiplier", "state_deviation")


def write_fields(folder: str | PathLike[str], result: Any) -> list[Path]:
    """Write each field of a result for ParaView. Collective.

    A field becomes NAME.xdmf, which is compact, if that format holds it exactly, and NAME.pvd
    otherwise. With time, each file holds a series, and scalars that change in time go into
    NAME_curves.csv. Other scalars and the vectors of a program are not fields and are left out.

    Args:
        folder: Where to write them.
        result: What `solve` returned.

    Returns:
        The files to open.

    Raises:
        InputError: A file cannot be written.
    """
    folder, written = Path(folder), []
    for field in FIELDS:
        written += write_field(folder, field, getattr(result, field, None))
    if isinstance(result.state, Series):
        for name, values in curves(result):
            written.append(folder / f"{name}_curves.csv")
            write = partial(_write_curves, written[-1], result.state.times[1:], values)
            on_root(result.state[0].function_space.mesh.comm, write)
    return written


def write_field(folder: Path, name: str, field: Any) -> list[Path]:
    """One that is as a Result holds them."""
    found = [pair for pair in entries(name, field) if isinstance(pair[1], Series | fem.Function)]
    return [path for pair in found for path in _write(folder, *pair)]


def entries(name: str, value: Any) -> list[tuple[str, Any]]:
    """The value itself, or NAME_0, NAME_1, ... for the entries of a list of controls."""
    if isinstance(value, list | tuple) and not isinstance(value, Series):
        return [(f"{name}_{k}", entry) for k, entry in enumerate(value)]
    return [(name, value)]


def curves(result: Any) -> list[tuple[str, np.ndarray]]:
    """The scalar controls that change in time, with a row for each step."""
    found = entries("control", result.control)
    return [(name, np.reshape(v, (len(v), -1))) for name, v in found if isinstance(v, Curves)]


def _write_curves(path: Path, times: np.ndarray, values: np.ndarray) -> None:
    _clear(path)
    header = ",".join(["time", *(f"component_{i}" for i in range(values.shape[1]))])
    np.savetxt(path, np.c_[times, values], "%.17g", ",", header=header, comments="")


def parts(name: str, value: Any) -> list[tuple[str, fem.Function]]:
    """The field itself, or NAME_0, NAME_1, ... for the fields of a mixed space."""
    if not isinstance(value, fem.Function):
        return []
    element = value.function_space.ufl_element()
    if element.is_quadrature:
        return [(name, cell_means(value))]
    if not element.is_mixed:
        return [(name, value)]
    subfields = (value.sub(k).collapse() for k in range(element.num_sub_elements))
    return [part for k, sub in enumerate(subfields) for part in parts(f"{name}_{k}", sub)]


def cell_means(function: fem.Function) -> fem.Function:
    """A field in a quadrature element has no values between its points."""
    space = function.function_space
    weights = space.ufl_element().custom_quadrature()[1]
    means = fem.Function(fem.functionspace(space.mesh, ("DG", 0, tuple(space.value_shape))))
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    rows = means.x.array.reshape(-1, space.dofmap.bs)
    rows[means.function_space.dofmap.list[:, 0]] = weights @ values / weights.sum()
    means.name = function.name
    return means


def _as_lagrange(function: fem.Function, name: str) -> fem.Function:
    """A named copy in a space that ParaView knows; the caller's function keeps its name."""
    space = function.function_space
    element, shape = space.ufl_element(), tuple(space.value_shape)
    continuous = element.element_family == basix.ElementFamily.P and not element.discontinuous
    family = "Lagrange" if continuous else "DG", element.embedded_superdegree
    plain = basix.ufl.element(family[0], element.cell_type, family[1], shape=shape or None)
    same = plain == element and not element.is_symmetric
    copy = fem.Function(space if same else fem.functionspace(space.mesh, plain), name=name)
    copy.x.array[:] = Conversion(copy)(function, name)
    copy.x.scatter_forward()
    if shape != (2, 2):
        return copy
    # ParaView's tensors are 3 x 3, and the writers would put the zeros after the four entries.
    padded = fem.Function(fem.functionspace(space.mesh, (*family, (3, 3))), name=name)
    rows, columns = padded.function_space.dofmap.list, copy.function_space.dofmap.list
    padded.x.array.reshape(-1, 3, 3)[rows, :2, :2] = copy.x.array.reshape(-1, 2, 2)[columns]
    return padded


def _write(folder: Path, name: str, value: Any) -> list[Path]:
    """A file for each part of a Function, or of a series of them."""
    frames = zip(value.times, value, strict=True) if isinstance(value, Series) else [(0.0, value)]
    files: dict[str, tuple[Path, Any]] = {}
    with ExitStack() as stack:
        for time, field in frames:
            for label, part in parts(name, field):
                function = _as_lagrange(part, label)
                if label not in files:
                    files[label] = _open(folder, function, stack)
                files[label][1].write_function(function, float(time))
    return [path for path, _ in files.values()]


def _open(folder: Path, function: fem.Function, stack: ExitStack) -> tuple[Path, Any]:
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    on_nodes = element.degree == mesh.ufl_domain().ufl_coordinate_element().degree <= 2
    compact = element.degree == 0 or (on_nodes and not element.discontinuous)
    path = folder / f"{function.name}.{'xdmf' if compact else 'pvd'}"
    on_root(mesh.comm, lambda: _clear(path))
    file = XdmfSeries(mesh, path) if compact else VTKFile(mesh.comm, path, "w")
    stack.callback(file.close)
    return path, file


def _clear(path: Path) -> None:
    """Fail here, in step, if the file cannot be written: the writers would hang or stay silent."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"")
        if path.suffix == ".xdmf":
            # ParaView may hold a lock on the data of an earlier run.
            path.with_suffix(".h5").unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from None
