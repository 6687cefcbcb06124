"""Two ways to write one integral give one answer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx

import sisqo_pde as sp

pytestmark = pytest.mark.parallel
MESH = sp.unit_mesh(2)
SPACE = fem.functionspace(MESH, ("P", 1))


@pytest.mark.parametrize("scalar", [True, False])
def test_continuous_unknowns_need_no_side_on_interior_facets(scalar):
    def objective(side):
        w, v = fem.Function(SPACE), ufl.TestFunction(SPACE)
        z = fem.Constant(MESH, 0.0) if scalar else fem.Function(SPACE)
        residual = w * v * dx - side(z) * avg(v) * dS
        cost = (side(w) - 1) ** 2 * dS + z**2 * dx(MESH)
        return sp.solve(sp.ControlProblem(state=w, control=z, residual=residual, objective=cost))

    expected = objective(lambda f: f("+")).objective
    assert objective(lambda f: f).objective == pytest.approx(expected)


@pytest.mark.parametrize("edge", [0, 1])  # on several ranks, one of them lacks the first cell
@pytest.mark.parametrize("timed", [False, True])
def test_a_scalar_control_under_the_measure_of_a_boundary_control(edge, timed):
    """On an edge of length 1, (z - 3)² + (z - a)² + a² is least at z = 2 and a = 1."""
    facets = mesh.locate_entities_boundary(MESH, 1, lambda x: np.isclose(x[0], edge))
    side = ds(1, domain=MESH, subdomain_data=mesh.meshtags(MESH, 1, facets, 1))
    w, before, v = fem.Function(SPACE), fem.Function(SPACE), ufl.TestFunction(SPACE)
    z, a = sp.control_on(side), fem.Constant(MESH, 0.0)
    problem = sp.ControlProblem(
        state=w,
        control=[z, a],
        residual=(w - before) * v * dx - z * v * side,
        objective=((z - 3) ** 2 + (z - a) ** 2) * z.measure + a**2 * dx(MESH),
        time=sp.Time([0, 0.5, 1], previous=before) if timed else None,
    )
    result = sp.solve(problem)
    assert result.objective == pytest.approx(3)
    np.testing.assert_allclose(result.control[1], 1, rtol=1e-4)
