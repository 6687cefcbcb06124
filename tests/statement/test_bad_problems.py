"""Each mistake in a problem or an option gets a message that names it."""

import dataclasses

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from driver.test_failures import program
from models.test_user_problems import InputValues
from ufl import ds, dx, grad, inner

import sisqo_pde as sp
from problems import elasticity

pytestmark = pytest.mark.parallel


def constant(s, value=1.0):
    return fem.Constant(s.mesh, value)


def field(s, value):
    function = fem.Function(s.space, name="wind")
    function.interpolate(lambda x: np.where(x[0] + x[1] > 1.9, value, 0))
    return function


def random_in_pde(s, p, source=lambda a: sp.FiniteSum({a: [1, 2]})):
    a = constant(s)
    return {"residual": a * p.residual, "objective": a * p.objective, "samples": source(a)}


def random_in_bc(s, p):
    a = constant(s)
    bcs = [s.fixed(a, lambda x: x[0] < 0.01)]
    return {"bcs": bcs, "objective": a * p.objective, "samples": sp.FiniteSum({a: [1, 2]})}


def sampled(slot, values):
    def changes(s, p):
        a = slot(s)
        return {"objective": p.objective + a * s.w * dx, "samples": sp.FiniteSum({a: values})}

    return changes


def sensing(s, p, *arguments, measure=None, **more):
    sensors = sp.Sensors(s.mesh, *arguments, **more)
    return {"objective": p.objective + sensors(s.w) ** 2 * (measure or sensors.dx)}


def interior_facets(s):
    inside = mesh.locate_entities(s.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    return mesh.meshtags(s.mesh, 1, inside, 1)


def beyond_its_region(s, p):
    z = sp.control_on(s.dx(1))
    return {"control": z, "residual": s.laplace - z * s.v * s.dx(1), "objective": z**2 * s.dx(2)}


def reading_as_input(s, p):
    sensors = sp.Sensors(s.mesh, [[0.5, 0.5]])
    loss = (sensors(s.w) - sensors.reading) ** 2 * sensors.dx
    return {"objective": loss, "samples": sp.FiniteSum({sensors.reading: [[1.0]]})}


MISTAKES = {
    "over no facet of the tag 1": lambda s, p: {
        "objective": s.w**2 * ds(1, subdomain_data=interior_facets(s))
    },
    "dimension 2 with tags of dimension 1": lambda s, p: {
        "objective": s.w**2 * dx(1, subdomain_data=interior_facets(s))
    },
    "larger region than it lives on": beyond_its_region,
    "not to their .reading": reading_as_input,
    "upper bound lives on another mesh": lambda s, p: {"upper": InputValues().w},
    "does not depend on the control": lambda s, p: {"residual": s.laplace},
    "control: its derivative is 0": lambda s, p: {
        "residual": s.laplace + ufl.sign(p.control) * s.v * dx
    },
    "no trial function": lambda s, p: {"residual": ufl.TrialFunction(s.space) * s.v * dx},
    "objective must be a UFL integral": lambda s, p: {"objective": s.w**2},
    "state must be a dolfinx Function": lambda s, p: {"state": s.v},
    "singular.*pure Neumann": lambda s, p: random_in_pde(s, p) | {"bcs": []},
    "unknown tag 7. The tags are: 1, 2": lambda s, p: {"objective": s.w**2 * s.dx(7)},
    "tag 3 of a measure without tags": lambda s, p: {"objective": s.w**2 * dx(3)},
    "holds no degree of freedom": lambda s, p: {"bcs": [s.fixed(0.0, lambda x: x[0] > 5)]},
    "Dirichlet condition holds a NaN": lambda s, p: {
        "bcs": [s.fixed(np.nan, lambda x: x[0] < 0.01)]
    },
    "Function 'wind' in the forms holds a NaN": lambda s, p: {
        "objective": field(s, np.nan) * s.w * dx
    },
    "each sample has a state.*within state_lower and state_upper": lambda s, p: (
        random_in_pde(s, p, lambda a: sp.Distribution(lambda _: {a: 1})) | {"state_upper": 1.0}
    ),
    "needs that mean exactly": lambda s, p: (
        random_in_pde(s, p, lambda a: sp.Distribution(lambda _: {a: 1}))
        | {"constraints": [sp.Constraint(s.w * dx, upper=1.0)]}
    ),
    "risk must be CVaR": lambda s, p: {"risk": 0.9},
    "level of CVaR must be": lambda s, p: {"risk": sp.CVaR(90)},
    "weight of MeanVariance must be": lambda s, p: {"risk": sp.MeanVariance(-1)},
    "does not appear in the objective": lambda s, p: {"samples": sp.FiniteSum({constant(s): [1]})},
    "random input must be a Constant": lambda s, p: {"samples": sp.FiniteSum({"a": [1]})},
    "samples must be a FiniteSum": lambda s, p: {"samples": [1, 2]},
    "need one length": lambda s, p: {"samples": sp.FiniteSum({"a": [1], "b": [1, 2]})},
    "at least 0 and not all 0": lambda s, p: {"samples": sp.FiniteSum({"a": [1, 2]}, [1, -1])},
    "must be a dictionary": lambda s, p: {"samples": sp.Distribution(lambda rng: 1.0)},
    "Sample 1 of the Constant holds a NaN": sampled(constant, [1, np.nan]),
    "Sample 1 of the Function 'wind' holds a NaN": sampled(
        lambda s: field(s, 0), [0, np.r_[np.zeros(80), np.nan]]
    ),
    r"needs the shape \(81,\), not \(5,\)": sampled(lambda s: field(s, 0), [np.zeros(5)]),
    r"outside the mesh: door at \(1.5, 0.5\)": lambda s, p: sensing(
        s, p, [[0.5, 0.5], [1.5, 0.5]], names=["desk", "door"]
    ),
    "position of sensor 0 holds a NaN": lambda s, p: sensing(s, p, [[np.nan, 0.5]]),
    r"readings need the shape \(1,\)": lambda s, p: sensing(s, p, [[0.5, 0.5]], [1, 2]),
    "goes with sensors.dx": lambda s, p: sensing(s, p, [[0.5, 0.5]], measure=dx(s.mesh)),
    "gradient of the control is taken on facets": lambda s, p: {
        "residual": s.laplace - p.control * s.v * ds,
        "objective": s.w**2 * dx + inner(grad(p.control), grad(p.control)) * ds,
    },
    "Metric.state must be a bilinear form": lambda s, p: {
        "metric": sp.Metric(state=s.laplace, control=None, constraint=None)
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_in_a_problem(message):
    s = InputValues()
    problem = s.tracking()
    with pytest.raises(sp.InputError, match=message):
        sp.solve(dataclasses.replace(problem, **MISTAKES[message](s, problem)))


def test_mistakes_with_vectors():
    problem = elasticity.problem(cells=4)
    with pytest.raises(sp.InputError, match="takes for fixed data"):
        dataclasses.replace(problem, objective=problem.objective + problem.state.sub(0) ** 2 * dx)
    with pytest.raises(sp.InputError, match=r"needed, in the shape \(2, "):
        sp.solve(dataclasses.replace(problem, upper=lambda x: x[:2].T))


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}], ids=str)
def test_an_elastic_body_that_can_still_rotate(options):
    problem = elasticity.problem(cells=4)
    space = problem.state.function_space
    pin = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    with pytest.raises(sp.InputError, match="rigid motion"):
        sp.solve(
            dataclasses.replace(problem, bcs=[fem.dirichletbc(np.zeros(2), pin, space)]), **options
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gradient": lambda x: x[:2]}, r"gradient returned the shape \(2,\)"),
        ({"jacobian": lambda x: np.ones((3, 1))}, r"jacobian returned the shape \(3, 1\)"),
        ({"hessian": lambda x, y: np.tri(3)}, "not symmetric"),
        ({"start": [np.nan, 0, 0]}, "start holds a NaN"),
    ],
)
def test_mistakes_in_a_program(changes, message):
    with pytest.raises(sp.InputError, match=message):
        sp.solve(program(**changes))


def test_all_bad_options_come_in_one_message():
    with pytest.raises(sp.InputError) as error:
        sp.Options.create(tol=0, estimator="fast", seed=1.5, step_scale="nan", averaging="maybe")
    for part in (
        "tol must be a number in (0, 1)",
        "one of auto, sample",
        "whole number",
        "(0, 1]",
        "true or false",
    ):
        assert part in str(error.value)


def test_an_unknown_option_gets_a_hint():
    with pytest.raises(sp.InputError, match="Did you mean max_iterations"):
        sp.solve(program(), max_iteration=3)


def test_options_come_from_text_and_overrule_the_preset():
    options = sp.Options.create(
        preset="paper", krylov_tolerance="1e-7", max_samples="1e3", tol="0.1"
    )
    assert (options.krylov_tolerance, options.max_samples, options.stopping) == (
        1e-7,
        1000,
        "relative",
    )
    assert (options.initial_merit_parameter, options.sufficient_decrease) == (1e-4, 0.5)
