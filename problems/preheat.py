"""Choose how to preheat a rod so that its mean temperature stays near a set value as it cools.

The control is the initial state of a nonlinear heat equation. The objective is a function of an
integral in each step, and a cost keeps the control near a uniform profile.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx

import sisqo_pde as sp


def problem(cells: int = 64, steps: int = 30) -> sp.ControlProblem:
    rod = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    space = fem.functionspace(rod, ("Lagrange", 1))
    w, before = fem.Function(space, name="temperature"), fem.Function(space)
    first, dt, v = fem.Function(space, name="start"), fem.Constant(rod, 0.0), TestFunction(space)
    cold = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    return sp.ControlProblem(
        state=w,
        control=first,
        residual=((w - before) / dt + 0.5 * w**2) * v * dx + 0.2 * w.dx(0) * v.dx(0) * dx,
        bcs=[fem.dirichletbc(0.0, cold, space)],
        objective=sp.of_integrals(lambda mean: 0.5 * (mean - 1) ** 2, w * dx),
        time=sp.Time(
            np.linspace(0, 1, steps + 1),
            previous=before,
            dt=dt,
            initial=first,
            final=0.5 * 0.02 * (first - 1) ** 2 * dx,
        ),
    )
