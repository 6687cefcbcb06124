"""Problems that can be stated on any mesh."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sisqo_pde as sp

FIELD = sp.RandomField(1.0, 0.4, 0.4, lognormal=True, waves=16)


def disk(cells, comm=MPI.COMM_WORLD):
    """A square pressed into a circle, so that finer boundary nodes lie outside coarser meshes."""
    domain = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])
    x = domain.geometry.x[:, :2]
    x *= np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return domain


def heated(
    domain, steps=0, kind="field", terms=None, field=FIELD, cubic=False, degree=1, **changes
):
    """-div(a grad w) + w = z. With `terms` a is random, and 0 of them are endless."""
    domain = sp.unit_mesh(domain) if isinstance(domain, int) else domain
    space = fem.functionspace(domain, ("Lagrange", degree))
    w, a, before = (fem.Function(space) for _ in range(3))
    v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    a.x.array[:] = 1
    z, scalars = fem.Function(space), fem.Constant(domain, np.zeros(2))
    control, load, cost = z, z * v * dx, z**2 * dx
    if kind == "edge":
        control = sp.control_on(ufl.ds(domain))
        load, cost = control * v * ufl.ds(domain), control**2 * ufl.ds(domain)
    elif kind == "both":
        control = [z, scalars]
        load += (scalars[0] * x[0] + scalars[1]) * v * dx
        cost += inner(scalars, scalars) * dx
    elif kind != "field":
        control = fem.Function(fem.functionspace(domain, kind))
        load, cost = (control[0] if control.ufl_shape else control) * v * dx, control**2 * dx
    residual = (0.1 * a * inner(grad(w), grad(v)) + (w + w**3 if cubic else w) * v) * dx - load
    if steps:
        dt = fem.Constant(domain, 0.0)
        residual += (w - before) / dt * v * dx
        changes.setdefault("time", sp.Time(np.linspace(0, 1, steps + 1), previous=before, dt=dt))
    if terms is not None:
        endless = sp.Distribution(lambda rng: {a: field.draw(rng)})
        changes["samples"] = sp.FiniteSum({a: field.samples(terms)}) if terms else endless
    objective = 0.5 * (w - ufl.cos(3 * x[0]) - x[1]) ** 2 * dx(degree=3) + 5e-3 * cost
    return sp.ControlProblem(
        state=w, control=control, residual=residual, objective=objective, **changes
    )


def distance(found, wanted):
    """Relative, in L2, between two fields of equal meshes."""
    other = found.copy()
    other.x.array[:] = wanted.x.array
    comm, cells = found.function_space.mesh.comm, dx(found.function_space.mesh)
    forms = (fem.form(inner(f, f) * cells) for f in (found - other, other))
    error, size = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return (error / size) ** 0.5
