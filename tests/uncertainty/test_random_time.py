"""A random heat equation, against a dense solve."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from random_oracle import COST, INSIDE, MASS, POINTS, Case, hill, nodal, stiffness
from ufl import dx

import sisqo_pde as sp

STEPS, DT = 3, 0.1


def march(case, starts, controls):
    """Each sample's states and cost."""
    states, costs = [], []
    for a, start in zip(case.columns["a"], starts, strict=True):
        matrix, rows = MASS / DT + stiffness(a), [start * hill(POINTS)]
        for z in controls:
            w = np.where(INSIDE, 0, 0.05).astype(z.dtype)
            rhs = MASS @ (rows[-1] / DT + z) - matrix @ w
            w[INSIDE] = np.linalg.solve(matrix[INSIDE][:, INSIDE], rhs[INSIDE])
            rows.append(w)
        misfits = np.array(rows[1:]) - hill(POINTS)
        costs.append(DT * np.sum(misfits @ MASS * misfits + COST * controls @ MASS * controls) / 2)
        states.append(rows)
    return np.array(states), np.array(costs)


@pytest.mark.parametrize("weight", [0.0, 100.0])
def test_a_random_conductivity_and_initial_state(weight):
    case, starts = Case(3, "a"), [0.0, 0.4, 1.0]
    before, dt = fem.Function(case.space), fem.Constant(case.domain, DT)
    case.random[before] = [lambda x, start=start: start * hill(x) for start in starts]
    problem = case.problem(samples=None)
    problem = replace(
        problem,
        residual=problem.residual + (case.w - before) / dt * problem.residual.arguments()[0] * dx,
        time=sp.Time(DT * np.arange(STEPS + 1), previous=before, dt=dt),
        samples=sp.FiniteSum(case.random, case.weights),
        risk=sp.MeanVariance(weight),
    )
    result, p = sp.solve(problem, tol=1e-8), case.weights
    controls = np.array([nodal(z) for z in result.control])

    def risk(z):
        costs = march(case, starts, z.reshape(STEPS, -1))[1]
        return p @ (costs + weight * (costs - p @ costs) ** 2)

    def slope(z):
        return np.array([risk(z + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(z))])

    assert result.converged
    assert result.objective == pytest.approx(risk(controls))
    assert np.linalg.norm(slope(controls.ravel())) < 1e-8 * np.linalg.norm(
        slope(0 * controls.ravel())
    )
    states, costs = march(case, starts, controls)
    mean = np.tensordot(p, states, 1)
    deviation = np.sqrt(np.tensordot(p, (states - mean) ** 2, 1))
    for series, values in [
        (result.state, mean),
        (result.state_deviation, deviation),
        (result.state_for(2), states[2]),
    ]:
        assert np.array([nodal(w) for w in series]) == pytest.approx(values, abs=1e-8)
    assert sp.evaluate(problem, result).costs == pytest.approx(costs)
    tail = sp.solve(replace(problem, risk=sp.CVaR(0.5)))
    assert tail.converged
    assert tail.objective < sp.evaluate(problem, result).cvar(0.5)
