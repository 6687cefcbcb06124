"""The mesh of the unit square or cube."""

import math
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.process import runtime
from sisqo_pde.process.groups import own_group
from sisqo_pde.process.memory import node_memory

# Less than any solve needs per triangle or tetrahedron: building the mesh alone takes about 300.
BYTES_PER_SIMPLEX = 500
# State, control and adjoint share the index range of the KKT system.
UNKNOWNS_PER_VERTEX = 3


def unit_mesh(cells: int, dim: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Mesh the unit square with triangles, or the unit cube with tetrahedra. Collective.

    Args:
        cells: Per side.
        dim: 2 or 3.
        comm: The ranks that share the mesh.

    Returns:
        A DOLFINx mesh.

    Raises:
        InputError: An argument is out of range, or the mesh would exceed memory or PETSc's indices.
    """
    if isinstance(cells, bool) or not isinstance(cells, Integral) or cells < 1:
        raise InputError(f"cells must be a whole number of at least 1, not {cells!r}.")
    if not isinstance(dim, Integral) or dim not in (2, 3):
        raise InputError(f"dim must be 2 or 3, not {dim!r}.")
    cells, dim, comm = int(cells), int(dim), own_group(comm)
    _refuse_oversize(cells, dim, comm)
    if dim == 2:
        built = mesh.create_unit_square(comm, cells, cells, mesh.CellType.triangle)
    else:
        built = mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType.tetrahedron)
    runtime.restart_setup_clock()
    return built


def _refuse_oversize(cells: int, dim: int, comm: MPI.Comm) -> None:
    indices = np.iinfo(PETSc.IntType)
    by_indices = int((indices.max / UNKNOWNS_PER_VERTEX) ** (1 / dim)) - 1
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), node_memory()))).values())
    by_memory = int((memory / BYTES_PER_SIMPLEX / math.factorial(dim)) ** (1 / dim))
    if cells > min(by_indices, by_memory):
        raise InputError(
            f"cells={cells} is too large in {dim}D. PETSc's {indices.bits}-bit indices allow at "
            f"most cells={by_indices}, and no solve beyond cells={by_memory} fits in the "
            f"{memory / 2**30:.1f} GiB of memory."
        )
