"""Mirror descent against closed forms, the optimality-criteria loop and SciPy."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from bar import VOLUME, Bar, force
from dolfinx import fem

import sisqo_pde as sp
from experiments.benchmark import cantilever, densities, density_problems

pytestmark = pytest.mark.parallel
GRID = (np.arange(1000) + 0.5) / 1000


def test_the_bar_gets_its_best_section_and_the_price_of_its_volume():
    bar = Bar()
    result = sp.solve(bar.problem())
    bar.assert_best(result, force(0.5))
    assert result.plan.step_solver == "mirror_descent" and "first order" in result.message
    assert result.constraint_values == pytest.approx([VOLUME], rel=1e-9)
    assert result.constraint_multipliers == pytest.approx([1 / VOLUME**2], rel=5e-3)
    assert (result.control_min, result.control_max) == pytest.approx((0.2, 0.6), abs=0.01)
    assert np.array_equal(bar.rho.x.array, result.control.x.array)
    assert result.adjoint.x.array == pytest.approx(-result.state.x.array)


@pytest.mark.parametrize("start", [0.0, 0.01, 1.0])
def test_the_start_does_not_matter(start):
    bar = Bar(start=start)
    bar.assert_best(sp.solve(bar.problem()), force(0.5))


@pytest.mark.parametrize("tol", [3e-2, 3e-3])
def test_the_stationarity_bounds_the_error_of_a_convex_objective(tol):
    """The scale of this objective is about the objective itself."""
    best = sp.solve(Bar().problem(), tol=1e-4).objective
    result = sp.solve(Bar().problem(), tol=tol)
    assert 0 <= result.objective / best - 1 <= result.stationarity <= tol


def test_the_filter_damps_a_wave_as_its_equation_says():
    bar = Bar(96, length=0.1)
    J = sp.ReducedProblem(bar.problem())
    design = J.flatten(lambda x: 0.5 + 0.2 * np.cos(2 * np.pi * x[0]))
    assert design.max() - 0.5 == pytest.approx(0.2 * (1 + (0.2 * np.pi) ** 2), rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_filter_keeps_the_bounds_and_the_volume_on_a_skewed_mesh(dim):
    domain = sp.unit_mesh(6, dim)
    domain.geometry.x[:, 0] += 2 * domain.geometry.x[:, 1]
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    rho = sp.Density(domain, 0.06)
    residual = (u - rho) * ufl.TestFunction(u.function_space) * ufl.dx
    J = sp.ReducedProblem(
        sp.ControlProblem(state=u, control=rho, residual=residual, objective=u * ufl.dx)
    )
    design = 1.0 * (np.random.default_rng(0).random(len(J.start)) < 0.1)
    filtered = J.unflatten(design).x.array
    assert filtered.min() >= 0 and filtered.max() <= 1
    assert J.riesz(J.gradient(design)) == pytest.approx(1.0)


@pytest.mark.slow
def test_solid_and_void_regions_stay_and_the_rest_is_best_for_them():
    regions = {"solid": lambda x: x[0] > 0.9, "void": lambda x: (x[0] < 0.1) & (x[1] > 0.1)}
    problem = Bar(12, **regions).problem()
    J, result = sp.ReducedProblem(problem), sp.solve(problem, tol=1e-4)
    x = result.control.function_space.tabulate_dof_coordinates().T
    assert result.control.x.array[regions["solid"](x)] == pytest.approx(1, abs=1e-14)
    assert result.control.x.array[regions["void"](x)] == pytest.approx(0, abs=1e-14)
    limits = {"bounds": J.bounds, "constraints": J.constraints}
    found = scipy.optimize.minimize(J.value, J.start, jac=J.gradient, tol=1e-7, **limits)
    assert result.converged and result.objective == pytest.approx(found.fun, rel=1e-3)


def test_the_lightest_bar_under_a_norm_of_its_strain():
    """The least volume with a 4-norm of q / rho of at most 3 has rho ~ q^(4/5)."""
    bar = Bar()
    norm = sp.of_integrals(lambda total: total**0.25, bar.integral(bar.u.dx(0) ** 4))
    limit = sp.Constraint(norm, upper=3.0)
    result = sp.solve(bar.problem(objective=bar.integral(bar.rho), constraints=[limit]))
    total = (force(0.5)(GRID) ** 0.8).mean()
    assert result.converged and result.objective == pytest.approx(total**1.25 / 3, rel=2e-3)
    assert bar.error(result.control, lambda x: force(0.5)(x) ** 0.8 * total**0.25 / 3) < 0.01
    assert bar.value(result.state.dx(0) ** 4) ** 0.25 == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_an_equality_and_a_lower_limit_beside_a_slack_one():
    """With 0.2 in each half, the density is in proportion to q within each."""
    bar = Bar(48, length=0.013)
    left = bar.integral(ufl.conditional(bar.x[0] < 0.5, bar.rho, 0))
    right = bar.integral(ufl.conditional(bar.x[0] > 0.5, bar.rho, 0))
    limits = [
        sp.Constraint(left, 0.2, 0.2),
        sp.Constraint(-right, lower=-0.2),
        sp.Constraint(left + right, 0.1, 9.0),
    ]
    result = sp.solve(bar.problem(constraints=limits))
    halves = (0.5 + np.array([0.5, -0.5]) / np.pi) ** 2
    assert result.converged and result.objective == pytest.approx(halves.sum() / 0.2, rel=5e-3)
    assert result.constraint_multipliers == pytest.approx([*(halves * [25, -25]), 0], rel=0.03)


def test_a_price_on_the_volume_needs_no_constraint():
    """The gradient then vanishes everywhere, so that it is no scale for its own gap."""
    bar = Bar(12)
    objective = bar.work(bar.u) + bar.integral(bar.rho / VOLUME**2)
    result = sp.solve(bar.problem(objective=objective, constraints=[]))
    bar.assert_best(result, force(0.5), objective=2 / VOLUME)


def test_an_exact_fit_converges():
    bar = Bar(12)
    misfit = sp.of_integrals(lambda work: (work - 3) ** 2, bar.work(bar.u))
    result = sp.solve(bar.problem(objective=misfit, constraints=[]))
    assert result.converged and bar.value(bar.force * result.state.dx(0)) == pytest.approx(
        3, rel=1e-3
    )


@pytest.mark.parametrize("unit, offset", [(1e-12, 0.0), (1e9, 0.0), (1.0, 1e4)])
def test_units_and_offsets_change_no_step(unit, offset):
    plain, bar = sp.solve(Bar().problem()), Bar()
    scale, shift = fem.Constant(bar.mesh, unit), fem.Constant(bar.mesh, offset)
    limit = sp.Constraint(bar.integral(bar.rho / scale), upper=VOLUME / unit)
    objective = scale * bar.work(bar.u) + bar.integral(shift)
    result = sp.solve(bar.problem(objective=objective, constraints=[limit]))
    assert result.iterations == plain.iterations
    assert result.control.x.array == pytest.approx(plain.control.x.array, abs=1e-5)


@pytest.mark.slow
def test_the_cantilever_is_as_stiff_as_the_loops_in_far_fewer_solves():
    result = sp.solve(density_problems.beam(20))
    loop = cantilever.optimality_criteria(20) if MPI.COMM_WORLD.size == 1 else (226.94, 90)
    assert result.converged and result.objective < 1.005 * loop[0]
    assert result.pde_solves < loop[1] / 2


@pytest.mark.slow
def test_a_projection_removes_the_grey_and_keeps_the_volume():
    def grey(result, material):
        space = (
            material.function_space
            if isinstance(material, fem.Function)
            else result.control.function_space
        )
        dx = ufl.dx(space.mesh, degree=2)
        forms = 4 * material * (1 - material) * dx, material * dx
        return [space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(f))) / 3 for f in forms]

    plain, sharp = (sp.solve(density_problems.beam(20, sharpness)) for sharpness in (None, 16))
    assert sharp.converged and sharp.objective < 0.85 * plain.objective
    left, volume = grey(sharp, sharp.control.projected())
    assert left < grey(plain, plain.control)[0] / 3 and volume == pytest.approx(0.5, rel=1e-3)
    assert float(sharp.control.sharpness.value) == 16
    again = sp.solve(density_problems.beam(20, 16), start=sharp)
    assert again.converged and again.iterations < 5


@pytest.mark.slow
def test_multigrid_bears_the_contrast_in_3d():
    factored, cycled = (
        sp.solve(density_problems.block(6), linear_solver=name) for name in ("factor", "multigrid")
    )
    assert cycled.converged and cycled.objective == pytest.approx(factored.objective, rel=1e-5)
    assert cycled.plan.state_solver == "multigrid"
    assert 0 < cycled.inner_iterations < 60 * cycled.pde_solves


@pytest.mark.slow
@pytest.mark.long
def test_a_limit_on_the_stress_holds_or_is_named():
    problem, norm = density_problems.angle(30, limit=1e9)
    free = sp.solve(problem)
    limit = 0.97 * norm(free)
    problem, norm = density_problems.angle(30, limit)
    result = sp.solve(problem)
    assert result.converged and norm(result) == pytest.approx(limit, rel=1e-3)
    assert result.constraint_multipliers[1] > 0
    hopeless = replace(problem.constraints[1], upper=limit / 2)
    result = sp.solve(replace(problem, constraints=[problem.constraints[0], hopeless]))
    assert result.status == "infeasible" and "'stress'" in result.message


@pytest.mark.slow
@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="the loop by hand is serial")
def test_the_benchmark_runs(capsys):
    assert densities.main(["--quick", "loop", "fine", "solid", "loads", "risk", "messages"]) == 0
    table = capsys.readouterr().out
    assert "| 30 x 10 |" in table and "| CVaR |" in table and "lacks supports" in table
