"""Bounds on the control."""

import dataclasses

import clarabel
import numpy as np
import pytest
from dolfinx import fem
from models.test_paper_problems import PROBLEMS, both
from oracles import PaperProblem
from scipy import sparse
from ufl import dx

import sisqo_pde as sp
from problems import coefficient, distributed, elasticity, snapshots
from sisqo_pde.steps.reduced.active_set import ActiveSetSolve

LIMITS = {"distributed": 50.0, "boundary": 4.0}


def solve_qp(direct, lower, upper):
    """The optimal control by an interior-point solver."""
    states, count = len(direct.states), len(direct.controls)
    pick = sparse.eye_array(count, states + count, k=states)
    rows = sparse.vstack([direct.J, pick, -pick], format="csc")
    sides = np.r_[np.zeros(states), np.broadcast_to(upper, count), -np.broadcast_to(lower, count)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(states), clarabel.NonnegativeConeT(2 * count)]
    hessian = sparse.triu(1e6 * direct.H, format="csc")
    solution = clarabel.DefaultSolver(
        hessian, -1e6 * direct.load, rows, sides, cones, settings
    ).solve()
    return np.array(solution.x)[states:]


@pytest.mark.parallel
@both
@pytest.mark.parametrize("sides", ["both", "lower", "upper"])
@pytest.mark.long
def test_control_matches_a_qp_solver(name, sides):
    limit, direct = LIMITS[name], PaperProblem(name, 16)
    lower, upper = (None if sides == "upper" else -limit / 2), (None if sides == "lower" else limit)
    result = sp.solve(PROBLEMS[name].problem(cells=16, lower=lower, upper=upper))
    assert result.converged
    assert direct.control_error(result, solve_qp(direct, lower or -1e3, upper or 1e3)) < 1e-4
    assert direct.state_error(result) < 1e-9
    control = direct.nodal(result.control)[direct.controls]
    multiplier = direct.nodal(result.bound_multiplier)[direct.controls]
    assert (result.control_min, result.control_max) == (control.min(), control.max())
    assert (lower or -np.inf) <= control.min() and control.max() <= (upper or np.inf)
    assert np.all(control[multiplier < 0] == lower) and np.all(control[multiplier > 0] == upper)
    assert 0.15 < np.mean(multiplier != 0) < 0.9


@pytest.mark.parallel
def test_bounds_that_are_fields_and_meet_in_places():
    def upper(x):
        return np.maximum(120 * x[0] - 60, -20)

    domain, direct = sp.unit_mesh(12), PaperProblem("distributed", 12)
    lower = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    lower.x.array[:] = -20
    result = sp.solve(distributed.on_mesh(domain, lower=lower, upper=upper))
    reference = solve_qp(direct, -20, upper([np.arange(13**2) % 13 / 12]))
    assert result.converged and direct.control_error(result, reference) < 1e-4


@pytest.mark.parallel
@pytest.mark.long
def test_a_function_on_the_whole_mesh_bounds_a_boundary_control():
    def upper(x):
        return 1 + x[0] + 2 * x[1]

    domain = sp.unit_mesh(8)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    function.interpolate(upper)
    first, second = (
        sp.solve(PROBLEMS["boundary"].on_mesh(domain, upper=u)) for u in (upper, function)
    )
    assert second.objective == pytest.approx(first.objective, rel=1e-9)


@both
def test_work_stays_in_proportion(name):
    limit = LIMITS[name]
    free = sp.solve(PROBLEMS[name].problem(cells=64)).krylov_iterations
    coarse, fine = (
        sp.solve(PROBLEMS[name].problem(cells=n, lower=-limit, upper=limit)) for n in (64, 256)
    )
    assert coarse.converged and fine.converged
    assert fine.krylov_iterations <= 1.5 * coarse.krylov_iterations
    assert max(coarse.krylov_iterations, fine.krylov_iterations) <= 10 * free


@both
def test_idle_bounds_change_nothing(name):
    direct = PaperProblem(name, 16)
    result = sp.solve(PROBLEMS[name].problem(cells=16, lower=-1e4, upper=1e4))
    assert direct.control_error(result, direct.control()) < 1e-5
    assert not result.bound_multiplier.x.array.any()


@both
@pytest.mark.parametrize("estimator", ["sample", "adaptive", "full"])
def test_any_estimator_from_a_start_outside_the_bounds(name, estimator):
    limit, direct = LIMITS[name], PaperProblem(name, 8, noise=0.1)
    problem = PROBLEMS[name].problem(cells=8, noise=0.1, lower=-limit, upper=limit)
    problem.control.x.array[:] = 1e3
    result = sp.solve(problem, estimator=estimator, tol=3e-2)
    assert result.converged and (result.control_min, result.control_max) == (-limit, limit)
    assert direct.control_error(result, solve_qp(direct, -limit, limit)) < (
        1e-2 if estimator == "sample" else 3e-2
    )
    assert direct.state_error(result) < 1e-9


def assert_no_better_neighbour(problem, result, **bounds):
    """Fix the control at admissible points nearby, and compare objectives."""
    optimum, rng = result.control.x.array.copy(), np.random.default_rng(0)
    for change in (1e-2, -1e-2, 1e-2 * rng.normal(size=len(optimum))):
        other = fem.Function(result.control.function_space)
        other.x.array[:] = np.clip(optimum + change * abs(optimum).max(), *bounds.values())
        fixed = sp.solve(dataclasses.replace(problem, lower=other, upper=other))
        assert fixed.converged and fixed.objective > result.objective


@pytest.mark.parametrize(
    ("make", "lower", "upper"),
    [
        (coefficient.problem, 0.05, 0.5),
        (elasticity.problem, -0.05, 0.1),
        (lambda n: snapshots.problem(n, 20), 2, 8),
    ],
    ids=["coefficient", "elasticity", "snapshots"],
)
def test_other_kinds_of_problem(make, lower, upper):
    problem = dataclasses.replace(make(10), lower=lower, upper=upper)
    result = sp.solve(problem)
    assert result.converged and (result.control_min, result.control_max) == (lower, upper)
    assert_no_better_neighbour(problem, result, lower=lower, upper=upper)


@pytest.mark.parallel
def test_scalars():
    from models.test_user_problems import InputValues

    s = InputValues()
    z = fem.Constant(s.mesh, np.zeros(2))
    cost = (z[0] - 3) ** 2 + (z[1] - z[0]) ** 2
    problem = s.problem(z, s.laplace - z[0] * s.v * dx, cost * dx, lower=[0, -np.inf], upper=[1, 5])
    result = sp.solve(problem)
    assert result.control == pytest.approx([1, 1]) and result.bound_multiplier == pytest.approx(
        [4, 0]
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"lower": 2, "upper": 1}, {}, "lower bound 2 is above the upper bound 1"),
        ({"lower": lambda x: x[0] + x[1] - 1.9, "upper": 0}, {}, "lower bound 0.1 is above"),
        ({"upper": np.nan}, {}, "upper bound holds a NaN"),
        ({"lower": "low"}, {}, "lower bound must be made of real numbers"),
        ({"lower": 0}, {"preset": "paper"}, "need the projected step solver"),
    ],
)
def test_bad_bounds(bounds, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.solve(distributed.problem(cells=4, **bounds), **options)


@pytest.mark.parallel
def test_a_constraint_with_next_to_no_room_starts_as_active(monkeypatch):
    problem = distributed.problem(8)

    def solve(limit, **options):
        constraints = [sp.Constraint(problem.state * dx, upper=limit)]
        return sp.solve(dataclasses.replace(problem, constraints=constraints), **options)

    solve(0.2, max_iterations=1)
    rows, step = [], ActiveSetSolve._newton_step
    monkeypatch.setattr(
        ActiveSetSolve, "_newton_step", lambda *given: rows.append(given[2].rows) or step(*given)
    )
    assert solve(0.2 + 1e-11, tol=1e-9).converged
    assert rows and np.all(rows)
