"""Each term keeps its own quadrature rule, whatever other terms the form has."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, exp, grad, inner

import sisqo_pde as sp


@pytest.mark.parallel
@pytest.mark.parametrize("lone", ["linear", "reduced", "coordinate"])
def test_a_rule_with_one_point_leaves_the_others_alone(lone):
    space = fem.functionspace(sp.unit_mesh(3), ("P", 1))
    w, z, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    # The fault needs the lone term to be compiled first, and UFL sorts z**2 alone last.
    reduced = (z + z**2) * dx(degree=1)
    term = {"linear": z * dx, "reduced": reduced, "coordinate": x[0] * dx}[lone]
    terms = [(exp(z) + (w - 30 * x[0] ** 2) ** 2 + z**2) * dx(degree=4), term]
    residual = (inner(grad(w), grad(v)) + (w - z) * v) * dx
    result = sp.solve(
        sp.ControlProblem(state=w, control=z, residual=residual, objective=sum(terms))
    )
    apart = MPI.COMM_WORLD.allreduce(sum(fem.assemble_scalar(fem.form(t)) for t in terms))
    assert result.converged and np.isclose(result.objective, apart, rtol=1e-10)
