"""Dose two species that consume each other, so that each has its own profile.

The two PDEs are one system in a vector state. Each species has a control of its own, and doses
cannot be negative.
"""

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner

import sisqo_pde as sp


def problem(cells: int = 48, rate: float = 30.0) -> sp.ControlProblem:
    mesh = sp.unit_mesh(cells)
    pairs, scalars = (fem.functionspace(mesh, ("Lagrange", 1, shape)) for shape in ((2,), None))
    w, target = fem.Function(pairs, name="concentrations"), fem.Function(pairs)
    first, second = (fem.Function(scalars, name=f"dose of species {i}") for i in (1, 2))
    target.interpolate(lambda x: np.exp(-20 * ((x[0] - [[0.35], [0.65]]) ** 2 + (x[1] - 0.5) ** 2)))
    v, reaction = TestFunction(pairs), fem.Constant(mesh, float(rate)) * w[0] * w[1]
    walls = fem.locate_dofs_geometrical(pairs, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return sp.ControlProblem(
        state=w,
        control=[first, second],
        residual=inner(grad(w), grad(v)) * dx
        + ((reaction - first) * v[0] + (reaction - second) * v[1]) * dx,
        bcs=[fem.dirichletbc(np.zeros(2), walls, pairs)],
        objective=0.5 * (inner(w - target, w - target) + 1e-5 * (first**2 + second**2)) * dx,
        lower=[0.0, 0.0],
    )
