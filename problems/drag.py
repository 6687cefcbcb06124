"""Lower the drag on a block in a channel, by suction through two slots in the walls.

The flow obeys the steady Navier-Stokes equations. The control is the peak speed in each slot, and
the objective is the square of the drag, since enough suction would make the drag itself negative.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import sisqo_pde as sp

VISCOSITY, PENALTY = 0.02, 1e4


def problem(cells: int = 20, regularization: float = 0.1) -> sp.ControlProblem:
    """`cells` counts across the channel."""
    if cells < 5 or cells % 5:
        raise sp.InputError("cells must be a multiple of 5, so that the mesh fits the block.")
    box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells])
    block = mesh.locate_entities(box, 2, lambda x: abs(x[:2].T - [1.1, 0.5]).max(axis=1) < 0.101)
    fluid = np.setdiff1d(mesh.locate_entities(box, 2, lambda x: x[0] >= 0), block)
    channel = mesh.create_submesh(box, 2, fluid)[0]
    elements = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    w = fem.Function(fem.functionspace(channel, mixed_element(elements)))
    z, cost = fem.Constant(channel, np.zeros(2)), fem.Constant(channel, float(regularization))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    x, n = ufl.SpatialCoordinate(channel), ufl.FacetNormal(channel)

    # A penalty sets the velocity on all but the outlet, and gives the force on the block.
    slot = ufl.max_value(1 - 25 * (x[0] - 0.6) ** 2, 0) * ufl.conditional(x[1] < 0.5, z[0], z[1])
    wanted = slot * n - ufl.conditional(x[0] < 1e-9, 4 * x[1] * (1 - x[1]), 0) * n
    force = ufl.conditional(x[0] < 2 - 1e-9, PENALTY, 0) * (u - wanted)
    dx, ds = ufl.dx(channel, degree=5), ufl.ds(channel, degree=4)
    on_block = ufl.And(abs(x[0] - 1.1) < 0.2, abs(x[1] - 0.5) < 0.2)
    drag = ufl.conditional(on_block, PENALTY * u[0], 0) * ds
    momentum = VISCOSITY * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(momentum - q * div(u)) * dx + inner(force, v) * ds,
        objective=sp.of_integrals(lambda force: 0.5 * force**2, drag) + cost * inner(z, z) * dx,
    )
