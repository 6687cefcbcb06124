"""In parallel, PETSc only queues what Python drops, until all ranks clean up together."""

import gc
import weakref

from dolfinx.mesh import Mesh
from petsc4py import PETSc

from sisqo_pde.process.communicators import RESERVE, has_spare_communicators

_held: weakref.WeakSet[Mesh] = weakref.WeakSet()


def hold_communicators(meshes: list[Mesh]) -> None:
    """Keep PETSc's copy of each mesh's communicator for as long as the mesh lives. Collective.

    PETSc frees it with its last object. Python's collector runs at other times on each rank, so one
    rank can be left with an object, and would never join the others in making a new copy.
    """
    for mesh in meshes:
        if mesh.comm.size > 1 and mesh not in _held:
            _held.add(mesh)
            weakref.finalize(mesh, PETSc.Vec().create(mesh.comm).destroy).atexit = False


def release(meshes: list[Mesh]) -> None:
    """Free what a finished solve has left. Collective."""
    # On one rank Python's collector may take its time, unless dead factors hold the communicators.
    if any(m.comm.size > 1 or not has_spare_communicators(m.comm, 2 * RESERVE) for m in meshes):
        gc.collect()
        for mesh in meshes:
            PETSc.garbage_cleanup(mesh.comm)
