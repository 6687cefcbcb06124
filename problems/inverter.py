"""Find a compliant mechanism whose output moves left when its input is pushed to the right.

This is the upper half of the force inverter, which is symmetric about its lower edge. It is held
at its upper left corner. An actuator with a spring pushes at the lower left, and a softer spring at
the lower right stands for the workpiece. The objective is the output's displacement, so it starts
positive and should end negative. A projection removes the grey material.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner, sym

import sisqo_pde as sp

SHEAR, LAME, VOID = 0.385, 0.33, 1e-6
FORCE, ACTUATOR, WORKPIECE = 1.0, 1.0, 0.1  # per length of a port. The last two are stiffnesses
INPUT, OUTPUT = 1, 2


def problem(cells: int = 30, volume: float = 0.3) -> sp.ControlProblem:
    """`cells` counts across the height, and `volume` is the share that may be filled."""
    if cells < 4:
        raise sp.InputError("cells must be at least 4.")
    plate = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells], mesh.CellType.quadrilateral
    )
    port = max(0.1, 1 / cells) + 1e-9
    ends = np.sort(
        mesh.locate_entities_boundary(
            plate, 1, lambda x: np.isclose(abs(x[0] - 1), 1) & (x[1] < port)
        )
    )
    labels = np.where(mesh.compute_midpoints(plate, 1, ends)[:, 0] < 1, INPUT, OUTPUT)
    ds = ufl.ds(plate, subdomain_data=mesh.meshtags(plate, 1, ends, labels.astype(np.int32)))
    dx = ufl.dx(plate, degree=2)

    space = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    u, v = fem.Function(space, name="displacement"), ufl.TestFunction(space)
    rho = sp.Density(plate, max(0.025, 0.4 / cells), volume, solid=[ds(INPUT), ds(OUTPUT)])
    material = rho.projected()
    energy = 2 * SHEAR * inner(sym(grad(u)), sym(grad(v))) + LAME * div(u) * div(v)
    held = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0) & (x[1] > 1 - port))
    axis = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[1], 0))
    return sp.ControlProblem(
        state=u,
        control=rho,
        residual=(VOID + material**3) * energy * dx
        + (ACTUATOR * u[0] - FORCE) * v[0] * ds(INPUT)
        + WORKPIECE * u[0] * v[0] * ds(OUTPUT),
        bcs=[
            fem.dirichletbc(np.zeros(2), held, space),
            fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 1, axis), space.sub(1)),
        ],
        objective=u[0] * ds(OUTPUT),
        constraints=[sp.Constraint(material * dx, upper=2 * volume, name="volume")],
    )
