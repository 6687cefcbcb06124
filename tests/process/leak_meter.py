"""A script that prints what further solves leave behind, and then what three planted leaks do.

It needs a process of its own: PETSc counts objects only while it logs, and Python's objects show in
the C heap only with PYTHONMALLOC=malloc.
"""

import ctypes
import gc
import json
import re
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import sisqo_pde as sp

# isort: split
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
SOLVES = [
    ("distributed", {"cells": 6}, {"linear_solver": "factor"}),
    ("distributed", {"cells": 6}, {"linear_solver": "multigrid"}),
    ("distributed", {"cells": 6, "upper": 5.0}, {}),
    ("boundary", {"cells": 6}, {"step_solver": "minres"}),
    ("heating", {"cells": 4, "steps": 3}, {}),
    ("uncertain", {"cells": 4, "terms": 3}, {}),
    ("room", {}, {}),
]


class HeapInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = tuple((name, ctypes.c_size_t) for name in _NAMES.split())


def heap_bytes():
    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = HeapInfo
    info = mallinfo2()
    return info.uordblks + info.hblkhd


def petsc_objects(log):
    viewer = PETSc.Viewer().createASCII(str(log), comm=COMM)
    PETSc.Log.view(viewer)
    viewer.destroy()
    COMM.barrier()
    table = log.read_text().partition("Creations")[2].partition("=====")[0]
    COMM.barrier()
    rows = re.findall(r"^ *([A-Za-z ]+?) +(\d+) +(\d+) *$", table, re.M)
    return sum(int(made) - int(freed) for _, made, freed in rows)


def free_communicators():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 100_000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def growth(work, log):
    """The most that `work` adds on any rank."""

    def in_use():
        gc.collect()
        PETSc.garbage_cleanup(COMM)
        return petsc_objects(log), -free_communicators(), heap_bytes()

    before = in_use()
    work()
    added = [COMM.allreduce(b - a, op=MPI.MAX) for a, b in zip(before, in_use(), strict=True)]
    return dict(zip(("objects", "communicators", "bytes"), added, strict=True))


def solve_all(rounds):
    for name, parameters, options in rounds * SOLVES:
        assert sp.solve(sp.load_problem(name, **parameters), tol=1e-2, **options).converged


def main(rounds, log):
    PETSc.Log.begin()
    growth(lambda: solve_all(2), log)  # fills the caches
    found = {"solves": growth(lambda: solve_all(rounds), log), "count": rounds * len(SOLVES)}
    kept = [PETSc.Vec().create(MPI.COMM_SELF)]  # so that the next one needs no new communicator
    leaks = lambda: [PETSc.Vec().create(MPI.COMM_SELF), COMM.Dup(), bytearray(10**6)]  # noqa: E731
    found["planted"] = growth(lambda: kept.extend(leaks()), log)
    if COMM.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
