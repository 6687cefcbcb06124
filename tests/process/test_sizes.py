"""A problem in time is refused if its steps exceed PETSc's indices or the node's memory."""

import re

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import TestFunction, dx

import sisqo_pde as sp
from sisqo_pde.models.time import memory

pytestmark = pytest.mark.parallel


def decay(nodes, steps, comm=MPI.COMM_WORLD):
    space = fem.functionspace(mesh.create_unit_interval(comm, nodes - 1), ("P", 1))
    w, before, z = (fem.Function(space) for _ in range(3))
    rate = fem.Constant(space.mesh, 1.0)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(rate * w - before - z) * TestFunction(space) * dx,
        objective=((w - 1) ** 2 + z**2) * dx,
        time=sp.Time(np.arange(steps + 1), previous=before),
        samples=sp.FiniteSum({rate: [2.0, 3.0, 4.0]}),
    )


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="PETSc has 64-bit indices")
def test_more_unknowns_than_indices():
    with pytest.raises(sp.InputError, match=r"2,200,000,000 unknowns.*at most 107,374 steps"):
        sp.solve(decay(10_000, 110_000))


def test_the_estimate_of_memory_counts_all_sample_groups_on_the_node(monkeypatch):
    def gigabytes(groups):
        with pytest.raises(sp.InputError, match="GB of memory on one node") as refusal:
            sp.solve(decay(1000, 20_000, MPI.COMM_SELF), sample_groups=groups)
        return float(re.search(r"need about ([\d.]+) GB", str(refusal.value))[1])

    monkeypatch.setattr(memory, "node_memory", lambda: 10**9)
    ranks = MPI.COMM_WORLD.size
    assert gigabytes(ranks) == pytest.approx(ranks * gigabytes(1), rel=0.02)
