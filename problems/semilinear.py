"""Control of -lap w + w^3 = z + f, with data for which w = z = sin(pi x) sin(pi y) is optimal.

`start` is the first value of the state and the control.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import sisqo_pde as sp


def problem(cells: int = 64, regularization: float = 1e-3, start: float = 0.0) -> sp.ControlProblem:
    return on_mesh(sp.unit_mesh(cells, 2, MPI.COMM_WORLD), regularization, start)


def on_mesh(
    domain: mesh.Mesh, regularization: float = 1e-3, start: float = 0.0
) -> sp.ControlProblem:
    if not 0 < regularization < np.inf:
        raise sp.InputError(f"regularization must be a number above 0, not {regularization}.")
    space = fem.functionspace(domain, ("Lagrange", 1))
    w, z, f, target = (fem.Function(space) for _ in range(4))
    v, cost = TestFunction(space), fem.Constant(domain, float(regularization))
    x = space.tabulate_dof_coordinates()[:, :2]
    s = np.sin(np.pi * x).prod(axis=1)
    f.x.array[:] = (2 * np.pi**2 - 1) * s + s**3
    target.x.array[:] = s + regularization * (2 * np.pi**2 * s + 3 * s**3)
    w.x.array[:] = z.x.array[:] = start
    walls = np.flatnonzero(abs(x - 0.5).max(axis=1) > 0.5 - 1e-9).astype(np.int32)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=inner(grad(w), grad(v)) * dx + w**3 * v * dx - (z + f) * v * dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        objective=0.5 * (w - target) ** 2 * dx + 0.5 * cost * z**2 * dx,
    )
