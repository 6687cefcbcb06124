"""Elastic cubes that stand on their face z = 0: pushed on top, or heated."""

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import sisqo_pde as sp


def _elastic(u: ufl.Coefficient, v: ufl.Argument) -> ufl.Form:
    return (2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v)) * dx


def _held(space: fem.FunctionSpace) -> fem.DirichletBC:
    """Zero on the bottom. `space` may be a part of a mixed one."""
    bottom = mesh.locate_entities_boundary(space.mesh, 2, lambda x: x[2] < 1e-9)
    if not space.component():
        dofs = fem.locate_dofs_topological(space, 2, bottom)
        return fem.dirichletbc(fem.Function(space), dofs)
    own = space.collapse()[0]
    dofs = fem.locate_dofs_topological((space, own), 2, bottom)
    return fem.dirichletbc(fem.Function(own), dofs, space)


def _bent(domain: mesh.Mesh) -> ufl.Form:
    x = ufl.SpatialCoordinate(domain)
    return ufl.as_vector([x[2] ** 2, 0, x[0] * x[1] * x[2]])


def pushed(domain: mesh.Mesh, degree: int = 2) -> sp.ControlProblem:
    """Tractions on the top steer the displacement."""
    space = fem.functionspace(domain, ("Lagrange", degree, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    top = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] > 1 - 1e-9)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, top, 1))(1)
    z = sp.control_on(ds, shape=(3,))
    return sp.ControlProblem(
        state=u,
        control=z,
        bcs=[_held(space)],
        residual=_elastic(u, v) - inner(z, v) * ds,
        objective=(u - _bent(domain)) ** 2 * dx(degree=2 * degree) + 1e-3 * z**2 * ds,
    )


def heated(domain: mesh.Mesh, parts: str = "both") -> sp.ControlProblem:
    """A source of heat steers the thermal expansion.

    With `parts` as "heat", it steers the temperature alone. With "stress", the temperature is the
    control.
    """
    scalar, vector = (element("P", domain.basix_cell(), 1, shape=s) for s in (None, (3,)))
    whole = {"heat": scalar, "stress": vector, "both": mixed_element([scalar, vector])}[parts]
    space, z = fem.functionspace(domain, whole), fem.Function(fem.functionspace(domain, scalar))
    state, test, target = fem.Function(space), ufl.TestFunction(space), _bent(domain)
    if parts == "both":
        (heat, u), (s, v) = ufl.split(state), ufl.split(test)
        bcs = [_held(space.sub(0)), _held(space.sub(1))]
    else:
        heat, u, s, v, bcs = state if parts == "heat" else z, state, test, test, [_held(space)]
    residual, misfit = 0, (heat - target[0]) ** 2
    if parts != "stress":
        residual += (inner(grad(heat), grad(s)) - z * s) * dx
    if parts != "heat":
        residual, misfit = residual + _elastic(u, v) - heat * div(v) * dx, (u - target) ** 2
    objective = (misfit + 1e-3 * z**2) * dx(degree=2)
    return sp.ControlProblem(
        state=state, control=z, bcs=bcs, residual=residual, objective=objective
    )
