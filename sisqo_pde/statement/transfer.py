"""Interpolate between meshes of one domain, nested or not, each with its own partition."""

from itertools import count

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry, mesh
from petsc4py import PETSc
from scipy import sparse

from sisqo_pde.errors import InputError
from sisqo_pde.statement.controls import empty_like
from sisqo_pde.statement.points import matrix_on, nearest_in, rows_at
from sisqo_pde.statement.values import Conversion

_ROUNDING = 1e-10  # of the largest cell
REACH = 0.5  # likewise: a chord of a curved boundary is no farther from it
_HAIR = 1e-12  # of the largest value: the rounding error of an interpolated one


def evaluation_at(space: fem.FunctionSpace, points: np.ndarray, name: str) -> PETSc.Mat:
    """Takes a function's entries to its components at this rank's points. Collective.

    A point a little outside the mesh takes the value at the mesh's nearest point.
    """
    domain, comm, width = space.mesh, space.mesh.comm, space.value_size
    size = largest_cell(domain)
    left, pieces, places = np.arange(len(points)), [], []
    for padding in (_ROUNDING * size, REACH * size):
        found = geometry.determine_point_ownership(domain, points[left], padding)
        cells, asking = np.asarray(found.dest_cells), np.asarray(found.dest_owner)
        located, gaps = nearest_in(domain, cells, np.reshape(found.dest_points, (-1, 3)))
        rows, owners = rows_at(space, located), np.asarray(found.src_owner)
        shares = (np.flatnonzero(np.repeat(asking, width) == rank) for rank in range(comm.size))
        pieces += comm.alltoall([rows[share] for share in shares])
        places += [left[owners == rank] for rank in range(comm.size)]
        left, far = left[owners < 0], np.sum(gaps > REACH * size)
        if comm.allreduce(int(far)) or not comm.allreduce(len(left)):
            break
    if outside := comm.allreduce(len(left) + int(far)):
        raise InputError(
            f"{name} is on another domain: {outside} point(s) of the new mesh lie outside its "
            f"mesh, which spans {extent(domain)}."
        )
    order = np.argsort(np.concatenate(places))[:, None] * width + np.arange(width)
    return matrix_on(space, sparse.vstack(pieces, format="csr")[order.ravel()])


def largest_cell(domain: mesh.Mesh) -> float:
    sides = np.ptp(domain.geometry.x[domain.geometry.dofmaps[0]], axis=1)
    return float(domain.comm.allreduce(sides.max(initial=0), op=MPI.MAX))


def corners(domain: mesh.Mesh) -> np.ndarray:
    """The least and the greatest coordinates, as two rows."""
    x = domain.geometry.x[:, : domain.geometry.dim]
    box = np.array([x.min(axis=0, initial=np.inf), (-x).min(axis=0, initial=np.inf)])
    domain.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return box * [[1], [-1]]


def extent(domain: mesh.Mesh) -> str:
    return " x ".join(f"[{low + 0:.4g}, {high + 0:.4g}]" for low, high in corners(domain).T)


class Transfers:
    """Moves fields into other spaces. It finds the points once for each pair of spaces."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], tuple[object, Conversion, list[PETSc.Mat]]] = {}

    def moved[T: (fem.Function, np.ndarray)](self, field: T, like: object, name: str) -> T:
        """A field in the space of `like`. Scalars stay as they are. Collective."""
        if not (isinstance(field, fem.Function) and isinstance(like, fem.Function)):
            return field
        space, target = field.function_space, like.function_space
        if space == target:
            return field
        if (key := (id(space), id(target))) not in self._known:
            _require_alike(field, like, name)
            self._known[key] = space, Conversion(like), []
        _, convert, matrices = self._known[key]
        calls = count()  # one for each part of a mixed space

        def values(x: np.ndarray) -> np.ndarray:
            if (call := next(calls)) == len(matrices):
                matrices.append(evaluation_at(space, np.ascontiguousarray(x.T), name))
            entries = matrices[call].createVecRight()
            entries.array[:] = field.x.array[: entries.local_size]
            return (matrices[call] @ entries).array_r.reshape(-1, space.value_size).T.copy()

        new = empty_like(like, field.name)
        new.x.array[:] = convert(field if space.mesh is target.mesh else values, name)
        _keep_plateaus(field, new)
        new.x.scatter_forward()
        return new


def _keep_plateaus(old: fem.Function, new: fem.Function) -> None:
    """Undo rounding at the extremes and at zero. A hair off its bound, a control counts as free."""
    comm, given, values = new.function_space.mesh.comm, old.x.array, new.x.array
    least = comm.allreduce(given.min(initial=np.inf), op=MPI.MIN)
    most = comm.allreduce(given.max(initial=-np.inf), op=MPI.MAX)
    for plateau in (least, most, 0.0):
        values[abs(values - plateau) <= _HAIR * max(most, -least)] = plateau


def _require_alike(field: fem.Function, like: fem.Function, name: str) -> None:
    if field.ufl_shape != like.ufl_shape:
        raise InputError(f"{name} has the shape {field.ufl_shape}, and {like.ufl_shape} is needed.")
    old, new = field.function_space.mesh, like.function_space.mesh
    if old.geometry.dim != new.geometry.dim or old.topology.dim < new.topology.dim:
        raise InputError(
            f"{name} is on another domain: one of dimension {old.topology.dim} that spans "
            f"{extent(old)}, and not one of dimension {new.topology.dim} that spans {extent(new)}."
        )
    if MPI.Comm.Compare(old.comm, new.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name} is on other ranks. Build both meshes on one communicator.")
