"""Shape a sagging membrane that rests on a table, by a pressure from below.

Contact is a variational inequality. Here a smooth penalty stands for it: the table pushes back
with `stiffness` times the depth by which the membrane sinks in, rounded off over `width`.
"""

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner, sqrt

import sisqo_pde as sp

TABLE, WEIGHT = -0.1, 10.0


def problem(cells: int = 48, stiffness: float = 1e4, width: float = 1e-3) -> sp.ControlProblem:
    mesh = sp.unit_mesh(cells)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w, z = fem.Function(space, name="height"), fem.Function(space, name="pressure")
    target, v = fem.Function(space), TestFunction(space)
    target.interpolate(lambda x: 0.4 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
    k, rounding = (fem.Constant(mesh, float(c)) for c in (stiffness, width))
    depth = TABLE - w
    contact = k * (depth + sqrt(depth**2 + rounding**2)) / 2
    rim = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(inner(grad(w), grad(v)) + (WEIGHT - contact - z) * v) * dx(degree=2),
        bcs=[fem.dirichletbc(0.0, rim, space)],
        objective=0.5 * ((w - target) ** 2 + 1e-5 * z**2) * dx,
    )
