"""The space of one control, and its block of Rz, the metric of all controls.

If the regularization has a constant, definite Hessian, the block is that Hessian. Otherwise it is
the mass matrix times the problem's curvature along a smooth field, so it follows the units of each
component. A Hessian that depends on the control serves as the preconditioner but not as the norm,
since it can vanish where a step needs damping.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.matrices import diagonal_matrix, entrywise, same_entries, summed
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.operator import SolverPool

# Rougher fields than the probe have less curvature, so the stopping test assumes this share of it.
_ROUGH = 1e-4
# The Laplacian's share of the damping. Less takes more iterations, and more takes more CG.
_SMOOTHING = 1e-2


class Gaussian(Protocol):
    """What a space needs of a prior."""

    @property
    def precision(self) -> PETSc.Mat: ...

    def colour(self, noise: PETSc.Vec, transposed: bool = False) -> PETSc.Vec: ...


class Control(NamedTuple):
    """What a space is made from."""

    given: object  # by the user
    unknown: Unknown
    mass: PETSc.Mat
    scalars: bool
    prior: Gaussian | None


class Cost(NamedTuple):
    """What the objective charges for one control, at one point."""

    hessian: PETSc.Mat | None
    pointwise: bool  # it takes no derivatives of the control
    constant: bool  # the Hessian is the same at every point
    constant_part: Callable[[], PETSc.Mat | None]  # of the Hessian, if it takes derivatives
    curvature: Callable[[np.ndarray], float]  # of the whole problem, along a change of the control
    links_steps: bool = False  # it ties the values of different time steps together


class ControlBlock(NamedTuple):
    """One control's block of Rz."""

    space: "ControlSpace"
    matrix: PETSc.Mat
    rest: PETSc.Mat | None  # stands for the Hessian of a cost that is not in Rz
    pointwise: bool
    definite: bool  # it is the Hessian of the cost

    def hessian(self, shift: float) -> PETSc.Mat:
        """The preconditioner, in a new matrix."""
        matrix = self.matrix * (1 + shift)
        return matrix if self.rest is None else summed([matrix, self.rest])


class ControlSpace:
    """That of a field, and the base of the others."""

    roughness = _ROUGH
    # Takes the unknowns to the owned entries of the `field` of a MappedControl. It may be a Shell.
    linear_map: PETSc.Mat | None = None

    def __init__(self, control: Control) -> None:
        self.unknown = control.unknown
        self.mass = control.mass
        self.scalars = control.scalars
        self.prior = control.prior
        self._factor: tuple[PETSc.Mat, Apply] | None = None

    @classmethod
    def accepts(cls, control: Control) -> bool:
        return True

    def block(self, cost: Cost) -> ControlBlock:
        hessian, pointwise = cost.hessian, cost.pointwise
        if hessian and not (cost.constant or pointwise):
            fixed = cost.constant_part()
            if fixed and all(_is_definite_on(fixed, part) for part in self.components()):
                return ControlBlock(self, fixed, convex_part(hessian, False), False, False)
        usable = hessian and cost.constant and hessian.getDiagonal().min()[1] >= 0
        lacking = [p for p in self.components() if not (usable and _is_definite_on(hessian, p))]
        if not lacking:
            return ControlBlock(self, hessian, None, pointwise, True)
        if usable and pointwise:
            matrix = summed([hessian, self.scaled_mass(lacking, cost)])
            return ControlBlock(self, matrix, None, pointwise, False)
        matrix = self.scaled_mass(self.components(), cost)
        rest = convex_part(hessian, pointwise) if hessian else None
        if rest and not pointwise:
            matrix = summed([matrix, _SMOOTHING * _smoothing(self.mass, rest)])
        return ControlBlock(self, matrix, rest, pointwise, False)

    def own_preconditioner(self, shift: float) -> Apply | None:
        """For the Hessian plus `shift` times the block, if the space knows a better one."""
        return None

    def components(self) -> list[PETSc.Vec]:
        """The indicator of each. They may have units of their own."""
        return [self.unknown.vector(mask) for mask in self.unknown.components]

    def scaled_mass(self, components: list[PETSc.Vec], cost: Cost) -> PETSc.Mat:
        """On each of these components, the mass matrix times the problem's curvature."""
        factors = self.unknown.vector(0.0)
        for component in components:
            probe = component * self.smooth_field()
            curvature = cost.curvature(probe.array_r) / probe.dot(self.mass @ probe)
            factors.axpy(self.roughness * curvature, component)
        matrix = self.mass.copy()
        matrix.diagonalScale(factors)
        return matrix

    def smooth_field(self) -> PETSc.Vec:
        """Not a constant, which an operator may ignore, and the same on any number of ranks."""
        unknown, space = self.unknown, self.unknown.space
        element = space.ufl_element()
        if element.is_real or element.is_mixed or not space.element.interpolation_ident:
            return unknown.vector(1.0)
        points = space.tabulate_dof_coordinates()[unknown.free // space.dofmap.index_map_bs]
        ends = np.r_[points.max(axis=0, initial=-np.inf), (-points).max(axis=0, initial=-np.inf)]
        unknown.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        x = (points + ends[3:]) / ((ends[:3] + ends[3:]).max() or 1.0)
        return unknown.vector(0.5 + x[:, 0] + 0.7 * x[:, 1] ** 2 + 0.4 * x[:, 2])

    def inverse(self, block: ControlBlock, matrix: PETSc.Mat, pool: SolverPool) -> Apply:
        """Of the block's matrix, or of that with a shift or with some entries held."""
        method = "chebyshev" if block.pointwise else pool.rough_method(self.unknown)
        # A nonlinear PDE renews its metric at each point, but a cost's Hessian stays the same.
        lasting = method == "factor" and block.definite and matrix is block.matrix
        if lasting and self._factor and same_entries(self._factor[0], matrix):
            return self._factor[1]
        inverse = build_solver(matrix, "sisqo_control_", method, self.unknown).apply
        if lasting:
            self._factor = matrix, inverse
        return inverse


def _is_definite_on(cost: PETSc.Mat, component: PETSc.Vec) -> bool:
    """(z[0] - z[1])**2 and grad(z)**2 have a positive diagonal, and are singular all the same."""
    diagonal, image = cost.getDiagonal(), cost @ component
    coupled = abs(image - image * component) - 1e-12 * diagonal
    positive = (diagonal + (1 - component)).min()[1] > 0
    feels_constants = component.dot(image) > 1e-13 * component.dot(diagonal)
    return bool(positive and feels_constants and coupled.max()[1] <= 0)


def convex_part(hessian: PETSc.Mat, pointwise: bool) -> PETSc.Mat:
    """A stand-in without the negative curvature of terms of order zero."""
    if pointwise:
        return diagonal_matrix(abs(hessian.getDiagonal()))
    sums = hessian.getRowSum()
    return summed([hessian, diagonal_matrix(abs(sums) - sums)])


def _smoothing(mass: PETSc.Mat, hessian: PETSc.Mat) -> PETSc.Mat:
    """The graph Laplacian of the mesh, as large as the Hessian on average.

    A cost of derivatives, such as total variation, bends most along rough steps. Damping by a mass
    matrix would hold back the smooth ones instead.
    """
    weights = entrywise(abs, mass)
    laplacian = summed([diagonal_matrix(weights.getRowSum()), -weights])
    trace = laplacian.getDiagonal().sum()
    return laplacian * (abs(hessian.getDiagonal()).sum() / trace if trace else 0.0)
