"""ReducedProblem against Taylor's theorem, `solve`, and dense algebra."""

import inspect
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from heat import Heat
from random_oracle import MASS, Case, nodal

import sisqo_pde as sp
from experiments.robustness.small_gallery import FILES, small_problem
from sisqo_pde.state_solvers.operator import StateOperator

pytestmark = pytest.mark.parallel


def assert_taylor(J, x, spread):
    """Without the terms of first and of second order, the rest falls at order 2 and 3."""
    d = spread * np.random.default_rng(0).uniform(0.5, 1, len(x))
    value, slope, bend = J.value(x), J.gradient(x) @ d, J.hessian_product(x, d) @ d
    steps = np.array([1e-2, 5e-3])
    first = np.array([J.value(x + h * d) for h in steps]) - value - steps * slope
    second = first - steps**2 * bend / 2
    assert first[0] / first[1] == pytest.approx(4, rel=0.05)
    assert abs(second[0]) < 1e-6 * abs(first[0]) + 1e-13 * abs(value) or second[0] / second[1] > 7


@pytest.mark.parametrize("name", sorted(FILES))
def test_taylor_tests_pass_for_each_built_in_problem(name):
    """They have field, boundary, scalar, Dirichlet and initial controls, alone and together."""
    problem = small_problem(name).without("state_lower", "state_upper")
    if isinstance(problem.samples, sp.Distribution):
        rng = np.random.default_rng(1)
        draws = [problem.samples.draw(0, k) for k in range(3)]
        terms = {slot: [draw[slot] for draw in draws] for slot in draws[0]}
        problem = replace(problem, samples=sp.FiniteSum(terms, rng.uniform(1, 2, 3)))
    J = sp.ReducedProblem(problem)
    x = J.start + 0.05
    assert_taylor(J, x, 0.5)
    rounding = 1e-12 if problem.densities else 0  # of the filter and its inverse
    assert abs(J.flatten(J.unflatten(x)) - x).max() <= rounding


@pytest.mark.parametrize("random", ["h", "afgh"], ids=["shared state", "random PDE"])
@pytest.mark.parametrize("risk", [None, sp.CVaR(0.6), sp.MeanVariance(5.0)], ids=repr)
def test_risks_match_the_costs_of_the_samples(random, risk):
    case = Case(5, random, cubic=3.0)
    J = sp.ReducedProblem(problem := case.problem(risk=risk))
    x = J.flatten(lambda x: 5 + 10 * x[0])
    costs = sp.evaluate(problem, J.unflatten(x))
    right = (
        costs.cvar(0.6) if isinstance(risk, sp.CVaR) else costs.mean + bool(risk) * 5 * costs.std**2
    )
    assert J.value(x) == pytest.approx(right, rel=1e-9)
    assert_taylor(J, x, 10.0)
    states = case.states(nodal(J.unflatten(x)))[0]
    assert nodal(J.state(x)) == pytest.approx(case.weights @ states, abs=1e-9)


def test_l_bfgs_b_finds_the_optimum_of_solve_in_time():
    problem = Heat().problem(lower=-1.0, upper=2.0)
    J, tight = sp.ReducedProblem(problem), {"ftol": 0, "gtol": 1e-13}
    found = scipy.optimize.minimize(
        J.value, J.start, jac=J.gradient, bounds=J.bounds, options=tight
    )
    result, (lower, upper) = sp.solve(problem, tol=1e-9), J.bounds
    assert found.fun == pytest.approx(result.objective, rel=1e-9)
    assert found.x == pytest.approx(J.flatten(result), abs=1e-3)
    assert (found.x == lower).any() and (found.x == upper).any()
    assert sp.evaluate(problem, result).mean == pytest.approx(result.objective, rel=1e-10)
    assert J.state(J.flatten(result))[-1].x.array == pytest.approx(result.state[-1].x.array)


def test_the_riesz_map_inverts_the_mass_matrix():
    J = sp.ReducedProblem(Case().problem())
    g = np.random.default_rng(0).normal(size=len(J.start))
    assert MASS @ nodal(J.unflatten(J.riesz(g))) == pytest.approx(nodal(J.unflatten(g)))


def test_a_value_and_a_gradient_cost_one_state_solve_and_one_adjoint_solve(monkeypatch):
    J, calls, solve = sp.ReducedProblem(small_problem("boundary")), [], StateOperator.solve

    def counted(operator, rhs, transposed=False):
        calls.append("adjoint" if transposed else "state")
        return solve(operator, rhs, transposed)

    monkeypatch.setattr(StateOperator, "solve", counted)
    for x in (J.start + 1, J.start + 2):
        J.value(x), J.gradient(x), J.value(x), J.gradient(x)
    assert calls == ["state", "adjoint"] * 2


def test_it_leaves_the_users_functions_and_follows_their_data():
    heat = Heat()
    J = sp.ReducedProblem(heat.problem())
    x, before = J.start + 1, heat.before.x.array.copy()
    value = J.value(x)
    assert not heat.w.x.array.any() and not heat.z.x.array.any() and heat.t.value == 0
    assert np.array_equal(heat.before.x.array, before)
    heat.cost.value += 1
    assert J.value(x) == pytest.approx(value + (heat.times[-1] - heat.times[0]) / 2)
    heat.before.x.array[:] = 0
    assert J.value(x) == pytest.approx(sp.ReducedProblem(heat.problem()).value(x), rel=1e-12)


def test_it_names_bad_arrays_and_failed_state_solves_and_stays_usable():
    mesh = sp.unit_mesh(4)
    space, z = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 1.0)
    w, v = fem.Function(space), ufl.TestFunction(space)
    walls = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    bratu = (ufl.inner(ufl.grad(w), ufl.grad(v)) - z * ufl.exp(w) * v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, walls, space)]
    problem = sp.ControlProblem(
        state=w, control=z, residual=bratu, objective=w**2 * ufl.dx, bcs=bcs
    )
    J = sp.ReducedProblem(problem)
    value = J.value([0.5])
    for bad, words in ([1, 2], "flat array of 1 numbers"), ([np.nan], "NaN"), ([50], "state solve"):
        with pytest.raises(sp.InputError, match=words):
            J.gradient(bad)
    assert J.value([0.5]) == value and J.value([0.4]) < value


@pytest.mark.slow
@pytest.mark.parametrize("cells, volume", [(4, None), (32, None), (4, -1.0)])
def test_the_documented_call_finds_the_optimum(cells, volume):
    problem = sp.load_problem("distributed", cells=cells, regularization=1e-3)
    if volume:
        problem = replace(
            problem, constraints=[sp.Constraint(problem.control * ufl.dx, upper=volume)]
        )
    [example] = re.findall(r"```python(.*?)```", inspect.getdoc(sp.ReducedProblem), re.S)
    exec(inspect.cleandoc(example), names := {"sp": sp, "scipy": scipy, "problem": problem})
    best = names["J"].flatten(sp.solve(problem))
    assert np.linalg.norm(names["found"].x - best) < 1e-3 * np.linalg.norm(best)


def test_it_follows_the_control_before_the_first_step():
    heat = Heat()
    last = fem.Function(heat.space)
    objective = heat.objective + (heat.z - last) ** 2 * ufl.dx
    problem = heat.problem(objective=objective, time=heat.time(previous_control={heat.z: last}))
    J = sp.ReducedProblem(problem)
    before = J.value(J.start)
    last.x.array[:] = 3
    assert J.value(J.start) - before == pytest.approx(9 * np.diff(heat.times)[0])


def test_it_refuses_what_it_would_leave_out():
    case = Case()
    with pytest.raises(sp.InputError, match="cannot keep bounds on the state"):
        sp.ReducedProblem(case.problem(state_upper=1.0))
    endless = sp.Distribution(lambda rng: {case.inputs["h"]: rng.normal()})
    with pytest.raises(sp.InputError, match="no exact mean"):
        sp.ReducedProblem(case.problem(samples=endless))
