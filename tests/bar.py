"""A bar whose best density is known in closed form.

It is held at x = 0, and carries the force q = 1 + a cos(pi x). At the stiffness rho its compliance
is the integral of q^2 / rho. With the volume V, that is least for rho = V q, and is then 1 / V.
The problem is convex, so the measure of stationarity bounds the error of the objective.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import sisqo_pde as sp

VOLUME = 0.4
WIDTH = 0.125


class Bar:
    """Its integrals are per width."""

    def __init__(self, cells=24, comm=MPI.COMM_WORLD, length=0.04, **density):
        corners, kind = [[0, 0], [1, WIDTH]], mesh.CellType.quadrilateral
        self.mesh = mesh.create_rectangle(comm, corners, [cells, 2], kind)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.rho = sp.Density(self.mesh, length, **density)
        self.a, self.x = fem.Constant(self.mesh, 0.5), ufl.SpatialCoordinate(self.mesh)
        self.dx = ufl.dx(self.mesh, degree=3)
        self.force = 1 + self.a * ufl.cos(ufl.pi * self.x[0])

    def integral(self, integrand):
        return integrand / WIDTH * self.dx

    def work(self, v):
        return self.integral(self.force * v.dx(0))

    def stiffness(self, material):
        return self.integral(material * inner(grad(self.u), grad(self.v)))

    def problem(self, **changes):
        held = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0], 0))
        arguments = {
            "state": self.u,
            "control": self.rho,
            "residual": self.stiffness(self.rho) - self.work(self.v),
            "objective": self.work(self.u),
            "bcs": [fem.dirichletbc(0.0, held, self.space)],
            "constraints": [sp.Constraint(self.integral(self.rho), upper=VOLUME, name="volume")],
        }
        return sp.ControlProblem(**arguments | changes)

    def value(self, integrand):
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(self.integral(integrand))))

    def error(self, density, profile):
        """The greatest, from a function of x."""
        x = density.function_space.tabulate_dof_coordinates()[:, 0]
        return self.mesh.comm.allreduce(abs(density.x.array - profile(x)).max(initial=0), MPI.MAX)

    def assert_best(self, result, forces, objective=None, within=0.01, density=None):
        """`forces` gives the root of the mean square of q, at points x."""
        total = forces((np.arange(1000) + 0.5) / 1000).mean()
        assert result.converged, result.message
        found = result.control if density is None else density
        assert self.error(found, lambda x: VOLUME * forces(x) / total) < within
        assert abs(result.objective / (objective or total**2 / VOLUME) - 1) < within / 2


def force(*amplitudes, weights=None):
    def root_mean_square(x):
        squares = (1 + np.outer(amplitudes, np.cos(np.pi * x))) ** 2
        return np.sqrt(np.average(squares, axis=0, weights=weights))

    return root_mean_square
