"""In parallel, PETSc only queues what Python drops, until all ranks clean up together."""

import gc
import math
import weakref

from mpi4py import MPI

from dolfinx.mesh import Mesh
from petsc4py import PETSc

from sisqo_pde.process.communicators import RESERVE, has_spare_communicators

_ROWS = 50_000  # that a rank works through between clean-ups, so that their reductions cost nothing

# An object on each mesh's communicator, in the order in which the ranks met them.
_held: list[tuple[weakref.ref[Mesh], PETSc.Vec]] = []


def clean_up(comm: MPI.Comm | PETSc.Comm) -> None:
    """Free what all ranks have dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


class PacedCleanUp:
    """Call it with each use of `matrix`, or a long solve would keep all its passing vectors."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._calls = matrix, 0
        self._period = math.ceil(_ROWS * matrix.comm.size / max(matrix.size[0], 1))

    def __call__(self) -> None:
        self._calls += 1
        if self._calls % self._period == 0:
            clean_up(self._matrix.comm)


def hold_communicators(meshes: list[Mesh]) -> None:
    """Keep PETSc's copy of each mesh's communicator until all ranks have dropped it. Collective.

    PETSc frees it with its last object. Python's collector runs at other times on each rank, so one
    rank can be left with an object, and would never join the others in making a new copy.
    """
    for mesh in meshes:
        if mesh.comm.size > 1 and not any(known() is mesh for known, _ in _held):
            _sweep(mesh.comm)
            _held.append((weakref.ref(mesh), PETSc.Vec().create(mesh.comm)))


def release(meshes: list[Mesh]) -> None:
    """Free what a finished solve has left. Collective."""
    # On one rank Python's collector may take its time, unless dead factors hold the communicators.
    if any(m.comm.size > 1 or not has_spare_communicators(m.comm, 2 * RESERVE) for m in meshes):
        gc.collect()
        for mesh in meshes:
            PETSc.garbage_cleanup(mesh.comm)
        _sweep(meshes[0].comm)


def _sweep(comm: MPI.Comm) -> None:
    """For all meshes on these ranks, or what is dropped after their last solve would stay."""
    for entry in list(_held):
        known, holder = entry
        if comm.Compare(holder.comm.tompi4py()) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(holder.comm)
            if comm.allreduce(known() is None, op=MPI.LAND):
                _held[:] = [other for other in _held if other is not entry]
                holder.destroy()
