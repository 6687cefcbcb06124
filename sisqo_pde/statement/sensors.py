"""Observation at points.

Each sensor is a cell of length 1 in a small mesh of its own, so a sum over sensors is a UFL
integral, and any smooth loss is differentiated like every other form.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.spatial import KDTree
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from sisqo_pde.errors import InputError
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.points import Located, evaluation_matrix, locate

type Readings = Any  # like an array, or like a dictionary by name

_SAME_PLACE = 1e-6  # of the sensors' extent; positions may have passed through single precision


class Observed(fem.Function):
    """The values of `source` at the sensors."""

    sensors: "Sensors"
    source: fem.Function


class _Sum:
    """Integrates over the sensors that have a reading."""

    def __init__(self, present: fem.Function) -> None:
        self._present = present

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        domain = self._present.function_space.mesh
        return ufl.conditional(ufl.gt(self._present, 0.5), integrand, 0) * ufl.dx(domain)


class Sensors:
    """Points in a mesh, and what was read there. Every rank gives all of them.

    `loss(sensors(w), sensors.reading) * sensors.dx` sums a loss over the sensors. A reading that
    is NaN is missing, and left out. As a random input, its values are rows of readings.

    Args:
        mesh: The mesh of the state.
        positions: A row of coordinates per sensor.
        readings: A number, or a row of numbers, per sensor, in order or by name. Zeros by default.
        names: What tables and messages call the sensors.
        shape: The shape of one reading, if `readings` does not show it.
        snap: A sensor within this distance of the mesh is read at the mesh's nearest point.

    Raises:
        InputError: A sensor lies outside the mesh, or the arguments do not fit together.
    """

    def __init__(
        self,
        mesh: mesh.Mesh,
        positions: ArrayLike,
        readings: Readings | None = None,
        names: Sequence[str] | None = None,
        shape: tuple[int, ...] | None = None,
        *,
        snap: float = 0.0,
    ) -> None:
        self.mesh, self.positions = mesh, _checked_positions(positions, mesh.geometry.dim)
        count = len(self.positions)
        self.names = [str(i) for i in range(count)] if names is None else list(names)
        if len(self.names) != count:
            raise InputError(f"There are {count} sensors, but {len(self.names)} names.")
        self._named = names is not None
        rows = [*readings.values()] if isinstance(readings, Mapping) else readings
        self._shape = shape or np.array(rows, dtype=object).shape[1:]
        if not (isinstance(snap, Real) and snap >= 0):
            raise InputError(f"snap must be a distance of 0 or more, not {snap!r}.")
        self._located: Located = locate(mesh, self.positions, float(snap))
        if len(outside := self._located.outside):
            listed = ", ".join(
                f"{self.names[i]} at {tuple(self.positions[i].tolist())}" for i in outside[:5]
            )
            raise InputError(
                f"{len(outside)} sensor(s) lie outside the mesh: {listed}. Check their units, or "
                f"give {'a larger ' if snap else ''}snap=DISTANCE to move them onto the mesh."
            )
        own_mesh = _mesh_of_cells(mesh.comm, len(self._located.owned))
        self.present: fem.Function = fem.Function(fem.functionspace(own_mesh, ("DG", 0)))
        order = np.argsort(self.present.function_space.dofmap.list[:, 0])
        self._located = self._located.reordered(order)
        self.reading: fem.Function = fem.Function(
            fem.functionspace(own_mesh, ("DG", 0, self._shape or None))
        )
        self.dx: _Sum = _Sum(self.present)
        values = np.zeros((count, *self._shape)) if readings is None else readings
        self.reading.x.array[:], self.present.x.array[:] = self._local(values)

    def __call__(self, state: Expr) -> Expr:
        """The state at the sensors, or a part of it such as `w[0]` or `ufl.split(w)[1]`."""
        if not isinstance(state, fem.Function):
            function = _only_function(state)
            return ufl.replace(state, {function: self(function)})
        if len(state.function_space.component()):
            raise InputError("To observe a part of the state, give ufl.split(w)[i], not w.sub(i).")
        if state.function_space.mesh.ufl_domain() != self.mesh.ufl_domain():
            raise InputError("The sensors lie in another mesh than the state.")
        space = fem.functionspace(
            self.present.function_space.mesh, ("DG", 0, state.ufl_shape or None)
        )
        observed = Observed(space)
        observed.sensors, observed.source = self, state
        return observed

    def _rows_in(self, names: Sequence[str], positions: np.ndarray) -> list[int]:
        """For each sensor, its index in a table: by its name if it has one, or else by place."""
        dim = min(self.positions.shape[1], positions.shape[1])
        reach = _SAME_PLACE * np.ptp(positions, axis=0).max()
        near = KDTree(positions[:, :dim]).query_ball_point(self.positions[:, :dim], reach)
        by_name = {name: row for row, name in enumerate(names)} if self._named else {}
        rows, unknown = [], []
        for i, (name, here) in enumerate(zip(self.names, near, strict=True)):
            row = by_name.get(str(name), here[0] if len(here) == 1 else i)
            if here and row not in here:
                raise InputError(
                    f"The sensor {name!r} is where the table has {[names[k] for k in here]}. "
                    "Give the Sensors the table's names, each with its own position."
                )
            rows.append(row)
            unknown += [] if here or str(name) in by_name else [name]
        if unknown:  # positions may have been converted to other units
            message = f"The table has no sensor with the name or the position of {unknown[0]!r}."
            if rows != list(range(len(names))):
                raise InputError(message)
            doubt(f"{message} Its readings are taken in order. Give the Sensors the table's names.")
        if unused := sorted(set(range(len(names))) - set(rows)):
            doubt(f"{len(unused)} of the table's sensors are unused, such as {names[unused[0]]!r}.")
        return rows

    def _local(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """This rank's entries of `reading` and `present`."""
        wanted = (len(self.positions), *self._shape)
        labels = set(readings.keys()) if hasattr(readings, "keys") else set()  # also from pandas
        if isinstance(readings, Mapping) or labels == set(self.names):
            if strange := labels - set(self.names):
                raise InputError(f"There is a reading for {strange.pop()!r}, but no such sensor.")
            gap = np.full(self._shape, np.nan)
            readings = [readings[name] if name in labels else gap for name in self.names]
        try:
            values = np.asarray(readings, dtype=float)
        except (TypeError, ValueError):
            raise InputError("Sensor readings must be numbers.") from None
        if values.shape != wanted:
            raise InputError(f"Sensor readings need the shape {wanted}, not {values.shape}.")
        if np.isinf(values).any():
            name = self.names[np.argwhere(np.isinf(values))[0, 0]]
            raise InputError(f"The reading of sensor {name} is infinite.")
        rows = values.reshape(len(values), -1)[self._located.owned]
        return np.nan_to_num(rows).ravel(), (~np.isnan(rows).any(axis=1)).astype(float)

    def _interpolation(self, space: fem.FunctionSpace) -> PETSc.Mat:
        """The matrix that takes a function's entries to its values at the sensors."""
        return evaluation_matrix(space, self._located)


def _only_function(expression: Expr) -> fem.Function:
    """The function whose values at a point determine the expression there."""
    is_expression = isinstance(expression, Expr)
    nodes = list(unique_post_traversal(expression)) if is_expression else []
    functions = [node for node in nodes if isinstance(node, ufl.classes.FormArgument)]
    spatial = ufl.classes.Derivative | ufl.classes.GeometricQuantity | ufl.classes.Restricted
    one_function = len(functions) == 1 and isinstance(functions[0], fem.Function)
    if not one_function or any(isinstance(node, spatial) for node in nodes):
        raise InputError(
            "Sensors observe the values of the state or of its parts, such as w, w[0] or "
            "ufl.split(w)[1], without derivatives, coordinates or other functions."
        )
    return functions[0]


def _checked_positions(positions: ArrayLike, dim: int) -> np.ndarray:
    try:
        points = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Sensor positions must be rows of numbers.") from None
    if points.ndim == 2 and points.shape[1] > dim and not points[:, dim:].any():
        points = points[:, :dim]
    if points.ndim != 2 or points.shape[1] != dim or not len(points):
        raise InputError(f"Sensor positions need the shape (n, {dim}), not {points.shape}.")
    if not np.isfinite(points).all():
        row = np.argwhere(~np.isfinite(points))[0, 0]
        raise InputError(f"The position of sensor {row} holds a NaN or an infinity.")
    return points


def _mesh_of_cells(comm: MPI.Intracomm, count: int) -> mesh.Mesh:
    """Separate unit intervals, `count` of them on this rank.

    `create_mesh` would take quadratic time to order cells that have no neighbours.
    """
    nodes = np.arange(2 * count, dtype=np.int32).reshape(-1, 2)
    node_map, cell_map = common.IndexMap(comm, 2 * count), common.IndexMap(comm, count)
    topology = cpp.mesh.Topology(
        mesh.CellType.interval,
        node_map,
        cell_map,
        graph.adjacencylist(nodes)._cpp_object,
        np.arange(*cell_map.local_range, dtype=np.int64),
    )
    geometry = mesh.create_geometry(
        node_map,
        nodes,
        fem.coordinate_element(mesh.CellType.interval, 1),
        (nodes % 2).astype(float).reshape(-1, 1),
        np.arange(*node_map.local_range, dtype=np.int64),
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)
