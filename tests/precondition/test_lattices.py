"""Multigrid on box lattices: its hats, its pace, and when algebraic multigrid takes its place."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dense_forms import whole
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import div, dx, grad, inner, sym

import sisqo_pde as sp
from experiments.benchmark import meshes
from problems import boundary, distributed
from sisqo_pde.dofs.lattices import lattices
from sisqo_pde.dofs.unknowns import Unknown, everything, owned_size, restricted
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.diagnosis import probe

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow


def operator(domain, degree=1, elastic=False, conductivity=1, family="P", rollers=False):
    """Held on the left. With `rollers`, only the first component is, and the second below."""
    dim = domain.geometry.dim
    space = fem.functionspace(domain, (family, degree, (dim,) if elastic else ()))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    energy = inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v) if elastic else None
    matrix = assemble_matrix(fem.form(conductivity * (energy or inner(grad(u), grad(v))) * dx))
    matrix.assemble()
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dim]
    low = np.min(domain.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    inside = points > low
    is_free = inside.ravel() if rollers else np.repeat(inside[:, 0], dim if elastic else 1)
    unknown = Unknown(fem.Function(space), is_free)
    return restricted(matrix, unknown, unknown), unknown


def solved(matrix, unknown, method="multigrid"):
    solver, known = build_solver(matrix, "test_", method, unknown), probe(matrix, 5)
    assert (solver.solve(matrix @ known) - known).norm() < 1e-7 * known.norm()
    return solver


def moved(domain, scale, offset):
    domain.geometry.x[:, :2] = scale * domain.geometry.x[:, :2] + offset
    return domain


def warped(domain):
    domain.geometry.x[:] += 0.2 * domain.geometry.x**2
    return domain


CASES = {
    "square": lambda: operator(sp.unit_mesh(45)),
    "tiny": lambda: operator(moved(sp.unit_mesh(45), 1e-7, 0)),
    "far": lambda: operator(moved(sp.unit_mesh(45), 1, 1e6)),
    "stretched": lambda: operator(moved(sp.unit_mesh(64), [1, 16], 0)),
    "interval": lambda: operator(mesh.create_unit_interval(MPI.COMM_WORLD, 3000)),
    "cube": lambda: operator(sp.unit_mesh(12, 3)),
    "degree 2, graded a little": lambda: operator(warped(sp.unit_mesh(30)), 2),
    "few vertices": lambda: operator(warped(sp.unit_mesh(14)), 2),
    "degree 3": lambda: operator(sp.unit_mesh(30), 3),
    "elastic": lambda: operator(sp.unit_mesh(8, 3), elastic=True),
    "elastic, degree 2": lambda: operator(sp.unit_mesh(6, 3), 2, elastic=True),
    "rollers": lambda: operator(sp.unit_mesh(24), 2, elastic=True, rollers=True),
    "Crouzeix-Raviart": lambda: operator(sp.unit_mesh(30), family="CR"),
}
QUICK = "square", "tiny", "far", "stretched"


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=slow) for n in CASES])
def test_ten_digits_take_few_cycles(name):
    solver = solved(*CASES[name]())
    assert solver.coarsenings == {"lattices"} and solver.iterations <= 20


@slow
def test_the_cycles_do_not_grow_with_the_mesh():
    counts = [solved(*operator(sp.unit_mesh(cells))).iterations for cells in (64, 256)]
    assert counts[1] <= counts[0] + 1


@pytest.mark.parametrize("mixed", [False, True])
def test_the_hats_span_the_affine_functions_of_each_component(mixed):
    domain, scalar = meshes.graded(30), element("P", "triangle", 1)
    both = mixed_element([scalar, scalar]) if mixed else element("P", "triangle", 1, shape=(2,))
    field = fem.Function(fem.functionspace(domain, both))
    field.sub(0).interpolate(lambda x: 2 + 3 * x[0] - x[1])
    field.sub(1).interpolate(lambda x: 1e3 * x[1])
    unknown = everything(field)
    *finer, basis = lattices(unknown)
    for prolongation in finer[::-1]:
        basis = prolongation.matMult(basis)
    rows = np.vstack(domain.comm.allgather(basis.convert("dense").getDenseArray().copy()))
    values = np.concatenate(domain.comm.allgather(field.x.array[: owned_size(unknown.space)]))
    assert rows.shape[1] <= 500 and np.allclose(rows.sum(axis=1), 1)
    np.testing.assert_allclose(rows @ np.linalg.lstsq(rows, values)[0], values, atol=0.01)


@pytest.mark.parametrize("make", [meshes.slit, pytest.param(meshes.graded, marks=slow)])
def test_algebraic_multigrid_takes_over_where_lattices_are_slow(make):
    matrix, unknown = operator(make(160))
    solver = solved(matrix, unknown)
    assert solver.coarsenings == {"slow"}
    assert solver.iterations == solved(matrix, unknown, "algebraic").iterations


@slow
def test_a_jump_that_appears_later_leads_to_a_new_trial():
    domain = sp.unit_mesh(128)
    x, jump = ufl.SpatialCoordinate(domain), fem.Constant(domain, 1.0)
    islands = ufl.conditional(ufl.gt(ufl.sin(37 * x[0]) * ufl.sin(29 * x[1]), 0.1), jump, 1)
    matrix, unknown = operator(domain, conductivity=islands)
    assert solved(matrix, unknown).coarsenings == {"lattices"}
    jump.value = 1e4
    matrix, rhs = operator(domain, conductivity=islands)[0], probe(matrix)
    first, second = (build_solver(matrix, "test_", "multigrid", unknown) for _ in range(2))
    assert (matrix @ first.solve(rhs) - rhs).norm() < 1e-5 * rhs.norm()
    third = build_solver(matrix, "test_", "multigrid", unknown)
    assert third.coarsenings == {"slow"}
    third.solve(rhs)
    second.solve(rhs)
    assert third.iterations < second.iterations / 2


@slow
@pytest.mark.parametrize("make", [sp.unit_mesh, meshes.slit])
def test_the_transpose_of_a_higher_degree(make):
    space = fem.functionspace(make(48), ("P", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    matrix = assemble_matrix(fem.form((inner(grad(u), grad(v)) + (u + 5 * u.dx(0)) * v) * dx))
    matrix.assemble()
    solver, known = solved(matrix, everything(fem.Function(space))), probe(matrix)
    found = solver.solve_transposed(transposed_product(matrix, known))
    assert (found - known).norm() < 1e-7 * known.norm() and solver.iterations < 45


@slow
@pytest.mark.parametrize("module", [distributed, boundary])
@pytest.mark.parametrize("make", [sp.unit_mesh, meshes.slit])
def test_the_plan_names_the_levels_and_the_answer_is_that_of_a_factor(module, make):
    domain = make(150)
    problem = module.on_mesh(domain, 1e-2)
    if make is meshes.slit and module is distributed:  # its walls would close the slit's mouth
        problem = replace(problem, bcs=[])
        w, v = problem.state, problem.residual.arguments()[0]
        problem = replace(problem, residual=problem.residual + w * v * dx)
    exact, result = (sp.solve(problem, linear_solver=s, tol=1e-8) for s in ("factor", "multigrid"))
    said = str(result.plan)
    assert result.converged and result.plan.lattices == (make is sp.unit_mesh)
    assert ("algebraic multigrid" in said) == ("slits" in said) == (make is meshes.slit)
    expected = whole(exact.control)
    np.testing.assert_allclose(whole(result.control), expected, atol=1e-5 * abs(expected).max())
