"""Time together with random inputs and risk, against Ipopt on all steps and samples at once."""

import numpy as np
import pytest
from heat import Heat, start
from ufl import dx

import sisqo_pde as sp


def test_time_a_random_coefficient_cvar_bounds_and_a_constraint():
    heat, values, weights = Heat(), [0.1, 0.2, 0.5, 1.5], np.array([0.4, 0.3, 0.2, 0.1])
    problem = heat.problem(
        samples=sp.FiniteSum({heat.a: values}, weights),
        risk=sp.CVaR(0.6),
        lower=-1.5,
        upper=1.0,
        constraints=[sp.Constraint(heat.z * dx, lower=-0.05)],
    )
    result, nlp = sp.solve(problem, tol=1e-8), heat.program(-1.5, 1.0)
    level, excess = nlp.variable(1), nlp.variable(4, lower=0)
    for i, a in enumerate(values):
        nlp.require(level + excess[i] - heat.goal(heat.march(heat.z_, a=a)), upper=np.inf)
    nlp.require(heat.total(nlp.times(nlp.lumps, z) for z in heat.z_), -0.05, np.inf)
    multipliers = heat.matches(result, level + nlp.times(weights, excess) / 0.4)
    assert result.constraint_multipliers == pytest.approx(multipliers[-1:], rel=1e-5)
    assert multipliers[-1] < -1e-4 and (result.control_min, result.control_max) == (-1.5, 1.0)


def test_a_random_initial_state(shared_tmp):
    heat, starts = Heat(), [start, lambda x: 2 * x[1]]
    problem = heat.problem(samples=sp.FiniteSum({heat.before: starts}))
    result, nlp = sp.solve(problem, tol=1e-8), heat.program(-np.inf, np.inf)
    first = np.array([field(heat.points) for field in starts])
    heat.matches(result, sum(heat.goal(heat.march(heat.z_, w)) for w in first) / 2)
    sp.save_result(shared_tmp, result)
    for found in (result, sp.load_result(shared_tmp, problem)):
        assert nlp.error(found.state[0], first.mean(axis=0)) < 1e-12
        assert nlp.error(found.state_deviation[0], first.std(axis=0)) < 1e-6
        assert list(found.state_deviation.times) == list(heat.times)
    assert sp.solve(problem, start=result, tol=1e-6).history[0].stationarity < 1e-6
