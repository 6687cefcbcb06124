"""Write a result's fields in formats that ParaView opens."""

import os
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from sisqo_pde.driver.result import Result, each_leaf
from sisqo_pde.errors import InputError
from sisqo_pde.io.field_parts import entries, parts
from sisqo_pde.io.meshes.write import write_gmsh
from sisqo_pde.io.storage.atomic import require_room, writing
from sisqo_pde.io.storage.shared_drafts import aside
from sisqo_pde.io.views.designs import has_boundary, has_material, write_design
from sisqo_pde.io.views.xdmf_series import XdmfSeries
from sisqo_pde.process.parallel import on_root
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.time import Curves, Series
from sisqo_pde.statement.values import Conversion

FIELDS = ("state", "control", "adjoint", "bound_multiplier", "state_multiplier", "state_deviation")
# Upper bounds for the bytes that HDF5 and XML add to a file, and to each time step.
_FILE_OVERHEAD = 2**15
_STEP_OVERHEAD = 2**12


def write_fields(folder: str | PathLike[str], result: Result) -> list[Path]:
    """Write each field of a result for ParaView. Collective.

    A field becomes NAME.xdmf, which is compact, if that format holds it exactly, and NAME.pvd
    otherwise. With time, each file holds a series, and scalars that change in time go into
    NAME_curves.csv. Other scalars and the vectors of a program are not fields and are left out.
    With a Shape, the fields lie on the moved mesh, and mesh.msh has that mesh with its tags.
    With a Density, design.dxf has its outline, or design.stl its surface, as in `write_design`.

    Args:
        folder: Where to write them.
        result: What `solve` returned.

    Returns:
        The files to open.

    Raises:
        InputError: A file cannot be written. The folder is then as it was.
    """
    comm = _communicator(result.state)
    if comm is None:
        return []
    with aside(Path(folder), "fields", comm) as draft, ExitStack() as stack:
        written = []
        if (displacement := getattr(result, "displacement", None)) is not None:
            written.append(draft / "mesh.msh")
            write_gmsh(written[0], displacement.moved_mesh())
            stack.enter_context(displacement.applied())
        for field in FIELDS:
            written += _write_entries(draft, field, getattr(result, field, None))
        for name, control in entries("control", getattr(result, "control", None)):
            if isinstance(control, Density) and has_boundary(control) and has_material(control):
                ending = ".dxf" if control.function_space.mesh.topology.dim == 2 else ".stl"
                written.append(draft / (name.replace("control", "design") + ending))
                write_design(written[-1], control)
        for name, values in curves(result) if isinstance(result.state, Series) else ():
            written.append(draft / f"{name}_curves.csv")
            on_root(comm, partial(_write_curves, written[-1], result.state.times[1:], values))
    return [Path(folder, path.name) for path in written]


def write_field(folder: Path, name: str, field: object) -> list[Path]:
    """One that is as a Result holds them."""
    comm = _communicator(field)
    if comm is None:
        return []
    with aside(folder, name, comm) as draft:
        written = _write_entries(draft, name, field)
    return [folder / path.name for path in written]


def _communicator(field: object) -> MPI.Comm | None:
    """That of its mesh, or None if it has only scalars."""
    functions = (leaf for _, leaf in each_leaf("", field) if isinstance(leaf, fem.Function))
    return next((function.function_space.mesh.comm for function in functions), None)


def _write_entries(folder: Path, name: str, field: object) -> list[Path]:
    found = [pair for pair in entries(name, field) if isinstance(pair[1], Series | fem.Function)]
    return [path for pair in found for path in _write(folder, *pair)]


def curves(result: Result) -> list[tuple[str, np.ndarray]]:
    """The scalar controls that change in time, with a row for each step."""
    found = entries("control", result.control)
    return [(name, np.reshape(v, (len(v), -1))) for name, v in found if isinstance(v, Curves)]


def _write_curves(path: Path, times: np.ndarray, values: np.ndarray) -> None:
    header = ",".join(["time", *(f"component_{i}" for i in range(values.shape[1]))])
    with writing(path):
        np.savetxt(path, np.c_[times, values], "%.17g", ",", header=header, comments="")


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


def _write(folder: Path, name: str, value: object) -> list[Path]:
    """A file for each part of a Function, or of a series of them."""
    frames = zip(value.times, value, strict=True) if isinstance(value, Series) else [(0.0, value)]
    steps = len(value) if isinstance(value, Series) else 1
    files: dict[str, tuple[Path, Any]] = {}
    size = 0
    with ExitStack() as stack:
        for time, field in frames:
            for label, part in parts(name, field):
                function = _as_lagrange(part, label)
                comm = function.function_space.mesh.comm
                if label not in files:
                    # HDF5 aborts the process if the disk fills, so the room is tried first.
                    size += _xdmf_size(function, steps)
                    on_root(comm, partial(require_room, _path(folder, function), size))
                    files[label] = _open(folder, function, stack)
                files[label][1].write_function(function, float(time))
    comm.barrier()
    for label in files:
        on_root(comm, partial(_require_whole, folder, label))
    return [path for path, _ in files.values()]


def _path(folder: Path, function: fem.Function) -> Path:
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    on_nodes = element.degree == mesh.ufl_domain().ufl_coordinate_element().degree <= 2
    compact = element.degree == 0 or (on_nodes and not element.discontinuous)
    return folder / f"{function.name}.{'xdmf' if compact else 'pvd'}"


def _open(folder: Path, function: fem.Function, stack: ExitStack) -> tuple[Path, Any]:
    mesh = function.function_space.mesh
    path = _path(folder, function)
    file = XdmfSeries(mesh, path) if path.suffix == ".xdmf" else VTKFile(mesh.comm, path, "w")
    stack.callback(file.close)
    return path, file


def _xdmf_size(function: fem.Function, steps: int) -> int:
    """An upper bound on the bytes of the mesh and the values. Vectors get three components."""
    space = function.function_space
    geometry, topology = space.mesh.geometry, space.mesh.topology
    mesh_numbers = topology.index_map(topology.dim).size_global * geometry.dofmaps[0].shape[1]
    mesh_numbers += 3 * geometry.index_map().size_global
    components = max(space.dofmap.index_map_bs, 3 ** len(space.value_shape))
    step = 8 * components * space.dofmap.index_map.size_global + _STEP_OVERHEAD
    return _FILE_OVERHEAD + 8 * mesh_numbers + steps * step


def _require_whole(folder: Path, name: str) -> None:
    """DOLFINx does not report that it failed to write an XML file."""
    for path in folder.glob(f"{name}*"):
        if path.suffix in (".xdmf", ".pvd", ".pvtu", ".vtu"):
            with writing(path), path.open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 32))
                if not file.read().rstrip().endswith((b"</Xdmf>", b"</VTKFile>")):
                    raise InputError(f"Cannot write {path}: it was cut short. Is the disk full?")
