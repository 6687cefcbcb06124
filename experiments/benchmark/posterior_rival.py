"""hIPPYlib's method for `subsurface`, written by hand on DOLFINx. It runs on one rank.

Inexact Newton-CG finds the best fit, and double-pass randomized solves give the eigenpairs and the
prior's variance (Villa, Petra and Ghattas, 2021). The settings are those of its tutorial. One
Cholesky factor serves all solves at a point, and one all solves with the prior.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem, geometry
from petsc4py import PETSc
from ufl import dx, exp, grad, inner

GAUSS_NEWTON_STEPS, MOST_STEPS, TOLERANCE, ARMIJO = 5, 25, 1e-6, 1e-4
RANK, OVERSAMPLING, PRIOR_RANK = 50, 20, 200

type Operator = Callable[[np.ndarray], np.ndarray]


def _sparse(form: Any, bcs: Any = ()) -> scipy.sparse.csr_matrix:
    return fem.assemble_matrix(form, bcs=list(bcs)).to_scipy().copy()


def _factored(matrix: scipy.sparse.csr_matrix) -> Operator:
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    operator.setOption(PETSc.Mat.Option.SPD, True)
    factor = PETSc.PC().create(PETSc.COMM_SELF)
    factor.setOperators(operator)
    factor.setType("cholesky")
    factor.setFactorSolverType("mumps")
    x, b = operator.createVecs()

    def solve(rhs: np.ndarray) -> np.ndarray:
        b.array[:] = rhs
        factor.apply(b, x)
        return x.array_r.copy()

    return solve


def _observation(space: fem.FunctionSpace, positions: np.ndarray) -> scipy.sparse.csr_array:
    domain, points = space.mesh, np.pad(positions, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    hits = geometry.compute_colliding_cells(domain, near, points)
    cells = hits.array[hits.offsets[:-1]]
    corners = domain.geometry.x[domain.geometry.dofmaps[0][cells], :2]
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    reference = np.linalg.solve(sides, (positions - corners[:, 0])[..., None])[..., 0]
    values = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    starts = values.shape[1] * np.arange(len(cells) + 1)
    entries = values.ravel(), space.dofmap.list[cells].ravel(), starts
    return scipy.sparse.csr_array(entries, (len(cells), space.dofmap.index_map.size_local))


class Inversion:
    """The prior is that of sisqo-pde: `scale` gives its deviation at the nodes."""

    def __init__(
        self, problem: Any, readings: np.ndarray, noise: float, lengths: Any, scale: np.ndarray
    ) -> None:
        space, controls = problem.state.function_space, problem.control.function_space
        self.w, self.p, self.z = fem.Function(space), fem.Function(space), fem.Function(controls)
        self.bcs, self.fixed = problem.bcs, problem.bcs[0].dof_indices()[0]
        self.read = _observation(space, np.asarray(problem.sensors[0].positions)) / noise
        self.data, self.scale, self.products = readings / noise, scale, 0

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a, b, n = (
            ufl.TrialFunction(controls),
            ufl.TestFunction(controls),
            ufl.FacetNormal(space.mesh),
        )
        k, w, p, cells = exp(self.z), self.w, self.p, dx(degree=4)
        self.stiffness = fem.form(k * inner(grad(u), grad(v)) * cells)
        self.slope = fem.form(k * b * inner(grad(w), grad(p)) * cells)
        self.couplings = [fem.form(k * a * inner(grad(f), grad(v)) * cells) for f in (w, p)]
        self.curvature = fem.form(k * a * b * inner(grad(w), grad(p)) * cells)

        tensor = fem.Constant(space.mesh, np.asarray(lengths) @ lengths / 2)
        robin = ufl.sqrt(inner(n, tensor * n)) / 1.42 * a * b * ufl.ds
        self.root = _sparse(fem.form((a * b + inner(tensor * grad(a), grad(b))) * dx + robin))
        self.lumps = fem.assemble_vector(fem.form(b * dx)).array.copy()
        self.root_solve = _factored(self.root)

    def precision(self, z: np.ndarray) -> np.ndarray:
        return self.root @ (self.root @ (z / self.scale) / self.lumps) / self.scale

    def covariance(self, g: np.ndarray) -> np.ndarray:
        return self.scale * self.root_solve(self.lumps * self.root_solve(self.scale * g))

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        rhs[self.fixed] = 0
        return self.factor(rhs)

    def cost(self, z: np.ndarray) -> float:
        self.z.x.array[:], rhs = z, np.zeros(len(self.w.x.array))
        self.factor = _factored(_sparse(self.stiffness, self.bcs))
        fem.apply_lifting(rhs, [self.stiffness], [self.bcs])
        self.bcs[0].set(rhs)
        self.w.x.array[:] = self.factor(rhs)
        self.misfit = self.read @ self.w.x.array - self.data
        return float(self.misfit @ self.misfit + z @ self.precision(z)) / 2

    def gradient(self) -> np.ndarray:
        self.p.x.array[:] = self._solve(-self.read.T @ self.misfit)
        return fem.assemble_vector(self.slope).array + self.precision(self.z.x.array)

    def misfit_hessian(self, newton: bool) -> Operator:
        by_state = _sparse(self.couplings[0])
        if newton:
            by_adjoint, own = _sparse(self.couplings[1]), _sparse(self.curvature)

        def product(d: np.ndarray) -> np.ndarray:
            self.products += 1
            change = self._solve(-(by_state @ d))
            force = self.read.T @ (self.read @ change)
            if not newton:
                return by_state.T @ self._solve(-force)
            adjoint = self._solve(-force - by_adjoint @ d)
            return by_state.T @ adjoint + by_adjoint.T @ change + own @ d

        return product

    def best_fit(self) -> np.ndarray:
        z = np.zeros(len(self.lumps))
        cost, first = self.cost(z), 0.0
        for number in range(MOST_STEPS):
            gradient = self.gradient()
            size = np.sqrt(gradient @ (gradient / self.lumps))
            if size <= TOLERANCE * (first := first or size):
                return z
            hessian = self.misfit_hessian(newton=number >= GAUSS_NEWTON_STEPS)
            step = self._cg(hessian, -gradient, min(0.5, np.sqrt(size / first)))
            while (trial := self.cost(z + step)) > cost + ARMIJO * gradient @ step:
                step /= 2
            z, cost = z + step, trial
        raise RuntimeError("Newton-CG did not converge.")

    def _cg(self, hessian: Operator, residual: np.ndarray, tolerance: float) -> np.ndarray:
        """It ends at negative curvature (Steihaug)."""
        step, direction = 0 * residual, self.covariance(residual)
        first = size = residual @ direction
        while size > tolerance**2 * first:
            image = hessian(direction) + self.precision(direction)
            if (curvature := direction @ image) <= 0:
                return step if step.any() else direction
            step, residual = (
                step + size / curvature * direction,
                residual - size / curvature * image,
            )
            smoothed, before = self.covariance(residual), size
            size = residual @ smoothed
            direction = smoothed + size / before * direction
        return step

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and the standard deviations, at the last point."""
        rng, hessian = np.random.default_rng(0), self.misfit_hessian(newton=True)

        def each(operator: Operator, rows: np.ndarray) -> np.ndarray:
            return np.array([operator(row) for row in rows])

        def pairs(operator: Operator, basis: np.ndarray, count: int) -> Any:
            values, turns = np.linalg.eigh(basis @ each(operator, basis).T)
            return values[::-1][:count], turns[:, ::-1][:, :count].T @ basis

        probes = rng.normal(size=(RANK + OVERSAMPLING, len(self.lumps)))
        basis = np.linalg.qr(each(self.covariance, each(hessian, probes)).T)[0].T
        basis = np.linalg.solve(np.linalg.cholesky(basis @ each(self.precision, basis).T), basis)
        values, vectors = pairs(hessian, basis, RANK)
        probes = rng.normal(size=(PRIOR_RANK, len(self.lumps)))
        basis = np.linalg.qr(each(self.covariance, probes).T)[0].T
        variances, modes = pairs(self.covariance, basis, PRIOR_RANK)
        return values, np.sqrt(variances @ modes**2 - values / (1 + values) @ vectors**2)
