"""The coarse space and loose inner solves change the work, and not the answer."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import PaperProblem
from tuned import solve_tuned

import sisqo_pde as sp
from problems import boundary, distributed
from sisqo_pde.precondition import coarse
from sisqo_pde.steps.reduced.interior import InteriorPoint

pytestmark = pytest.mark.parallel

AS_IF_LARGE = {"coarse_least": 0, "coarse_least_free": 0, "coarsening": {2: 4, 3: 8}}
BY_CYCLES = AS_IF_LARGE | {"factor_few": {2: 0}}


@pytest.mark.parametrize("solver", ["factor", "multigrid"])
def test_it_saves_iterations_and_cycles(solver):
    direct, plain = (
        PaperProblem("boundary", 40),
        sp.solve(boundary.problem(40), linear_solver=solver),
    )
    result = solve_tuned(boundary.problem(40), AS_IF_LARGE, linear_solver=solver)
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
    def solve(**thresholds):
        problem = boundary.problem(16, regularization=1e-7, lower=-4)
        upper = lambda x: np.where(x[0] < 0.2, -4.0, np.inf)  # noqa: E731 - fixed on the left
        problem = dataclasses.replace(problem, sparsity=1e-4, upper=upper)
        return solve_tuned(problem, thresholds, tol=1e-8)

    entries, run = [], InteriorPoint.run
    monkeypatch.setattr(InteriorPoint, "run", lambda *given: entries.append(1) or run(*given))
    result = solve()
    plain = solve(very_stiff=np.inf)
    assert result.converged and plain.converged and len(entries) == 1
    assert result.krylov_iterations < plain.krylov_iterations / 3
    ours, theirs = result.control.x.array, plain.control.x.array
    assert ours == pytest.approx(theirs, abs=1e-5) and ((ours == 0) == (theirs == 0)).all()
    assert MPI.COMM_WORLD.allreduce((ours == 0).sum()) > 0


@pytest.mark.long
def test_a_lattice_that_misses_boundary_layers_costs_a_few_times_the_work_at_most():
    def solve(**thresholds):
        problem = boundary.problem(32)
        w, v = problem.state, problem.residual.arguments()[0]
        flow = 0.01 * ufl.inner(ufl.grad(w), ufl.grad(v)) + (w.dx(0) + w) * v
        residual = flow * ufl.dx - problem.control * v * ufl.ds(w.function_space.mesh)
        return solve_tuned(dataclasses.replace(problem, residual=residual), thresholds)

    plain, result = solve(), solve(**AS_IF_LARGE)
    assert result.converged and result.control_norm == pytest.approx(plain.control_norm, rel=1e-6)
    assert plain.krylov_iterations != result.krylov_iterations <= 4 * plain.krylov_iterations


def test_v_cycles_stand_in_for_solves():
    direct, result = PaperProblem("boundary", 48), solve_tuned(boundary.problem(48), BY_CYCLES)
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
    assert direct.state_error(result) < 1e-8
    assert 2 * result.krylov_iterations < result.inner_iterations <= 100


@pytest.mark.long
@pytest.mark.parametrize("most", [60, 2], ids=["at once", "given up"])
def test_v_cycles_with_convection_agree_with_a_factor(most):
    def solve(**options):
        problem = distributed.problem(40, regularization=1e-3)
        w, v = problem.state, problem.residual.arguments()[0]
        drift = ufl.dot(fem.Constant(w.function_space.mesh, (1.0, 0.5)), ufl.grad(w))
        flow = 0.05 * ufl.inner(ufl.grad(w), ufl.grad(v)) + (drift - problem.control) * v
        problem = dataclasses.replace(problem, residual=flow * ufl.dx)
        return solve_tuned(problem, BY_CYCLES | {"gmres_iterations": most}, **options)

    result, factored = solve(), solve(linear_solver="factor", tol=1e-9)
    assert result.converged and 0 < result.inner_iterations <= (100 if most > 2 else 40)
    scale = factored.control_max
    assert result.control.x.array == pytest.approx(factored.control.x.array, abs=1e-5 * scale)


@pytest.mark.long
def test_aggregates_take_over_where_the_lattice_is_too_stiff(monkeypatch):
    def solve(**thresholds):
        problem = distributed.problem(48, regularization=1e-9)
        w, v, k = (
            problem.state,
            problem.residual.arguments()[0],
            fem.Function(problem.state.function_space),
        )
        k.interpolate(lambda x: 1 + 1e3 * (np.sin(15 * x[0]) * np.sin(17 * x[1]) > 0.2))
        residual = (k * ufl.inner(ufl.grad(w), ufl.grad(v)) - problem.control * v) * ufl.dx
        problem = dataclasses.replace(problem, residual=residual)
        return solve_tuned(problem, thresholds, step_solver="projected", tol=1e-4)

    plain, calls, aggregates = solve(), [], coarse.prolongations.aggregates
    monkeypatch.setattr(
        coarse.prolongations, "aggregates", lambda *a: calls.append(a) or aggregates(*a)
    )
    result = solve(coarse_least=0, coarse_least_free=0)
    assert calls and result.converged
    assert result.control_norm == pytest.approx(plain.control_norm, rel=1e-4)
