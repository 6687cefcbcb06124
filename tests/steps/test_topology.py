"""Densities as plain Functions: nearly flat objectives, and stopping on the objective."""

import dataclasses

import pytest
from ufl import dx

import sisqo_pde as sp
from experiments.benchmark import cantilever

pytestmark = pytest.mark.parallel


@pytest.mark.slow
@pytest.mark.long
def test_a_filter_in_a_mixed_state_does_as_well_as_optimality_criteria():
    result = sp.solve(cantilever.problem(20), stopping="objective", tol=1e-3)
    # The loop by hand stops at 226.94.
    assert result.converged and result.objective < 1.01 * 226.94


@pytest.mark.slow
def test_a_run_stops_on_its_objective_and_says_so(shared_tmp):
    def solve(**options):
        return sp.solve(sp.load_problem("topology", cells=16), tol=1e-3, **options)

    early, whole = solve(stopping="objective"), solve()
    assert early.converged and "no bound on the error" in early.message
    assert early.iterations < whole.iterations and early.objective < 1.01 * whole.objective
    assert early.constraint_values[0] == pytest.approx(0.4)
    stored = {"stopping": "objective", "checkpoint": shared_tmp}
    assert not solve(max_iterations=early.iterations - 1, **stored).converged
    assert solve(resume=True, max_iterations=200, **stored).iterations == early.iterations


def test_a_level_objective_is_no_convergence_while_a_constraint_is_missed():
    plain = sp.load_problem("distributed", cells=6, upper=1.0)
    beyond = dataclasses.replace(plain, constraints=[sp.Constraint(plain.control * dx, lower=2.0)])
    assert sp.solve(beyond, stopping="objective", tol=0.5).status == "infeasible"


def test_endless_samples_have_no_objective_to_stop_on():
    plain = sp.load_problem("distributed", cells=6)
    endless = sp.Distribution(lambda rng: plain.samples.term(int(rng.integers(2))))
    with pytest.raises(sp.InputError, match="endless samples"):
        sp.solve(dataclasses.replace(plain, samples=endless), stopping="objective")
