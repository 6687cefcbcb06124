"""On several ranks, what a long solve drops is freed while it runs."""

import weakref

from mpi4py import MPI

import pytest

import sisqo_pde as sp
from sisqo_pde.dofs.matrices import diagonal_matrix
from sisqo_pde.linalg.blocks import zeros
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.process import garbage
from sisqo_pde.state_solvers.base import KspSolver

pytestmark = pytest.mark.parallel


class Dropped:
    """Counts the vectors that Python has dropped and PETSc has not yet freed."""

    def __init__(self):
        self._marks, self.counts = weakref.WeakSet(), []

    def another(self, like):
        self._marks.add(mark := Dropped())
        like.duplicate().setAttr("mark", mark)
        self.counts.append(len(self._marks))


def test_a_krylov_solve_frees_its_passing_vectors():
    comm, dropped = MPI.COMM_WORLD, Dropped()
    diagonal = zeros(comm, (10_000, 10_000 * comm.size))
    diagonal.array[:] = range(1, 10_001)

    def stop(_, iteration, __):
        dropped.another(diagonal)
        return iteration == 50

    run_krylov("test_", {"ksp_type": "cg"}, diagonal_matrix(diagonal), None, diagonal, stop)
    assert len(dropped.counts) == 51 and max(dropped.counts) <= 5


@pytest.mark.slow
def test_a_step_with_many_state_solves_frees_its_passing_vectors(monkeypatch):
    dropped, solve = Dropped(), KspSolver.solve

    def counted(solver, rhs, transposed=False):
        dropped.another(rhs)
        return solve(solver, rhs, transposed)

    monkeypatch.setattr(garbage, "_ROWS", 1)
    monkeypatch.setattr(KspSolver, "solve", counted)
    assert sp.solve(sp.load_problem("heating", cells=4, steps=20)).converged
    assert len(dropped.counts) > 200 and max(dropped.counts) <= 60  # a zero load takes no solve
