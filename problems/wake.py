"""Spin a cylinder in a channel so that a gust does not set its wake swinging.

The flow obeys the unsteady Navier-Stokes equations. It starts uniform, but for a gust across the
channel. The control is the speed of the cylinder's surface over time, and the objective is the
energy of the cross flow behind it. The scheme is BDF2 with extrapolated convection.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import sisqo_pde as sp

RADIUS, PENALTY = 0.5, 1e4


def channel(cells: int) -> mesh.Mesh:
    """A grid on [-2, 10] x [-2, 2], whose square hole is pulled onto the cylinder."""
    box = mesh.create_rectangle(MPI.COMM_WORLD, [[-2, -2], [10, 2]], [3 * cells, cells])
    hole = mesh.locate_entities(box, 2, lambda x: abs(x[:2]).max(axis=0) < 1 + 1e-9)
    fluid = np.setdiff1d(mesh.locate_entities(box, 2, lambda x: x[0] >= -2), hole)
    domain = mesh.create_submesh(box, 2, fluid)[0]
    x = domain.geometry.x
    ring = abs(x).max(axis=1, keepdims=True)
    share = np.clip(ring - 1, 0, 1) ** 1.3
    on_cylinder = RADIUS * x / np.linalg.norm(x, axis=1, keepdims=True)
    x[:] = (1 - share) * on_cylinder + share * x * np.maximum(2 / ring, 1)
    return domain


def problem(
    cells: int = 12,
    steps: int = 30,
    end: float = 6.0,
    reynolds: float = 100.0,
    regularization: float = 0.1,
) -> sp.ControlProblem:
    """`cells` counts across the channel, which is four diameters high."""
    if cells < 4 or cells % 4 or steps < 1:
        raise sp.InputError("cells must be a multiple of 4, and steps at least 1.")
    if not all(0 < value < np.inf for value in (end, reynolds, regularization)):
        raise sp.InputError("end, reynolds and regularization must be above 0.")
    domain = channel(cells)
    elements = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    space = fem.functionspace(domain, mixed_element(elements))
    w, before, earlier = fem.Function(space, name="flow"), fem.Function(space), fem.Function(space)
    for start in (before, earlier):
        start.sub(0).interpolate(
            lambda x: np.array([1 + 0 * x[0], np.exp(-((x[0] - 1) ** 2) - x[1] ** 2)])
        )
    stream = fem.Function(space.sub(0).collapse()[0])
    stream.x.array[::2] = 1
    walls = fem.locate_dofs_geometrical(
        (space.sub(0), stream.function_space), lambda x: (x[0] < -1.999) | (abs(x[1]) > 1.999)
    )
    spin, dt, second = (fem.Constant(domain, 0.0) for _ in range(3))
    viscosity, cost = (fem.Constant(domain, float(c)) for c in (1 / reynolds, regularization))

    (u, p), (v, q), x = ufl.split(w), ufl.TestFunctions(space), ufl.SpatialCoordinate(domain)
    u1, u2 = ufl.split(before)[0], ufl.split(earlier)[0]
    rate = (u - u1 + second * (u - 2 * u1 + u2) / 2) / dt
    momentum = dot(rate + dot(grad(u), u1 + second * (u1 - u2)), v) - p * div(v)
    # A penalty gives the fluid the speed of the surface.
    slip = ufl.conditional(dot(x, x) < 1, PENALTY, 0) * (u - spin * ufl.perp(x) / RADIUS)
    dx, ds = ufl.dx(domain, degree=4), ufl.ds(domain, degree=4)
    return sp.ControlProblem(
        state=w,
        control=spin,
        residual=(momentum + viscosity * inner(grad(u), grad(v)) - q * div(u)) * dx
        + dot(slip, v) * ds,
        bcs=[fem.dirichletbc(stream, walls, space.sub(0))],
        objective=0.5 * (ufl.conditional(x[0] > 2, u[1] ** 2, 0) + cost / 48 * spin**2) * dx,
        time=sp.Time(
            np.linspace(0, end, steps + 1),
            previous=[before, earlier],
            dt=dt,
            data={second: np.arange(steps) > 0},  # the first step is backward Euler
        ),
    )
