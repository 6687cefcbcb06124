"""GMRES on the condensed system changes the work, and not the answer."""

import dataclasses

import pytest
from oracles import PaperProblem

import sisqo_pde as sp
from problems import distributed
from sisqo_pde.plan import stationary as choice
from sisqo_pde.steps.full_space import gmres

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def on_small_meshes(monkeypatch):
    monkeypatch.setattr(choice, "_LARGE", 0)


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
def test_it_takes_fewer_iterations_than_minres(sign):
    def solve(**options):
        problem = distributed.problem(80)
        return sp.solve(dataclasses.replace(problem, residual=sign * problem.residual), **options)

    direct, result = PaperProblem("distributed", 80), solve()
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
    assert direct.state_error(result) < 1e-8
    assert result.krylov_iterations <= 0.7 * solve(step_solver="minres").krylov_iterations


def test_minres_takes_over_where_it_is_slow(monkeypatch):
    monkeypatch.setattr(gmres, "_MOST", 2)
    direct, result = PaperProblem("distributed", 24), sp.solve(distributed.problem(24))
    assert result.converged and direct.control_error(result, direct.control()) < 1e-6
