"""Distributed control of flow through the unit cube, and a MINRES that is written by hand for it.

The walls are at rest, and the side x = 1 is open. The elements are Taylor and Hood's.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, minres
from ufl import div, dot, dx, grad, inner

import sisqo_pde as sp
from experiments.benchmark.handwritten import INVERSES, inverse

REGULARIZATION = 1e-4


def target(x: np.ndarray) -> np.ndarray:
    swirl = np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])
    return np.array([swirl * x[0], np.sin(np.pi * x[0]) * (x[2] - 0.5), swirl * (0.5 - x[0])])


def on_walls(x: np.ndarray) -> np.ndarray:
    return (x[0] < 1e-9) | (abs(x[1:] - 0.5).max(axis=0) > 0.5 - 1e-9)


def problem(mesh: Mesh, reynolds: float = 0.0) -> sp.ControlProblem:
    """Stokes flow of viscosity 1, or else Navier-Stokes flow with an inflow of peak speed 1."""
    cell = mesh.basix_cell()
    parts = [element("Lagrange", cell, 2, shape=(3,)), element("Lagrange", cell, 1)]
    space, forces = (fem.functionspace(mesh, e) for e in (mixed_element(parts), parts[0]))
    w, (z, wanted, inflow) = fem.Function(space), (fem.Function(forces) for _ in range(3))
    wanted.interpolate(target)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    viscosity, cost = (fem.Constant(mesh, c) for c in (1 / (reynolds or 1.0), REGULARIZATION))
    residual = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(z, v)) * dx
    if reynolds:
        residual += dot(dot(grad(u), u), v) * dx(degree=5)
        inflow.interpolate(lambda x: np.outer([16, 0, 0], (x[1:] * (1 - x[1:])).prod(axis=0)))
        cost.value = 1e-2
    walls = fem.locate_dofs_geometrical((space.sub(0), forces), on_walls)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=residual,
        bcs=[fem.dirichletbc(inflow, walls, space.sub(0))],
        objective=0.5 * (inner(u - wanted, u - wanted) + cost * inner(z, z)) * dx,
    )


def block_minres(mesh: Mesh, watch: Callable[[np.ndarray, np.ndarray, int], bool]) -> None:
    """Zulehner's preconditioner (2011), with one scalar GAMG hierarchy for all components.

    `watch` sees the inner nodes, the control at them and the count, and returns True to stop.
    """
    nodes, pressures = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (2, 1))
    u, v = ufl.TrialFunction(nodes), ufl.TestFunction(nodes)
    p, q = ufl.TrialFunction(pressures), ufl.TestFunction(pressures)

    def matrix(form: ufl.Form) -> sparse.csr_matrix:
        return fem.assemble_matrix(fem.form(form)).to_scipy().copy()

    points, root = nodes.tabulate_dof_coordinates(), np.sqrt(REGULARIZATION)
    free, whole = np.flatnonzero(~on_walls(points.T)), matrix(u * v * dx)
    mass, stiffness = (
        whole[free][:, free],
        root * matrix(inner(grad(u), grad(v)) * dx)[free][:, free],
    )
    divergence = sparse.hstack([-root * matrix(u.dx(i) * q * dx)[:, free] for i in range(3)], "csr")
    gradient, (count, size) = divergence.T.tocsr(), divergence.shape
    lumps = matrix(p * q * dx).diagonal()
    inside = np.flatnonzero(pressures.tabulate_dof_coordinates()[:, 0] < 1 - 1e-9)
    laplacian = matrix(inner(grad(p), grad(q)) * dx)[inside][:, inside]

    def product(x: np.ndarray) -> np.ndarray:
        """Of the state and of the control times the root of the regularization."""
        (a, b), image = x.reshape(2, -1), np.empty((2, size + count))
        for i in range(3):
            own = slice(i * len(free), (i + 1) * len(free))
            image[0, own] = mass @ a[own] + stiffness @ b[own]
            image[1, own] = stiffness @ a[own] - mass @ b[own]
        for row, other in zip(image, (b, a), strict=True):
            row[:size] += gradient @ other[size:]
            row[size:] = divergence @ other[:size]
        return image.ravel()

    iterations = 0
    with ExitStack() as stack, suppress(StopIteration):
        cycle = stack.enter_context(inverse((mass + stiffness).tocsr(), INVERSES["gamg"]))
        smooth = stack.enter_context(inverse(laplacian, INVERSES["gamg"]))

        def precondition(residual: np.ndarray) -> np.ndarray:
            found = np.empty((2, size + count))
            for given, row in zip(residual.reshape(2, -1), found, strict=True):
                row[:size] = np.concatenate(list(map(cycle, given[:size].reshape(3, -1))))
                row[size:] = given[size:] / lumps / root
                row[size + inside] += smooth(given[size:][inside]) / root**2
            return found.ravel()

        def observe(x: np.ndarray) -> None:
            nonlocal iterations
            iterations += 1
            if watch(points[free], x.reshape(2, -1)[1, :size].reshape(3, -1).T / root, iterations):
                raise StopIteration

        right = np.zeros(2 * (size + count))
        right[:size] = (whole @ target(points.T).T)[free].T.ravel()
        system, blocks = (
            LinearOperator((len(right),) * 2, action, dtype=float)
            for action in (product, precondition)
        )
        minres(system, right, M=blocks, rtol=1e-13, maxiter=2000, callback=observe)
