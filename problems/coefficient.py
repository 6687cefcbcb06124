"""Identify the log-conductivity z in -div(exp(z) grad w) = f from measurements of w.

The data is synthetic: the state of a known bump in z, seen by an instrument whose gain is off by
about `noise`. The regularization is in H1.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, exp, grad, inner, pi, sin

import sisqo_pde as sp


def problem(
    cells: int = 48, regularization: float = 1e-6, noise: float = 0.01
) -> sp.ControlProblem:
    if not 0 < regularization < np.inf:
        raise sp.InputError(f"regularization must be a number above 0, not {regularization}.")
    domain = sp.unit_mesh(cells, 2, MPI.COMM_WORLD)
    space = fem.functionspace(domain, ("Lagrange", 1))
    w, z, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain)
    true_control = exp(-20 * ((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2))
    true_state = sin(pi * x[0]) * sin(pi * x[1])
    source = -div(exp(true_control) * grad(true_state))
    gain, cost = fem.Constant(domain, 1.0), fem.Constant(domain, float(regularization))
    walls = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(exp(z) * inner(grad(w), grad(v)) - source * v) * dx(degree=4),
        bcs=[fem.dirichletbc(0.0, walls, space)],
        objective=0.5 * (w - gain * true_state) ** 2 * dx(degree=4)
        + 0.5 * cost * (z**2 + inner(grad(z), grad(z))) * dx,
        samples=sp.FiniteSum({gain: 1 + noise * np.array([-1.0, 0.0, 1.0])}),
    )
