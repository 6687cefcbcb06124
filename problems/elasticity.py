"""A traction on the lower side holds a heavy, clamped block in a bent shape.

The material is linearly elastic. The wanted lift of the free end is one of three values, the
middle one twice as often as the others.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import sisqo_pde as sp

SHEAR, LAME, WEIGHT = 1.0, 1.5, 0.05


def problem(cells: int = 32, dim: int = 2, regularization: float = 1e-4) -> sp.ControlProblem:
    if not 0 < regularization < np.inf:
        raise sp.InputError(f"regularization must be a number above 0, not {regularization}.")
    domain = sp.unit_mesh(cells, dim, MPI.COMM_WORLD)
    up = dim - 1
    underside = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[up], 0))
    ds = ufl.ds(domain=domain, subdomain_data=mesh.meshtags(domain, dim - 1, underside, 1))(1)
    space = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    w, z, v = fem.Function(space), sp.control_on(ds, shape=(dim,)), ufl.TestFunction(space)
    lift, cost = fem.Constant(domain, 0.0), fem.Constant(domain, float(regularization))
    misfit = w - lift * ufl.SpatialCoordinate(domain)[0] ** 2 * ufl.unit_vector(up, dim)
    strain_energy = 2 * SHEAR * inner(sym(grad(w)), sym(grad(v))) + LAME * div(w) * div(v)
    clamp = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(strain_energy + WEIGHT * v[up]) * dx - inner(z, v) * ds,
        bcs=[fem.dirichletbc(np.zeros(dim), clamp, space)],
        objective=0.5 * inner(misfit, misfit) * dx + 0.5 * cost * inner(z, z) * z.measure,
        samples=sp.FiniteSum({lift: [0.05, 0.1, 0.15]}, weights=[1, 2, 1]),
    )
