"""MPI's supply of communicators is small: MPICH has 2,048, and aborts when they run out.

In parallel, each new DOLFINx vector takes two. On any number of ranks, so does a factor of MUMPS.
"""

from contextlib import suppress

from mpi4py import MPI

from dolfinx import la

RESERVE = 128  # for the temporary objects of a solve, and for the caller


def has_spare_communicators(comm: MPI.Comm, count: int = RESERVE) -> bool:
    """Whether every rank could make `count` more. Collective."""
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < count:
            taken.append(MPI.COMM_SELF.Dup())
    for duplicate in taken:
        duplicate.Free()
    return bool(comm.allreduce(len(taken) == count, op=MPI.LAND))


def zero_vector_like(vector: la.Vector) -> la.Vector:
    """A copy shares the communicators of its original, so any number of these can be kept."""
    zero = la.Vector(type(vector._cpp_object)(vector._cpp_object))
    zero.array[:] = 0
    return zero
