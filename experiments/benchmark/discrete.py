"""The benchmark problems as the rivals see them: degree-1 matrices and nodal data, on one rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

REGULARIZATION = {"distributed": 1e-5, "boundary": 1e-5, "semilinear": 1e-3}
# The paper's three frequencies per direction are this far apart at its noise level 0.01.
FREQUENCY_STEP = 0.01 / np.sqrt(15)


@dataclass
class Answer:
    """A control by its values at `points`. It is zero at every other node."""

    points: np.ndarray
    control: np.ndarray
    iterations: int


# Sees each iterate of a rival, and returns True to stop it.
Watch = Callable[[Answer], bool]


class Discretization:
    """Nodes and data of one problem.

    With a Dirichlet condition the optimal control is a multiple of the adjoint, so it is zero on
    the boundary. The rivals are spared those unknowns.
    """

    def __init__(self, problem: str, mesh: Mesh) -> None:
        self.problem = problem
        self.regularization = REGULARIZATION[problem]
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        self.points = np.empty((len(mesh.geometry.x), mesh.geometry.dim))
        vertex = np.empty(len(self.points), dtype=np.int32)
        vertex[self.space.dofmap.list] = mesh.geometry.dofmaps[0]
        self.points[:] = mesh.geometry.x[vertex, : mesh.geometry.dim]
        # Found by coordinates, which spares building the facets.
        self.on_boundary = (np.abs(self.points - 0.5) > 0.5 - 1e-12).any(axis=1)
        if problem == "boundary":
            self.free = np.arange(len(self.points))
            self.controlled = np.flatnonzero(self.on_boundary)
        else:
            self.free = self.controlled = np.flatnonzero(~self.on_boundary)
        self.control_measure = ufl.ds if problem == "boundary" else ufl.dx
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def target(self) -> np.ndarray:
        """The mean of the targets, which has the same minimizer as their finite sum."""
        if self.problem == "semilinear":
            bump = self._bump()
            return bump + self.regularization * (2 * np.pi**2 * bump + 3 * bump**3)
        x, y = self.points.T[:2]
        shifts = FREQUENCY_STEP * np.array([[-1], [0], [1]])
        return np.mean(np.sin((4 + shifts) * x) + np.cos((3 + shifts) * y), axis=0)

    def source(self) -> np.ndarray:
        """The source for which sin(pi x) sin(pi y) solves the semilinear problem."""
        bump = self._bump()
        return (2 * np.pi**2 - 1) * bump + bump**3

    def mass(self) -> sparse.csr_matrix:
        return assemble(self.trial * self.test * ufl.dx)

    def control_mass(self) -> sparse.csr_matrix:
        return without_zeros(assemble(self.trial * self.test * self.control_measure))

    def stiffness(self) -> sparse.csr_matrix:
        return assemble(ufl.inner(ufl.grad(self.trial), ufl.grad(self.test)) * ufl.dx)

    def _bump(self) -> np.ndarray:
        return np.sin(np.pi * self.points[:, 0]) * np.sin(np.pi * self.points[:, 1])


class LinearSystem:
    """Minimize w'Mw / 2 - load'w + regularization z'Nz / 2 subject to Aw = Nz, on the free nodes.

    A is `operator`, M is `mass` and N is `control_mass`; `controlled` lists the rows of N in use.
    """

    def __init__(self, problem: str, mesh: Mesh) -> None:
        nodes = Discretization(problem, mesh)
        mass, free = nodes.mass(), nodes.free
        self.regularization = nodes.regularization
        self.points = nodes.points[nodes.controlled]
        self.load = (mass @ nodes.target())[free]
        self.controlled: np.ndarray | slice
        if problem == "boundary":
            self.mass, self.control_mass = mass, nodes.control_mass()
            self.operator = nodes.stiffness() + mass
            self.controlled = nodes.controlled
        else:
            self.mass = self.control_mass = mass[free][:, free]
            self.operator = without_zeros(nodes.stiffness())[free][:, free]
            self.controlled = slice(None)


def assemble(form: ufl.Form | fem.Form) -> sparse.csr_matrix:
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def without_zeros(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Right angles make many stiffness entries vanish, and a factor need not fill in for them."""
    matrix = matrix.copy()  # DOLFINx lends its index arrays read-only
    size = np.abs(matrix.data)
    matrix.data[size < 1e-12 * size.max()] = 0
    matrix.eliminate_zeros()
    return matrix
