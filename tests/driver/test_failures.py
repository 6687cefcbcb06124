"""Trouble either passes or ends the run with its cause, and the last good iterate."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models.test_user_problems import InputValues, assert_optimal
from sampling.test_sampling import with_samples
from ufl import dx, grad, inner

import sisqo_pde as sp
from problems import boundary, coefficient, distributed, semilinear


def program(**changes):
    """Minimise |x|^2 / 2 on the plane x0 + x1 = 2."""
    parts = {
        "start": [3.0, 0.0, 1.0],
        "objective": lambda x: x @ x / 2,
        "gradient": lambda x: x,
        "constraints": lambda x: [x[0] + x[1] - 2],
        "jacobian": lambda x: [[1, 1, 0]],
        "hessian": lambda x, y: np.eye(3),
    }
    return sp.NonlinearProgram(**parts | changes)


@pytest.mark.parametrize("lipschitz", ["step", "fixed"])
def test_a_nan_at_a_trial_point_shortens_the_step(lipschitz):
    trials = []

    def objective(x):
        trials.append(x.min())
        return np.sum(x - np.log(x)) if x.min() > 0 else np.nan

    changes = {"gradient": lambda x: 1 - 1 / x, "hessian": lambda x, y: np.diag(x**-2)}
    problem = program(start=[1.0, 1.0, 30.0], objective=objective, **changes)
    result = sp.solve(problem, lipschitz=lipschitz, objective_lipschitz=1e-3)
    assert min(trials) < 0
    assert result.converged and result.control == pytest.approx(1, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.long
def test_a_nan_in_the_pde_shortens_the_step():
    s = InputValues()
    z = fem.Constant(s.mesh, 50.0)
    residual = s.laplace - ufl.ln(z) * s.v * dx
    assert_optimal(s.problem(z, residual, (s.misfit**2 + 1e-3 * (z - 1) ** 2) * dx))


def test_a_nan_in_the_gradient_keeps_the_last_good_iterate():
    result = sp.solve(program(gradient=lambda x: x if x[0] == 3 else np.nan * x))
    assert result.status == "not_finite" and list(result.control) == [3, 0, 1]


def test_a_nan_at_the_start_is_bad_input():
    with pytest.raises(sp.InputError, match=r"At the starting point.*NaN"):
        sp.solve(program(constraints=lambda x: [np.nan]))


@pytest.mark.parametrize("start", [[3.0, 1.0], [1.0, 1.01]])
def test_a_hessian_that_is_zero_at_the_start(start):
    result = sp.solve(
        sp.NonlinearProgram(
            start=start,
            objective=np.sum,
            gradient=np.ones_like,
            constraints=lambda x: [x @ x - 2],
            jacobian=lambda x: [2 * x],
            hessian=lambda x, y: 2 * y[0] * np.eye(2),
        )
    )
    assert result.converged and result.control == pytest.approx([-1, -1])


def test_a_repeated_constraint_does_no_harm():
    twice = {"constraints": lambda x: [x[0] + x[1] - 2] * 2, "jacobian": lambda x: [[1, 1, 0]] * 2}
    result = sp.solve(program(**twice))
    assert result.converged and result.control == pytest.approx([1, 1, 0], abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": lambda x: [x[0] - 1, x[0] - 2], "jacobian": lambda x: [[1, 0, 0]] * 2},
        {
            "constraints": lambda x: [x[0] ** 2 + 1],
            "jacobian": lambda x: [[2 * x[0], 0, 0]],
            "hessian": lambda x, y: np.diag([1 + 2 * y[0], 1, 1]),
        },
    ],
    ids=["contradiction", "no real root"],
)
def test_infeasible_constraints(changes):
    result = sp.solve(program(**changes))
    assert result.status == "infeasible" and np.isfinite(result.control).all()


@pytest.mark.parallel
@pytest.mark.long
def test_a_pde_without_a_solution():
    s = InputValues()
    z = fem.Function(s.space)
    residual = s.laplace - (30 * ufl.exp(s.w) + z) * s.v * dx
    result = sp.solve(
        s.problem(z, residual, (s.w**2 + z**2) * dx, lower=0, upper=1), max_iterations=40
    )
    assert result.status == "infeasible" and "No state was found" in result.message


@pytest.mark.parametrize("power", [1, 2])
def test_an_unbounded_objective(power):
    falling = {
        "objective": lambda x: -(x[2] ** power),
        "gradient": lambda x: [0, 0, -power * x[2] ** (power - 1)],
        "hessian": lambda x, y: np.diag([0, 0, -2.0 * (power - 1)]),
    }
    result = sp.solve(program(**falling))
    assert result.status == "unbounded" and np.isfinite(result.control).all()


@pytest.mark.parallel
@pytest.mark.parametrize("cost", [0, -1])
def test_an_unbounded_control_problem(cost):
    s = InputValues()
    z = fem.Function(s.space)
    result = sp.solve(s.problem(z, s.laplace - z * s.v * dx, (s.w + cost * z**2) * dx))
    assert result.status == "unbounded"


@pytest.mark.parallel
@pytest.mark.parametrize("module", [distributed, boundary])
def test_a_stalled_krylov_solve(module):
    result = sp.solve(module.problem(8), max_krylov_per_step=1, krylov_tolerance=1e-4)
    assert result.status == "krylov_stalled" and "iteration limit" in result.message


@pytest.mark.parallel
def test_an_indefinite_preconditioner():
    s = InputValues()
    u, v = ufl.TrialFunction(s.space), s.v
    indefinite = (inner(grad(u), grad(v)) - 100 * u * v) * dx
    metric = sp.Metric(state=u * v * dx, control=u * v * dx, constraint=indefinite)
    assert sp.solve(s.tracking(metric=metric)).status == "indefinite_preconditioner"


def test_a_wrong_gradient_is_found_by_check_and_never_converges_silently():
    wrong = program(gradient=lambda x: x + np.array([0, 0, 5]))
    report = sp.check(wrong)
    assert [test.passed for test in report.tests] == [False, True, True]
    assert "gradient FAILED" in str(report)
    assert not sp.check(program(hessian=lambda x, y: 2 * np.eye(3))).passed
    assert not sp.check(program(jacobian=lambda x: [[1, 1.01, 0]])).passed


@pytest.mark.parametrize("module", [distributed, boundary, semilinear])
def test_a_tolerance_below_rounding_is_not_claimed(module):
    good = sp.solve(module.problem(8), tol=1e-10)
    result = sp.solve(module.problem(8), tol=1e-20)
    assert good.converged and not result.converged and result.iterations < 50
    assert result.control_norm == pytest.approx(good.control_norm, rel=1e-9)


def test_an_optimal_control_of_zero():
    problem = with_samples(distributed.problem(8), lambda slot: sp.FiniteSum({slot: [0.0]}))
    assert sp.solve(problem).iterations == 0
    problem.control.x.array[:] = 1
    result = sp.solve(problem)
    assert result.converged and result.control_norm < 1e-10


@pytest.mark.parametrize(
    "make",
    [
        distributed.problem,
        boundary.problem,
        semilinear.problem,
        coefficient.problem,
        lambda cells: boundary.problem(cells, lower=-4, upper=4),
    ],
    ids=["distributed", "boundary", "semilinear", "coefficient", "bounds"],
)
def test_scaling_changes_nothing(make):
    controls = []
    for objective, pde in [(1, 1), (1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8), (1e-8, -1e8)]:
        problem = make(8)
        a, b = (fem.Constant(problem.state.function_space.mesh, float(s)) for s in (objective, pde))
        scaled = {"objective": a * problem.objective, "residual": b * problem.residual}
        result = sp.solve(dataclasses.replace(problem, **scaled))
        assert result.converged
        controls.append(result.control.x.array)
    assert abs(controls - controls[0]).max() < 1e-5 * abs(controls[0]).max()


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_a_program_changes_nothing(scale):
    scaled = program(
        objective=lambda x: scale * x @ x / 2,
        gradient=lambda x: scale * x,
        hessian=lambda x, y: scale * np.eye(3),
        constraints=lambda x: [(x[0] + x[1] - 2) / scale],
        jacobian=lambda x: np.array([[1, 1, 0]]) / scale,
    )
    assert sp.solve(scaled).control == pytest.approx([1, 1, 0], abs=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("where", ["sampler", "field", "callback"])
def test_an_exception_on_one_rank_reaches_all_and_loses_nothing(where):
    comm, calls = MPI.COMM_WORLD, []

    def fail(place, value=None):
        calls.append(place)
        if place == where and calls.count(place) > 2 and comm.rank == comm.size - 1:
            raise KeyError("no such valve")
        return value

    def samples(slot):
        return sp.Distribution(lambda rng: fail("sampler", {slot: lambda x: fail("field", x[0])}))

    problem = with_samples(distributed.problem(4), samples)
    problem.control.x.array[:] = 7
    with pytest.raises(Exception, match="no such valve"):
        sp.solve(problem, callback=lambda row: fail("callback"))
    assert np.all(problem.control.x.array == 7)
