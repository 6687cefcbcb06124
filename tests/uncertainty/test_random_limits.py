"""The work and the deadline of a curved constraint on a random state."""

import pytest
from random_oracle import Case
from ufl import dx

import sisqo_pde as sp
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import ReducedPoint


@pytest.fixture
def problem():
    case = Case(4)
    return case.problem(constraints=[sp.Constraint(case.w**2 * dx, upper=0.05)])


def test_products_do_not_solve_the_samples_again(problem, monkeypatch):
    states, at = [], ReducedModel.at
    monkeypatch.setattr(ReducedModel, "at", lambda *a: states.append(1) or at(*a))
    result = sp.solve(problem)
    assert result.converged and len(states) <= 3 * 4 * (result.iterations + 1)


def test_a_deadline_inside_a_product_ends_the_run(problem, monkeypatch):
    def late(*_):
        raise Breakdown("max_seconds")

    monkeypatch.setattr(ReducedPoint, "integral_product", late)
    assert sp.solve(problem).status == "max_seconds"
