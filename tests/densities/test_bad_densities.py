"""What a Density refuses, in words that name the cause."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bar import Bar
from dolfinx import fem

import sisqo_pde as sp
from experiments.benchmark import density_problems

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"length": 0.001}, "filter is shorter than the cells.*at least 0.0149"),
        ({"length": 0}, "length of a Density must be above 0"),
        ({"sharpness": np.nan}, "sharpness"),
        ({"start": 1.5}, "between 0 and 1"),
        ({"solid": lambda x: x[0] > 2}, "solid region of the Density holds no node"),
        ({"void": lambda x: x[0]}, "True or False"),
        ({"void": 3}, "a measure such as"),
        ({"solid": ufl.dx}, "must know"),
        ({"solid": lambda x: x[0] > -1}, "nothing to design"),
        ({"solid": lambda x: x[0] > 0.5, "void": lambda x: x[0] > 0.8}, "also solid"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(sp.InputError, match=cause):
        Bar(**arguments)


def test_what_does_not_go_with_it():
    bar = Bar()
    s = fem.Constant(bar.mesh, 1.0)
    beside = {"control": [bar.rho, s], "objective": s * bar.work(bar.u)}
    cases = {
        "does not go with a Shape": {"control": [bar.rho, sp.Shape(ufl.ds(bar.mesh))]},
        "bounds of a Density are numbers": {"upper": lambda x: x[0]},
        "Sensors cannot": {
            "objective": sp.Sensors(bar.mesh, [[0.5, 0.1]], [0.2], noise=1).misfit(bar.rho)
        },
        "takes no sparsity": {"sparsity": 1.0},
        "takes no prior": {"prior": sp.GaussianPrior(s, 0.0, 1.0)},
        "above the upper bound": {"lower": 1.5},
        "keeps no bounds on the state": {"state_upper": 3.0},
        "a lower and an upper bound on every other control": beside,
    }
    for cause, changes in cases.items():
        with pytest.raises(sp.InputError, match=cause):
            sp.solve(bar.problem(**changes))
    random = bar.problem(samples=sp.FiniteSum({bar.a: [0.1, 0.2]}))
    for cause, options in {
        "test of its own": {"stopping": "objective"},
        "svrg": {"estimator": "svrg"},
    }.items():
        with pytest.raises(sp.InputError, match=cause):
            sp.solve(random, **options)


def test_a_volume_below_the_solid_regions():
    result = sp.solve(Bar(solid=lambda x: x[0] > 0.5).problem())
    assert result.status == "infeasible" and result.iterations < 20
    assert "'volume' is 0.5" in result.message and "solid regions" in result.message


@pytest.mark.parametrize("held", ["nowhere", "in one direction", "at one point"])
def test_a_structure_without_supports(held):
    problem = density_problems.beam(10)
    space = problem.state.function_space
    wall = fem.locate_dofs_geometrical(
        (space.sub(0), space.sub(0).collapse()[0]), lambda x: x[0] < 1e-9
    )[0]
    corner = fem.locate_dofs_geometrical(space, lambda x: x[0] + x[1] < 1e-9)
    bcs = {
        "nowhere": [],
        "in one direction": [fem.dirichletbc(0.0, wall, space.sub(0))],
        "at one point": [fem.dirichletbc(np.zeros(2), corner, space)],
    }
    with pytest.raises(sp.InputError, match="lacks supports"):
        sp.solve(replace(problem, bcs=bcs[held]))
