"""Learn an unknown reaction law from a front that was watched as it travelled.

The law is a network of radial basis functions, whose weights are one control for all steps. The
data are synthetic: an exact front of the Fisher equation, whose law is w (1 - w).
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, exp, inner

import sisqo_pde as sp

CENTRES, SHARPNESS = np.linspace(0, 1, 5), 3.0


def front(x: np.ndarray, t: float) -> np.ndarray:
    return (1 + np.exp((x[0] - 5 * t / np.sqrt(6)) / np.sqrt(6))) ** -2


def problem(cells: int = 100, steps: int = 30) -> sp.ControlProblem:
    line = mesh.create_interval(MPI.COMM_WORLD, cells, [-25.0, 25.0])
    space = fem.functionspace(line, ("Lagrange", 1))
    w, before, seen = fem.Function(space, name="density"), fem.Function(space), fem.Function(space)
    before.interpolate(lambda x: front(x, 0))
    z, dt, v = fem.Constant(line, 0 * CENTRES), fem.Constant(line, 0.0), TestFunction(space)
    middle = (w + before) / 2
    law = sum(z[i] * exp(-SHARPNESS * (middle - centre) ** 2) for i, centre in enumerate(CENTRES))
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(((w - before) / dt - law) * v + middle.dx(0) * v.dx(0)) * dx(degree=3),
        objective=0.5 * (w - seen) ** 2 * dx,
        time=sp.Time(
            np.linspace(0, 6, steps + 1),
            previous=before,
            dt=dt,
            data={seen: front},
            fixed=[z],
            final=1e-6 * inner(z, z) * dx,
        ),
    )
