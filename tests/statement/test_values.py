"""A value means the same field in every kind of element, however it is given, and in every role."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix import LagrangeVariant
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem
from ufl import dx, inner
from ufl.algorithms import expand_derivatives

import sisqo_pde as sp
from sisqo_pde.io.meshes.tags import TaggedMesh
from sisqo_pde.statement.constant_expressions import evaluate
from sisqo_pde.statement.values import Conversion

COMM = MPI.COMM_WORLD
P1 = element("P", "triangle", 1)
ELEMENTS = {
    "lagrange": P1,
    "vector": element("P", "triangle", 2, shape=(2,)),
    "symmetric": element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    "legendre": element("DG", "triangle", 1, lagrange_variant=LagrangeVariant.legendre),
    "bernstein": element("P", "triangle", 2, lagrange_variant=LagrangeVariant.bernstein),
    "quadrature": quadrature_element("triangle", degree=2),
    "moments": element("BDM", "triangle", 1),
    "mixed": mixed_element([element("P", "triangle", 2, shape=(2,)), P1]),
    "nested": mixed_element([mixed_element([P1, element("BDM", "triangle", 1)]), P1]),
}
SHARED = ("mixed", "nested", "legendre")
KINDS = [pytest.param(k, marks=[pytest.mark.parallel] * (k in SHARED)) for k in ELEMENTS]


@cache
def space_of(kind):
    return fem.functionspace(sp.unit_mesh(2), ELEMENTS[kind])


def weights(space):
    """A factor for each component. A tensor of them is symmetric."""
    return 1.0 + np.indices(space.value_shape).sum(axis=0)


def ramp(space):
    """A linear field, which all these spaces hold: as a function of x, and in UFL."""
    x, factors = ufl.SpatialCoordinate(space.mesh), weights(space)
    tensor = ufl.as_tensor(factors.tolist()) if factors.ndim else 1.0
    return (lambda p: np.outer(factors, 1 + p[0] - 2 * p[1])), tensor * (1 + x[0] - 2 * x[1])


def distance(function, expected):
    gap = function - expected
    return COMM.allreduce(fem.assemble_scalar(fem.form(inner(gap, gap) * dx(degree=2)))) ** 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_every_form_of_a_value_gives_that_field(kind):
    space = space_of(kind)
    field, convert = fem.Function(space), Conversion(fem.Function(space))
    function, expression = ramp(space)
    shape, domain = space.value_shape, space.mesh
    other = fem.Function(fem.functionspace(domain, ("DG", 1, shape)))
    other.interpolate(function)
    pair = fem.Function(fem.functionspace(domain, mixed_element([P1, P1])))
    pair.sub(1).interpolate(lambda p: 0 * p[0] + 3)
    exact = fem.Function(other.function_space)

    def uniform(values):
        return lambda p: np.outer(np.broadcast_to(values, shape), np.ones(p.shape[1]))

    for value, meant in [
        (function, function),
        (expression, function),
        (other, function),
        (3, uniform(3)),
        (pair.sub(1), uniform(3)),
        (weights(space), uniform(weights(space))),
        (2 * fem.Constant(domain, weights(space)), uniform(2 * weights(space))),
    ]:
        field.x.array[:] = convert(value, "It")
        exact.interpolate(meant)
        assert distance(field, exact) < 1e-12
    assert np.isposinf(convert(np.inf, "It")).all()


@pytest.mark.parametrize("kind", ["legendre", "mixed"])
@pytest.mark.parametrize("role", ["sample", "series", "initial", "start"])
def test_data_in_every_role(kind, role):
    """With w = f + z at the cost |w|² + |z|², the least cost is |f|² / 2, and |f|² at z = 0."""
    space = space_of(kind)
    w, z, f, before = (fem.Function(space) for _ in range(4))
    function, _ = ramp(space)
    square = (weights(space) ** 2).sum() * 2 / 3
    given = {
        "series": {"time": sp.Time([0, 1], previous=before, data={f: lambda x, t: function(x)})},
        "initial": {
            "time": sp.Time([0, 1], previous=before),
            "samples": sp.FiniteSum({before: [function]}),
        },
    }.get(role, {"samples": sp.FiniteSum({f: [function if role == "sample" else 0]})})
    problem = sp.ControlProblem(
        state=w,
        control=z,
        residual=inner(w - before - f - z, ufl.TestFunction(space)) * dx,
        objective=(inner(w, w) + inner(z, z)) * dx,
        **given,
    )
    if role == "start":
        assert sp.evaluate(problem, function).mean == pytest.approx(2 * square)
    else:
        assert sp.solve(problem).objective == pytest.approx(square / 2)


def bounded(space, **bounds):
    """Without bounds, w = z = 0."""
    w, z, f, before = (fem.Function(space) for _ in range(4))
    residual = inner(w - before - f - z, ufl.TestFunction(space)) * dx
    objective = (inner(w, w) + inner(z, z)) * dx
    return sp.ControlProblem(state=w, control=z, residual=residual, objective=objective, **bounds)


@pytest.mark.parametrize("kind", ["mixed", "bernstein"])
@pytest.mark.parametrize("side", ["lower", "state_lower"])
def test_a_bound_holds_at_the_values(kind, side):
    space = space_of(kind)
    result = sp.solve(bounded(space, **{side: lambda x: np.outer(weights(space), 1 + 0 * x[0])}))
    assert result.objective == pytest.approx(2 * (weights(space) ** 2).sum(), rel=1e-4)


@pytest.mark.parametrize("kind", KINDS[3:4] + KINDS[8:])
@pytest.mark.parametrize("role", ["lower", "state_lower", "sparsity"])
def test_coefficients_are_not_bounded_in_place_of_values(kind, role):
    with pytest.raises(sp.InputError, match="values at nodes"):
        sp.solve(bounded(space_of(kind), **{role: 0.5}))


def test_the_nodal_parts_of_a_mixed_control_can_be_bounded():
    result = sp.solve(bounded(space_of("nested"), lower=np.array([1, -np.inf, -np.inf, 2])))
    assert result.objective == pytest.approx(2 * (1 + 4))


@pytest.mark.parametrize("kind", ["mixed", "bernstein", "vector"])
def test_dirichlet_values(kind):
    space = space_of(kind)
    function, expression = ramp(space)
    for value in function, expression:
        field = fem.Function(space)
        TaggedMesh(space.mesh, [], "").dirichlet(space, value).set(field.x.array)
        gap = fem.form(inner(field - expression, field - expression) * ufl.ds)
        assert fem.assemble_scalar(gap) < 1e-24


@pytest.mark.parallel
def test_a_bound_from_the_parent_mesh_holds_on_a_boundary_control():
    space = space_of("lagrange")
    z, height = sp.control_on(ufl.ds(space.mesh)), fem.Function(space)
    height.interpolate(lambda x: x[1])
    bound = height + fem.Constant(space.mesh, 2.0) * ufl.SpatialCoordinate(space.mesh)[0]
    x = z.function_space.tabulate_dof_coordinates()
    found = Conversion(z, space.mesh)(bound, "It")
    np.testing.assert_allclose(found, x[:, 1] + 2 * x[:, 0], atol=1e-12)


def test_expressions_of_constants_are_evaluated_as_dolfinx_does():
    domain = sp.unit_mesh(1, comm=MPI.COMM_SELF)
    t, a = fem.Constant(domain, 0.0), fem.Constant(domain, np.array([[1.0, 2], [3, 5]]))
    expression = ufl.as_vector(
        [
            ufl.conditional(ufl.gt(t, 0.5), ufl.ln(2 * t - 0.5), 0),
            ufl.conditional(ufl.And(t > 0, ufl.Not(t > 9)), ufl.exp(-1 / t), ufl.erf(t - 1)),
            1 / (1 + ufl.exp(-5000 * (t - 0.5))),
            ufl.max_value(ufl.sqrt(t - 1), 2) + ufl.atan(1 / t) + abs(t - 3) ** 1.5,
            ufl.det(a + t * ufl.Identity(2)) + inner(ufl.inv(a), a.T) + ufl.dot(a, a)[0, 1],
            ufl.ln(t - 1),
        ]
    )
    compiled = fem.Expression(expression, np.zeros((1, 2)), domain.comm)
    for t.value in 0.0, 0.3, 2.0:
        expected = compiled.eval(domain, np.array([0])).ravel()
        np.testing.assert_allclose(evaluate(expand_derivatives(expression)), expected, rtol=1e-13)
