"""Bring a plucked string to rest by moving one of its ends.

The wave equation is a first-order system for the displacement and its rate, under the midpoint
rule. The control is the Dirichlet value at the right end, a number for each step.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx

import sisqo_pde as sp


def problem(cells: int = 100, steps: int = 150) -> sp.ControlProblem:
    string = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    space = fem.functionspace(string, ("Lagrange", 1, (2,)))
    w, before = fem.Function(space, name="displacement"), fem.Function(space)
    before.interpolate(lambda x: np.array([np.exp(-150 * (x[0] - 0.4) ** 2), 0 * x[0]]))
    end, dt, v = fem.Constant(string, 0.0), fem.Constant(string, 0.0), TestFunction(space)
    left, right = (
        fem.locate_dofs_topological(
            space.sub(0), 0, mesh.locate_entities_boundary(string, 0, where)
        )
        for where in (lambda x: x[0] < 0.5, lambda x: x[0] > 0.5)
    )
    change, middle = (w - before) / dt, (w + before) / 2
    energy = 0.5 * (w[0].dx(0) ** 2 + w[1] ** 2) * dx
    return sp.ControlProblem(
        state=w,
        control=end,
        residual=(change[1] * v[0] + middle[0].dx(0) * v[0].dx(0)) * dx
        + (change[0] - middle[1]) * v[1] * dx,
        bcs=[fem.dirichletbc(0.0, left, space.sub(0)), fem.dirichletbc(end, right, space.sub(0))],
        objective=0.5 * end**2 * dx,
        time=sp.Time(np.linspace(0, 2, steps + 1), previous=before, dt=dt, final=energy),
    )
