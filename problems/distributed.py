"""A source on the whole square or cube makes a Poisson state track random targets.

This is the first control problem of Curtis, Robinson and Zhou. It has terms x terms targets,
whose frequencies differ in proportion to `noise`.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import sisqo_pde as sp


def problem(
    cells: int = 64,
    dim: int = 2,
    regularization: float = 1e-5,
    noise: float = 0.01,
    terms: int = 3,
    lower: float | None = None,
    upper: float | None = None,
) -> sp.ControlProblem:
    domain = sp.unit_mesh(cells, dim, MPI.COMM_WORLD)
    return on_mesh(domain, regularization, noise, terms, lower, upper)


def on_mesh(
    domain: mesh.Mesh,
    regularization: float = 1e-5,
    noise: float = 0.01,
    terms: int = 3,
    lower: Any = None,
    upper: Any = None,
) -> sp.ControlProblem:
    if not 0 < regularization < np.inf:
        raise sp.InputError(f"regularization must be a number above 0, not {regularization}.")
    space = fem.functionspace(domain, ("Lagrange", 1))
    w, z, target = fem.Function(space), fem.Function(space), fem.Function(space)
    v, cost = TestFunction(space), fem.Constant(domain, float(regularization))
    dim = domain.geometry.dim
    walls = fem.locate_dofs_geometrical(
        space, lambda x: abs(x[:dim] - 0.5).max(axis=0) > 0.5 - 1e-9
    )
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=inner(grad(w), grad(v)) * dx - z * v * dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        objective=0.5 * (w - target) ** 2 * dx + 0.5 * cost * z**2 * dx,
        samples=sp.FiniteSum({target: targets(noise, terms)}),
        lower=lower,
        upper=upper,
    )


def targets(noise: float, terms: int) -> list[Callable[[np.ndarray], np.ndarray]]:
    if not (0 <= noise < np.inf and 1 <= terms <= 1000):
        raise sp.InputError("noise must be a number of at least 0, and terms from 1 to 1000.")
    shifts = noise / np.sqrt(15) * (np.arange(terms) - (terms - 1) / 2)

    def target(a: float, b: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.sin(a * x[0]) + np.cos(b * x[1])

    return [target(4 + a, 3 + b) for a, b in product(shifts, shifts)]
