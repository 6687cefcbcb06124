"""GMRES on the condensed system changes the work, and not the answer."""

import dataclasses

import pytest
from oracles import PaperProblem
from tuned import solve_tuned

from problems import distributed

pytestmark = pytest.mark.parallel

AS_IF_LARGE = {"one_step": 0}


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
def test_it_takes_fewer_iterations_than_minres(sign):
    def solve(**options):
        problem = distributed.problem(80)
        problem = dataclasses.replace(problem, residual=sign * problem.residual)
        return solve_tuned(problem, AS_IF_LARGE, **options)

    direct, result = PaperProblem("distributed", 80), solve()
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
    assert direct.state_error(result) < 1e-8
    assert result.krylov_iterations <= 0.7 * solve(step_solver="minres").krylov_iterations


@pytest.mark.parametrize(
    "regularization, sign, most",
    [
        (1e-5, 1, 9),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [(1, -1, 9), (1e-9, 1, 30)]),
    ],
)
def test_cycles_on_the_whole_system_match_a_direct_solve(regularization, sign, most):
    problem = distributed.problem(50, regularization=regularization)
    problem = dataclasses.replace(problem, residual=sign * problem.residual)
    result = solve_tuned(problem, AS_IF_LARGE, linear_solver="multigrid")
    assert result.plan.step_solver == "gmres" and result.plan.lattices
    growth = 1.3 if result.ranks > 1 else 1  # across ranks a sweep is block Jacobi
    assert result.converged and result.krylov_iterations <= growth * most
    direct = PaperProblem("distributed", 50, regularization=regularization)
    assert direct.control_error(result, direct.control()) < 1e-6


def test_minres_takes_over_where_it_is_slow():
    direct = PaperProblem("distributed", 24)
    result = solve_tuned(distributed.problem(24), AS_IF_LARGE | {"matched_gmres_iterations": 2})
    assert result.plan.step_solver == "minres" and result.plan.failed == ("gmres",)
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
