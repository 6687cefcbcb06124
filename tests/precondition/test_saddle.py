"""Block preconditioners for flow, against a dense solve and against a factor."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dense_forms import optimum, whole
from dolfinx import fem
from tuned import solve_tuned
from ufl import div, dot, dx, grad, inner

import sisqo_pde as sp
from sisqo_pde.dofs import components
from sisqo_pde.fem.assembly import Assembler
from sisqo_pde.state_solvers import saddle
from sisqo_pde.state_solvers.diagnosis import probe

pytestmark = pytest.mark.parallel
SPLIT = {"factor_flow": {2: 0, 3: 0}, "factor_flow_in_time": {2: 0, 3: 0}}


def flow(kind, comm=None, cells=4, dim=2, viscosity=1.0):
    mesh = sp.unit_mesh(cells, dim, *[comm] * (comm is not None))
    parts = [element("P", mesh.basix_cell(), 2, shape=(dim,)), element("P", mesh.basix_cell(), 1)]
    space, velocities = (fem.functionspace(mesh, e) for e in (mixed_element(parts), parts[0]))
    w, z, x = fem.Function(space), fem.Function(velocities), ufl.SpatialCoordinate(mesh)
    (u, p), (v, q), nu = ufl.split(w), ufl.TestFunctions(space), fem.Constant(mesh, viscosity)
    pair, across = (space.sub(0), velocities), ufl.unit_vector(0, dim)
    walls = fem.locate_dofs_geometrical(pair, lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.499))
    bcs, more = [fem.dirichletbc(fem.Function(velocities), walls, space.sub(0))], {}
    pde, force = nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u), nu * z
    cost = 1e-3 * inner(z, z) * dx
    if kind == "scalar":
        z = fem.Constant(mesh, np.zeros(2))
        force, cost = nu * (z[0] * x[1] + z[1] * x[0] ** 2) * across, 1e-3 * inner(z, z) * dx
    elif kind == "boundary":
        inlet = fem.locate_dofs_geometrical(pair, lambda x: x[0] < 1e-9)
        bcs, force = [*bcs, fem.dirichletbc(z, inlet, space.sub(0))], 0 * x
        cost = 1e-2 * inner(z, z) * ufl.ds
    elif kind == "brinkman":  # and the other sign of the divergence
        pde += ufl.conditional(x[0] > 0.5, 1e3, 0) * dot(u, v) + 2 * q * div(u)
    elif kind == "convection":
        pde += dot(dot(grad(u), u), v)
    elif kind == "time":
        before = fem.Function(space)
        pde += 10 * dot(u - ufl.split(before)[0], v)
        more = {"time": sp.Time([0, 0.1, 0.2], previous=before)}
    miss = u - x[1] * (1 - x[1]) * (1 + x[0]) * across
    residual = pde * dx if kind == "boundary" else (pde - dot(force, v)) * dx
    objective = inner(miss, miss) * dx + cost
    return sp.ControlProblem(
        state=w, control=z, residual=residual, objective=objective, bcs=bcs, **more
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "kind, settings",
    [
        ("stokes", {}),
        slow("stokes", {"viscosity": 1e-7}),
        slow("stokes", {"dim": 3, "cells": 2}),
        slow("brinkman", {}),
        slow("convection", {"viscosity": 0.05}),
    ],
)
def test_a_force_everywhere_matches_a_dense_solve(kind, settings):
    result = solve_tuned(flow(kind, **settings), SPLIT, tol=1e-8)
    assert result.converged and result.plan.state_solver == "blocks"
    assert result.plan.preconditioner == "matching" and result.krylov_iterations < 400
    control = optimum(lambda comm: flow(kind, comm, **settings))[1]
    assert abs(whole(result.control) - control).max() < 1e-6 * abs(control).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, viscosity", [("stokes", 1.0), ("stokes", 1e-7), ("brinkman", 1.0)], ids=str
)
def test_gmres_on_the_whole_system_takes_fewer_iterations_than_minres(kind, viscosity):
    def solve(thresholds, **options):
        problem = flow(kind, cells=16, viscosity=viscosity)
        return solve_tuned(problem, thresholds, tol=1e-7, **options)

    large = SPLIT | {"one_step": 0}
    result, minres, factored = solve(large), solve(large, step_solver="minres"), solve({})
    assert result.converged and result.plan.step_solver == "gmres"
    assert result.krylov_iterations < 0.6 * minres.krylov_iterations
    wanted = whole(factored.control)
    assert abs(whole(result.control) - wanted).max() < 1e-5 * abs(wanted).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scalar", "boundary", "time"])
def test_other_controls_match_a_factor(kind):
    result, factored = solve_tuned(flow(kind), SPLIT, tol=1e-8), sp.solve(flow(kind), tol=1e-8)
    assert result.converged and result.plan.state_solver == "blocks"
    found, wanted = (
        r.control if kind == "scalar" else whole(r.control[0] if kind == "time" else r.control)
        for r in (result, factored)
    )
    assert abs(found - wanted).max() < 1e-6 * abs(wanted).max()


def test_the_plan_falls_back_to_a_factor_and_says_so(monkeypatch):
    monkeypatch.setattr(saddle, "_MOST_ITERATIONS", 2)
    problem = replace(flow("stokes"), lower=-100.0)
    result = solve_tuned(problem, SPLIT)
    assert result.converged and result.plan.state_solver == "factor"
    assert "did not converge, so the operator is factored" in str(result.plan)


def test_a_matrix_by_components_is_the_whole_one():
    problem = flow("stokes")
    assembler = Assembler([], None, ())
    for function in (problem.state, problem.control):
        form = ufl.algorithms.expand_derivatives(ufl.derivative(problem.residual, function))
        blocks = components.split_by_components(form, assembler.scalar_spaces)
        found, wanted = assembler.joined(form, blocks), assembler.matrix(form)
        vector = probe(wanted)
        assert (found @ vector - wanted @ vector).norm() < 1e-12
    assert len(blocks) == 1  # one scalar mass matrix
