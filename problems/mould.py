"""Four cartridge heaters bring a steel mould to its curing temperature, and none of it overheats.

The block measures 28 x 28 x 14 cm. Its top face should reach 430 K soon and stay there for the
rest of an hour, while no point may exceed `ceiling`. The controls are the heaters' powers in W.
The data are synthetic.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import Measure, TestFunction, dot, ds, dx, grad

import sisqo_pde as sp

SIDE, HEIGHT, DURATION = 0.28, 0.14, 3600.0
CAPACITY, CONDUCTIVITY, LOSS = 3.8e6, 30.0, 15.0  # J/(m³ K), W/(m K), W/(m² K)
ROOM, CURING, MAX_POWER = 293.0, 430.0, 3000.0
HEATERS = np.array([[0.04, 0.06], [0.11, 0.09], [0.18, 0.06], [0.24, 0.08]])  # x and z of each rod
RADIUS, LENGTH = 0.015, 0.2


def heat_per_watt(x: np.ndarray) -> np.ndarray:
    across = np.exp(-((x[::2] - HEATERS[..., None]) ** 2).sum(axis=1) / (2 * RADIUS**2))
    along = (1 - np.tanh((abs(x[1] - SIDE / 2) - LENGTH / 2) / RADIUS)) / 2
    return across * along / (2 * np.pi * RADIUS**2 * LENGTH)


def problem(
    cells: int = 28, steps: int = 60, ceiling: float = 450.0, regularization: float = 1e-6
) -> sp.ControlProblem:
    """`cells` is the number along a long side."""
    if not (cells >= 2 and steps >= 1 and 0 < regularization < np.inf):
        raise sp.InputError("cells must be at least 2, and steps and regularization above 0.")
    corners = [np.zeros(3), np.array([SIDE, SIDE, HEIGHT])]
    block = mesh.create_box(MPI.COMM_WORLD, corners, [cells, cells, cells // 2])
    space = fem.functionspace(block, ("Lagrange", 1))
    w, before = fem.Function(space, name="temperature"), fem.Function(space)
    before.x.array[:] = ROOM
    power, dt = fem.Constant(block, np.zeros(len(HEATERS))), fem.Constant(block, 0.0)
    shapes = fem.Function(fem.functionspace(block, ("Lagrange", 1, (len(HEATERS),))))
    shapes.interpolate(heat_per_watt)
    top = mesh.locate_entities_boundary(block, 2, lambda x: x[2] > HEIGHT - 1e-9)
    face = Measure("ds", block, subdomain_data=mesh.meshtags(block, 2, np.sort(top), 1))(1)
    v, cost = TestFunction(space), fem.Constant(block, float(regularization))
    return sp.ControlProblem(
        state=w,
        control=power,
        residual=(CAPACITY * (w - before) / dt - dot(power, shapes)) * v * dx
        + CONDUCTIVITY * dot(grad(w), grad(v)) * dx
        + LOSS * (w - ROOM) * v * ds,
        objective=((w - CURING) ** 2 + cost * dot(power, power)) / (2 * SIDE**2 * DURATION) * face,
        lower=0.0,
        upper=MAX_POWER,
        state_upper=ceiling,
        time=sp.Time(np.linspace(0, DURATION, steps + 1), previous=before, dt=dt),
    )
