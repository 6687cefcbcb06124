"""A semilinear state tracks many noisy fields with outliers, under a smooth robust loss.

The fields are synthetic, and made when they are needed. `data` names a .npy file to read instead,
with a row of (cells + 1)^2 nodal values for each field.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner, sqrt

import sisqo_pde as sp

REGULARIZATION = 1e-3
KNEE = 0.3  # misfits beyond this count linearly
MODES = 4


class Snapshots:
    """A hill, plus random waves, plus noise at each node. One field in ten has a tall spike."""

    def __init__(self, cells: int, terms: int, noise: float = 0.1) -> None:
        self._terms, self._noise = terms, noise
        self._x = np.linspace(0, 1, cells + 1)
        orders = np.arange(1, MODES + 1)
        self._waves = np.sin(np.pi * np.outer(self._x, orders)) / orders

    def __len__(self) -> int:
        return self._terms

    def __getitem__(self, index: int) -> np.ndarray:
        rng = np.random.default_rng(range(self._terms)[index])
        amplitudes = self._noise * rng.normal(size=(MODES, MODES))
        amplitudes[0, 0] += 1
        field = self._waves @ amplitudes @ self._waves.T
        if rng.random() < 0.1:
            field += 5 * np.outer(*np.exp(-30 * (self._x - rng.random((2, 1))) ** 2))
        return (field + self._noise * rng.normal(size=field.shape)).ravel()


def problem(cells: int = 32, terms: int = 1000, data: str = "") -> sp.ControlProblem:
    if terms < 1:
        raise sp.InputError(f"terms must be at least 1, not {terms}.")
    domain = sp.unit_mesh(cells, 2, MPI.COMM_WORLD)
    space = fem.functionspace(domain, ("Lagrange", 1))
    w, z, field = (fem.Function(space) for _ in range(3))
    v = TestFunction(space)
    walls = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=inner(grad(w), grad(v)) * dx + w**3 * v * dx - z * v * dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        objective=KNEE**2 * (sqrt(1 + ((w - field) / KNEE) ** 2) - 1) * dx(degree=2)
        + 0.5 * REGULARIZATION * z**2 * dx,
        samples=sp.FiniteSum({field: sp.DiskArray(data) if data else Snapshots(cells, terms)}),
    )
