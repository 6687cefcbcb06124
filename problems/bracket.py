"""Lay out a steel bracket that is stiff under a load whose direction is uncertain.

The bracket is bolted to a wall on its left. A lug on its right is pulled away from the wall, and up
or down at random, and in 3D also sideways. A third of the space may be filled. With `terms=0` it is
designed for the mean load alone, and becomes a bar that cannot bear any bending. Units are SI.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner, sym

import sisqo_pde as sp

LENGTH, HEIGHT, SHEET = 0.12, 0.06, 0.005  # the last is the thickness in 2D
YOUNG, POISSON, VOID = 210e9, 0.3, 1e-6  # the last is the relative stiffness without material
MEAN, DEVIATION = (5e3, 0.0, 0.0), (5e2, 1e3, 1e3)  # of the load
LUG = 1


def loads(count: int, dim: int = 2, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(MEAN[:dim], DEVIATION[:dim], (count, dim))


def problem(
    cells: int = 32, dim: int = 2, terms: int = 200, level: float = 0.0, volume: float = 0.33
) -> sp.ControlProblem:
    """`cells` counts across the height. A `level` above 0 asks for CVaR, in place of the mean."""
    if cells < 4 or dim not in (2, 3) or terms < 0:
        raise sp.InputError("cells must be at least 4, dim 2 or 3, and terms at least 0.")
    half, width = HEIGHT / 2, HEIGHT / cells
    corners = np.array([[0, -half, -half], [LENGTH, half, half]])[:, :dim]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    kind = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
    block = create(MPI.COMM_WORLD, corners, [2 * cells, cells, cells][:dim], kind)
    reach = max(HEIGHT / 12, width) + width / 10
    lug = mesh.locate_entities_boundary(
        block, dim - 1, lambda x: np.isclose(x[0], LENGTH) & (abs(x[1:]).max(axis=0) < reach)
    )
    ds = ufl.ds(block, subdomain_data=mesh.meshtags(block, dim - 1, np.sort(lug), LUG))
    dx, depth = ufl.dx(block, degree=2), SHEET if dim == 2 else 1.0
    area = block.comm.allreduce(fem.assemble_scalar(fem.form(1 * ds(LUG))))

    space = fem.functionspace(block, ("Lagrange", 1, (dim,)))
    u, v = fem.Function(space, name="displacement"), ufl.TestFunction(space)
    rho = sp.Density(block, length=max(0.0015, 0.4 * width), start=volume, solid=ds(LUG))
    shear = YOUNG / (2 + 2 * POISSON)
    lame = 2 * shear * POISSON / (1 - (dim - 1) * POISSON)  # in 2D, that of plane stress
    energy = 2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
    load = fem.Constant(block, MEAN[:dim])
    traction = load / fem.Constant(block, area)
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return sp.ControlProblem(
        state=u,
        control=rho,
        residual=depth * (VOID + rho**3) * energy * dx - inner(traction, v) * ds(LUG),
        bcs=[fem.dirichletbc(np.zeros(dim), wall, space)],
        objective=inner(traction, u) * ds(LUG),
        constraints=[
            sp.Constraint(rho * dx, upper=volume * LENGTH * HEIGHT ** (dim - 1), name="volume")
        ],
        samples=sp.FiniteSum({load: loads(terms, dim)}) if terms else None,
        risk=sp.CVaR(level) if terms and level else None,
    )
