"""Steps, samples, constraints and results do not use up MPI's supply of communicators."""

import dataclasses
import gc
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import dx

import sisqo_pde as sp
from sisqo_pde.process.communicators import RESERVE, has_spare_communicators

pytestmark = pytest.mark.parallel


@contextmanager
def few_communicators(left=RESERVE + 40):
    """Takes all others, so that a small problem meets the limit of a large one."""
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 100_000:
            taken.append(MPI.COMM_WORLD.Dup())
    for _ in range(left):
        taken.pop().Free()
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()


def saddle(steps, **more):
    """u' + (1 + t) p = z and p = u. The diagonal has both signs, which calls for MUMPS.

    The solution is constant in space, so `optimum` has it from a recurrence.
    """
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    space = fem.functionspace(line, mixed_element([element("P", "interval", 1)] * 2))
    w, before = fem.Function(space), fem.Function(space)
    z = fem.Function(fem.functionspace(line, ("P", 1)))
    t, dt, rate = (fem.Constant(line, value) for value in (0.0, 0.0, 1.0))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    flow = (u - before[0]) / dt + rate * (1 + t) * p - z
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=flow * v * dx + (u - p) * q * dx,
        objective=0.5 * ((u - 1) ** 2 + z**2) * dx,
        time=sp.Time(np.linspace(0, 1, steps + 1), previous=before, t=t, dt=dt),
        **{name: make(rate) for name, make in more.items()},
    )


def optimum(steps):
    """The objective, by Riccati's recurrence for the cost to go, a u^2 / 2 + b u + c."""
    dt, a, b, c = 1 / steps, 0.0, 0.0, 0.0
    for t in np.linspace(1, dt, steps):
        decay = 1 / (1 + dt * (1 + t))
        a, b, c = (a + dt) * decay**2, (b - dt) * decay, c + dt / 2
        damping = 1 / (1 + a * dt)
        a, b, c = a * damping, b * damping, c - b**2 * dt * damping / 2
    return c


def solve_write_and_read(steps, folder):
    problem = saddle(steps)
    result = sp.solve(problem, checkpoint=folder / "run")
    assert result.converged and result.objective == pytest.approx(optimum(steps), rel=1e-8)
    sp.save_result(folder, result)
    sp.write_fields(folder, result)
    loaded = sp.load_result(folder, problem)
    for name in ("state", "control", "adjoint"):
        for ours, read in zip(getattr(result, name), getattr(loaded, name), strict=True):
            assert np.array_equal(ours.x.array, read.x.array)


def test_more_steps_with_factors_than_communicators(shared_tmp):
    with few_communicators():
        solve_write_and_read(100, shared_tmp)


@pytest.mark.slow
@pytest.mark.long
def test_five_thousand_steps(shared_tmp):
    solve_write_and_read(5000, shared_tmp)


@pytest.mark.slow
def test_more_samples_with_factors_than_communicators():
    with few_communicators():
        result = sp.solve(saddle(2, samples=lambda rate: sp.FiniteSum({rate: [1.0] * 100})))
    assert result.converged and result.objective == pytest.approx(optimum(2), rel=1e-8)


def test_more_constraints_than_communicators():
    problem = sp.load_problem("distributed", cells=3)
    z, domain = problem.control, problem.control.function_space.mesh
    sizes = [fem.Constant(domain, 1 + k / 100) for k in range(100)]
    limits = [sp.Constraint(size * (z**2 + z**4) * dx, upper=2.0) for size in sizes]
    with few_communicators():
        result = sp.solve(dataclasses.replace(problem, constraints=limits))
    assert result.converged and result.constraint_values[-1] == pytest.approx(2.0, rel=1e-5)


def test_more_kept_results_than_communicators():
    problem = sp.load_problem("distributed", cells=3, upper=5.0)
    with few_communicators():
        results = [sp.solve(problem) for _ in range(30)]
    assert all(result.objective == pytest.approx(results[0].objective) for result in results)


def on_coarse_meshes():
    fine, coarse = (sp.load_problem("uncertain", cells=cells, terms=0) for cells in (8, 4))
    sp.solve(fine, coarse=[coarse], max_iterations=1, exact_objective=False)


def by_another_optimizer():
    reduced = sp.ReducedProblem(sp.load_problem("distributed", cells=4))
    reduced.value(reduced.start)


@pytest.mark.parametrize("job", [on_coarse_meshes, by_another_optimizer])
def test_dropped_meshes_give_their_communicators_back(job):
    job()
    with few_communicators(4 * RESERVE):
        for _ in range(4):
            job()
            gc.collect()
        assert has_spare_communicators(MPI.COMM_WORLD, 4 * RESERVE - 10)
