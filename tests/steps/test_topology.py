"""Topology optimization: nearly flat objectives, and stopping on the objective."""

import dataclasses

import pytest
from oracles import PaperProblem
from steps.test_bounds import solve_qp
from tuned import solve_tuned
from ufl import dx

import sisqo_pde as sp
from experiments.benchmark import cantilever

pytestmark = pytest.mark.parallel


def test_a_factor_of_the_kkt_matrix_takes_over_from_slow_cg():
    direct = PaperProblem("distributed", 16)
    problem = sp.load_problem("distributed", cells=16, lower=-25.0, upper=50.0)
    result = solve_tuned(problem, {"cg_iterations": 5, "without": ("coarse_space",)})
    assert result.converged and result.plan.preconditioner == "kkt_factor"
    assert direct.control_error(result, solve_qp(direct, -25.0, 50.0)) < 1e-4
    assert result.krylov_iterations < 30


@pytest.mark.slow
def test_the_factor_gives_way_where_the_hessian_is_indefinite():
    forced = solve_tuned(
        sp.load_problem("topology", cells=16), {"without": ("control_metric",)}, tol=1e-4
    )
    assert forced.converged and forced.plan.preconditioner == "kkt_factor"
    polished = sp.solve(sp.load_problem("topology", cells=16), start=forced, tol=1e-4)
    assert polished.plan.preconditioner == "control_metric"
    assert polished.objective == pytest.approx(forced.objective, rel=1e-8)


@pytest.mark.slow
@pytest.mark.long
def test_the_convex_stage_of_simp_beats_optimality_criteria():
    result = sp.solve(cantilever.problem(20, power=1), tol=1e-3)
    # The loop by hand stops at 152.66.
    assert result.converged and result.objective < 152.6 and result.krylov_iterations < 1500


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
