"""The coarse space and loose inner solves change the work, and not the answer."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import PaperProblem

import sisqo_pde as sp
from problems import boundary, distributed
from sisqo_pde.precondition import coarse, operators
from sisqo_pde.steps.full_space import gmres
from sisqo_pde.steps.reduced.interior import InteriorPoint

pytestmark = pytest.mark.parallel


@pytest.fixture
def on_small_meshes(monkeypatch):
    monkeypatch.setattr(coarse, "_LEAST_STATES", 0)
    monkeypatch.setattr(coarse, "_LEAST_IN_PLANE", 0)
    monkeypatch.setattr(coarse, "_COARSENING", {2: 4, 3: 8})


@pytest.mark.parametrize("solver", ["factor", "multigrid"])
def test_it_saves_iterations_and_cycles(request, solver):
    direct, plain = (
        PaperProblem("boundary", 40),
        sp.solve(boundary.problem(40), linear_solver=solver),
    )
    request.getfixturevalue("on_small_meshes")
    result = sp.solve(boundary.problem(40), linear_solver=solver)
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
    assert direct.state_error(result) < 1e-8
    assert result.krylov_iterations <= plain.krylov_iterations / 2
    assert result.inner_iterations <= plain.inner_iterations / 2


@pytest.mark.parametrize(("module", "limit"), [(distributed, 200), (boundary, 5)])
def test_bounds_with_small_regularization_take_few_iterations(module, limit):
    direct = PaperProblem(module.__name__.split(".")[1], 20, 1e-7)
    result = sp.solve(module.problem(20, regularization=1e-7, lower=-limit, upper=limit))
    assert result.converged and result.krylov_iterations <= 150
    assert direct.control_error(result, direct.bounded_control(-limit, limit)) < 1e-6


@pytest.mark.long
def test_interior_points_find_the_zeros_that_active_sets_find(monkeypatch):
    def solve():
        problem = boundary.problem(16, regularization=1e-7, lower=-4)
        upper = lambda x: np.where(x[0] < 0.2, -4.0, np.inf)  # noqa: E731 - fixed on the left
        return sp.solve(dataclasses.replace(problem, sparsity=1e-4, upper=upper), tol=1e-8)

    entries, run = [], InteriorPoint.run
    monkeypatch.setattr(InteriorPoint, "run", lambda *given: entries.append(1) or run(*given))
    result = solve()
    monkeypatch.setattr(coarse, "_VERY_STIFF", np.inf)
    plain = solve()
    assert result.converged and plain.converged and len(entries) == 1
    assert result.krylov_iterations < plain.krylov_iterations / 3
    ours, theirs = result.control.x.array, plain.control.x.array
    assert ours == pytest.approx(theirs, abs=1e-5) and ((ours == 0) == (theirs == 0)).all()
    assert MPI.COMM_WORLD.allreduce((ours == 0).sum()) > 0


@pytest.mark.long
def test_a_lattice_that_misses_boundary_layers_costs_a_few_times_the_work_at_most(request):
    def solve():
        problem = boundary.problem(32)
        w, v = problem.state, problem.residual.arguments()[0]
        flow = 0.01 * ufl.inner(ufl.grad(w), ufl.grad(v)) + (w.dx(0) + w) * v
        residual = flow * ufl.dx - problem.control * v * ufl.ds(w.function_space.mesh)
        return sp.solve(dataclasses.replace(problem, residual=residual))

    plain = solve()
    request.getfixturevalue("on_small_meshes")
    result = solve()
    assert result.converged and result.control_norm == pytest.approx(plain.control_norm, rel=1e-6)
    assert plain.krylov_iterations != result.krylov_iterations <= 4 * plain.krylov_iterations


@pytest.fixture
def by_cycles(monkeypatch, on_small_meshes):
    monkeypatch.setattr(operators, "_BY_CYCLES", {2: 0})


def test_v_cycles_stand_in_for_solves(by_cycles):
    direct, result = PaperProblem("boundary", 48), sp.solve(boundary.problem(48))
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
    assert direct.state_error(result) < 1e-8
    assert 2 * result.krylov_iterations < result.inner_iterations <= 100


@pytest.mark.long
@pytest.mark.parametrize("most", [60, 2], ids=["at once", "given up"])
def test_v_cycles_with_convection_agree_with_a_factor(by_cycles, monkeypatch, most):
    def solve(**options):
        problem = distributed.problem(40, regularization=1e-3)
        w, v = problem.state, problem.residual.arguments()[0]
        drift = ufl.dot(fem.Constant(w.function_space.mesh, (1.0, 0.5)), ufl.grad(w))
        flow = 0.05 * ufl.inner(ufl.grad(w), ufl.grad(v)) + (drift - problem.control) * v
        return sp.solve(dataclasses.replace(problem, residual=flow * ufl.dx), **options)

    monkeypatch.setattr(gmres, "_MOST", most)
    result, factored = solve(), solve(linear_solver="factor", tol=1e-9)
    assert result.converged and 0 < result.inner_iterations <= (100 if most > 2 else 40)
    scale = factored.control_max
    assert result.control.x.array == pytest.approx(factored.control.x.array, abs=1e-5 * scale)


@pytest.mark.long
def test_aggregates_take_over_where_the_lattice_is_too_stiff(request, monkeypatch):
    def solve():
        problem = distributed.problem(48, regularization=1e-9)
        w, v, k = (
            problem.state,
            problem.residual.arguments()[0],
            fem.Function(problem.state.function_space),
        )
        k.interpolate(lambda x: 1 + 1e3 * (np.sin(15 * x[0]) * np.sin(17 * x[1]) > 0.2))
        residual = (k * ufl.inner(ufl.grad(w), ufl.grad(v)) - problem.control * v) * ufl.dx
        return sp.solve(
            dataclasses.replace(problem, residual=residual), step_solver="projected", tol=1e-4
        )

    plain, calls, aggregates = solve(), [], coarse.prolongations.aggregates
    request.getfixturevalue("on_small_meshes")
    monkeypatch.setattr(coarse, "_COARSENING", {2: 16})
    monkeypatch.setattr(
        coarse.prolongations, "aggregates", lambda *a: calls.append(a) or aggregates(*a)
    )
    result = solve()
    assert calls and result.converged
    assert result.control_norm == pytest.approx(plain.control_norm, rel=1e-4)
