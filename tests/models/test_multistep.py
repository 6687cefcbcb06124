"""Schemes that look several steps back, against a closed form and a program over all steps."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from heat import Heat, on_edge, start, wall
from ufl import dx, grad, inner

import sisqo_pde as sp

pytestmark = pytest.mark.parallel
MU = 2 * np.pi**2


@pytest.mark.slow
def test_bdf2_has_order_two_on_the_heat_closed_form():
    mesh, end, cost = sp.unit_mesh(12), 0.1, 1e-2
    space = fem.functionspace(mesh, ("Lagrange", 3))
    w, before, earlier, z, last, shape = (fem.Function(space) for _ in range(6))
    shape.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    v, dt, second = ufl.TestFunction(space), fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    rate = (w - before + second * (w - 2 * before + earlier) / 2) / dt
    gain, errors = (1 - np.exp(-2 * MU * end)) / (2 * MU), []
    for steps in (12, 24, 48):
        times, final = np.linspace(0, end, steps + 1), 0.5 * (w - shape) ** 2 * dx
        more = {"data": {second: np.arange(steps) > 0}, "previous_control": {z: last}}
        problem = sp.ControlProblem(
            state=w,
            control=z,
            residual=(rate - z - second * (z - last) / 2) * v * dx + inner(grad(w), grad(v)) * dx,
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, on_edge), space)],
            objective=0.5 * cost * z**2 * dx,
            time=sp.Time(times, previous=[before, earlier], dt=dt, final=final, **more),
        )
        result = sp.solve(problem, tol=1e-8)
        assert result.converged
        # A control stands for the middle of its step. The first and last few have order 1.
        k = steps // 2
        exact = np.exp(-MU * (end - (times[k] + times[k + 1]) / 2)) / (cost + gain) * shape.x.array
        off = (result.control[k].x.array - exact) @ exact / (exact @ exact)
        errors.append([abs(result.objective * 8 * (cost + gain) / cost - 1), off])
    print(errors)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("memory", [None, 100])
def test_a_wave_by_central_differences_matches_a_program(memory):
    heat = Heat(np.linspace(0, 0.5, 6))
    w, earlier, v = heat.w, fem.Function(heat.space), heat.v
    earlier.interpolate(lambda x: 0.9 * start(x))
    mean = (w + 2 * heat.before + earlier) / 4  # Newmark's average acceleration
    residual = ((w - 2 * heat.before + earlier) / heat.dt**2 - heat.z) * v * dx
    problem = heat.problem(
        residual=residual + inner(grad(mean), grad(v)) * dx,
        time=heat.time(previous=[heat.before, earlier]),
    )
    result = sp.solve(problem, tol=1e-9, memory=memory)
    nlp = heat.program(-math.inf, math.inf)
    states = [0.9 * start(heat.points), start(heat.points)]
    for z, t in zip(heat.z_, heat.times[1:], strict=True):
        new, (old, last) = nlp.variable(None), states[-2:]
        force = nlp.times(nlp.mass, (new - 2 * last + old) / 0.1**2 - z)
        force += nlp.times(nlp.stiffness, (new + 2 * last + old) / 4)
        nlp.require(force[nlp.inside.tolist()])
        nlp.require(new[nlp.edge.tolist()] - wall(t))
        states.append(new)
    heat.matches(result, heat.goal(states[2:]))
