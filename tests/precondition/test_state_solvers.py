"""Solvers under other options, builds and memory, and the cause that a singular operator gets."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import sisqo_pde as sp
from sisqo_pde.dofs.matrices import from_rows, same_entries, thinned
from sisqo_pde.dofs.unknowns import Unknown, owned_size, restricted
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.looseness import solves_to
from sisqo_pde.options import Options
from sisqo_pde.plan import Planner
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers import factor as factors
from sisqo_pde.state_solvers.diagnosis import probe, refuse_floating
from sisqo_pde.state_solvers.operator import SolverPool, StateOperator

pytestmark = pytest.mark.parallel


def operator(form, space, fixed=()):
    is_free = ~np.isin(np.arange(owned_size(space)), fixed)
    unknown, matrix = Unknown(fem.Function(space), is_free), assemble_matrix(fem.form(form))
    matrix.assemble()
    return restricted(matrix, unknown, unknown), unknown


def on_edge(points):
    return abs(points[:2] - 0.5).max(axis=0) > 0.5 - 1e-9


def scalar(cells=8, diffusion=1.0, reaction=1.0, wind=0.0, fixed=False, dim=2, degree=1):
    space = fem.functionspace(sp.unit_mesh(cells, dim), ("P", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    k = fem.Constant(space.mesh, np.array([diffusion, reaction, wind], dtype=float))
    form = (k[0] * inner(grad(u), grad(v)) + k[1] * u * v + k[2] * u.dx(0) * v) * dx
    return operator(form, space, fem.locate_dofs_geometrical(space, on_edge) if fixed else ())


def stokes(pressure=0.0):
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    space = fem.functionspace(sp.unit_mesh(4), mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    small = fem.Constant(space.mesh, pressure)
    form = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - small * p * q) * dx
    walls = fem.locate_dofs_geometrical((space.sub(0), space.sub(0).collapse()[0]), on_edge)[0]
    return operator(form, space, walls)


@contextmanager
def petsc_options(**values):
    options = PETSc.Options("test_")
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]


def solved(matrix, unknown, method="factor"):
    """The inverse, checked against a known solution."""
    inverse, known = build_solver(matrix, "test_", method, unknown), probe(matrix, 5)
    assert (inverse.solve(matrix @ known) - known).norm() < 1e-5 * known.norm()
    assert (
        inverse.solve_transposed(transposed(matrix, known)) - known
    ).norm() < 1e-5 * known.norm()
    return inverse


def transposed(matrix, vector):
    image = vector.duplicate()
    matrix.multTranspose(vector, image)
    return image


@pytest.mark.parametrize("wind", [0.0, 5.0])
@pytest.mark.parametrize("kind", ["gamg", "ilu" if MPI.COMM_WORLD.size == 1 else "bjacobi"])
def test_a_preconditioner_alone_gets_a_krylov_method(kind, wind):
    with petsc_options(pc_type=kind):
        assert solved(*scalar(40, wind=wind, fixed=True)).iterations > 2


def test_multigrid_stays_definite_for_a_high_degree_on_ranks():
    solved(*scalar(3, dim=3, degree=4), method="multigrid")


def test_mumps_without_memory(monkeypatch):
    monkeypatch.setitem(factors._OWN_FACTOR, "normal", 0)
    with petsc_options(mat_mumps_icntl_23=1):  # megabytes
        assert solved(*scalar(120)).iterations > 0
        with pytest.raises(MemoryError, match="too little memory"):
            solved(*scalar(120, wind=1.0))
    monkeypatch.setattr(factors, "_EXTRA_WORKSPACE", (-90, 100))
    assert solved(*scalar(40, wind=1.0)).iterations == 0


def test_a_petsc_without_mumps(monkeypatch):
    monkeypatch.setattr(factors, "direct_solver", lambda: None)
    monkeypatch.setattr(factors, "_SMALL", 100)
    solved(*scalar(8, wind=1.0))
    solved(*scalar(20))
    with pytest.raises(sp.InputError, match="MUMPS or SuperLU_DIST"):
        solved(*stokes())


def test_the_cause_of_a_singular_operator():
    def cause(matrix, unknown, varies=False):
        with pytest.raises(Breakdown) as caught:
            refuse_floating(unknown, matrix, varies)
            build_solver(matrix, "test_", "factor", unknown)
        return str(caught.value)

    said = cause(*scalar(diffusion=0, reaction=0, fixed=True))
    assert "zero for 49 of 49" in said and "control" in said and "Dirichlet" not in said
    said = cause(*scalar(reaction=0))
    assert "pure Neumann" in said and "present values" not in said
    assert "present values" in cause(*scalar(reaction=0), varies=True)
    assert "A constant can be added to part 1" in cause(*stokes())
    solved(*stokes(pressure=1e-3))
    # Convection alone is skew, and so singular for an odd number of unknowns.
    assert "cause is not known" in cause(*scalar(diffusion=0, reaction=0, wind=1, fixed=True))


@pytest.mark.parametrize("sign", [1, -1])
def test_multigrid_on_a_thinned_matrix_solves_the_whole_one(sign):
    matrix, unknown = scalar(40, diffusion=sign, reaction=sign)
    thin, exact = thinned(matrix, 1e-3), probe(matrix)
    assert thin.getInfo()["nz_used"] == 41**2 + 4 * 40 * 41  # the five-point stencil
    assert (thin.getRowSum() - matrix.getRowSum()).norm() < 1e-12
    solution = build_solver(matrix, "test_", "multigrid", unknown).solve(matrix @ exact)
    assert (solution - exact).norm() < 1e-8 * exact.norm()


def test_matrices_are_compared_by_their_entries_on_any_ranks():
    comm = MPI.COMM_WORLD
    size, next_rank = (3, 3 * comm.size), 3 * ((comm.rank + 1) % comm.size)

    def reaching(*columns):
        """Its first row on each rank has these columns of the next rank."""
        starts, found = [0, *[len(columns)] * 3], next_rank + np.array(columns)
        return from_rows(starts, found, np.ones(len(columns)), (size, size), comm)

    assert same_entries(reaching(0, 1), reaching(0, 1))
    assert not same_entries(reaching(0, 1), reaching(0, 2))
    assert not same_entries(reaching(0, 1), reaching(0))


def test_a_factor_is_recycled_once_no_rank_needs_it():
    pool, (matrix, unknown) = SolverPool(Planner(Options()), "brief"), scalar()
    rhs, entries = probe(matrix), matrix.norm()

    def multiple(factor):
        return StateOperator(factor * matrix, unknown, pool)

    def solves(state):
        return (state.matrix @ state.solve(rhs) - rhs).norm() < 1e-10 * rhs.norm()

    first, second = StateOperator(matrix, unknown, pool), multiple(2.0)
    factor = first.solver()
    assert second.solver() is not factor
    if MPI.COMM_WORLD.rank > 0:
        first = None
    third = multiple(3.0)
    assert third.solver() is not factor
    del first
    fourth = multiple(4.0)
    assert fourth.solver() is factor
    assert matrix.norm() == entries
    assert all([solves(state) for state in (second, third, fourth)])

    fourth.retire()
    windy = StateOperator(matrix + scalar(wind=1.0)[0], unknown, pool)
    assert windy.solver() is not factor  # which is one of Cholesky's
    assert all([solves(state) for state in (windy, fourth)])


def test_a_solve_is_repeated_only_for_another_side_or_more_digits():
    pool = SolverPool(Planner(Options(linear_solver="multigrid")), "brief")
    state = StateOperator(*scalar(30), pool)
    rhs = probe(state.matrix)

    def work(share):
        before = pool.iterations
        with solves_to(share):
            solution = state.solve(rhs)
        assert (state.matrix @ solution - rhs).norm() < 1e3 * share * rhs.norm()
        solution.zeroEntries()
        return pool.iterations - before

    assert work(1e-5) > 0 == work(1e-4) and work(1e-9) > 0
    rhs.scale(2.0)
    assert work(1e-9) > 0


@pytest.mark.parametrize("cells", [8, 60])  # with one level, and with more
def test_multigrid_for_the_transpose_is_the_transposed_cycle(cells):
    matrix, unknown = scalar(cells, wind=30.0, fixed=True)
    inverse, a, b = (
        build_solver(matrix, "test_", "multigrid", unknown),
        probe(matrix),
        probe(matrix, 1),
    )
    assert a.dot(inverse.cycle(b, False)) == pytest.approx(b.dot(inverse.cycle(a, True)), rel=1e-9)
    left = transposed_product(matrix, inverse.solve_transposed(a)) - a
    assert left.norm() < 1e-8 * a.norm() and inverse.iterations < 20


@pytest.mark.slow
def test_multigrid_solves_with_the_transpose_of_a_system():
    space = fem.functionspace(sp.unit_mesh(40), ("P", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (inner(grad(u), grad(v)) + inner(u + 5 * u.dx(0), v) + u[0] * v[1]) * dx
    matrix, unknown = operator(form, space)
    inverse, rhs = build_solver(matrix, "test_", "multigrid", unknown), probe(matrix)
    left = transposed_product(matrix, inverse.solve_transposed(rhs)) - rhs
    backward, inverse.iterations = inverse.iterations, 0
    inverse.solve(rhs)
    assert left.norm() < 1e-6 * rhs.norm() and backward <= 1.5 * inverse.iterations
