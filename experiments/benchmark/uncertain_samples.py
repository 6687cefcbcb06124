"""What one sample costs, and what drawing the sources of an inversion gains over their full sum."""

import math
import time
from collections.abc import Callable
from typing import Any

import sisqo_pde as sp  # it has to come before DOLFINx

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import factorized
from scipy.spatial import KDTree

from experiments.sampling.work import relative_error

_WAVES = 128
_REPEATS = 5
_NOISE = 1e-2  # of a reading. The largest are about 0.4
_TOLERANCES = 0.3, 0.1


class BareSample:
    """The arithmetic of one gradient of `uncertain`, for this PDE and this mesh alone.

    It draws a field in single precision, maps it to a band, factors that and solves twice. It
    checks nothing and keeps nothing.
    """

    def __init__(self, cells: int) -> None:
        space = fem.functionspace(sp.unit_mesh(cells), ("Lagrange", 1))
        points, nodes = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list
        product = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        mass = sparse.csr_array(fem.assemble_matrix(fem.form(product)).to_scipy())
        free = np.flatnonzero(abs(points - 0.5).max(axis=1) < 0.5 - 1e-9)
        self.free = free = free[reverse_cuthill_mckee(mass[free][:, free], True)]
        self.mass, self.points = mass[free][:, free], points.astype(np.float32)
        self._load = self.mass.sum(axis=1)
        number = np.full(len(points), -1)
        number[free] = np.arange(len(free))
        edges = points[np.roll(nodes, 1, axis=1)] - points[np.roll(nodes, -1, axis=1)]
        stiffness = edges @ edges.transpose(0, 2, 1) * cells**2 / 2
        rows, columns = np.broadcast_arrays(number[nodes][:, :, None], number[nodes][:, None, :])
        lower = (rows >= columns) & (columns >= 0)
        below, cell = (rows - columns)[lower], np.nonzero(lower)[0]
        self._width = below.max() + 1
        # A cell's conductivity is the mean over its three nodes.
        places = np.repeat(columns[lower] * self._width + below, 3), nodes[cell].ravel()
        shape = self._width * len(free), len(points)
        self._to_band = sparse.csc_array((np.repeat(stiffness[lower] / 3, 3), places), shape)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        numbers = (rng.standard_t(3, (2, _WAVES)) / 0.3).astype(np.float32)
        phases = rng.uniform(0, 2 * np.pi, _WAVES).astype(np.float32)
        return np.exp(np.cos(self.points @ numbers + phases).sum(axis=1, dtype=float) / 16)

    def adjoint(self, conductivity: np.ndarray) -> np.ndarray:
        """Of half the squared norm of the state, for the source 1."""
        band = (self._to_band @ conductivity).reshape(-1, self._width).T
        factor = lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0]
        state = lapack.dpbtrs(factor, self._load, lower=1)[0]
        return lapack.dpbtrs(factor, self.mass @ state, lower=1)[0]


def _seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def _sample_times(cells: int, terms: int) -> tuple[float, float]:
    """Ours is from the first pass over a finite sum, which keeps each sample's factor."""
    reduced = sp.ReducedProblem(sp.load_problem("uncertain", cells=cells, terms=terms))
    bare, rng = BareSample(cells), np.random.default_rng(0)
    return (
        _seconds(lambda: reduced.gradient(reduced.start + 1)) / terms,
        _seconds(lambda: [bare.adjoint(bare.draw(rng))[0] for _ in range(terms)]) / terms,
    )


def sample(terms: int, *sizes: int) -> str:
    """CPU time, as the median of runs that take turns."""
    _sample_times(2, 2)  # compiles the forms
    lines = ["| cells | sisqo-pde (ms) | bare arithmetic (ms) | ratio |", "|---|---|---|---|"]
    for cells in sizes:
        ours, bare = 1e3 * np.median([_sample_times(cells, terms) for _ in range(_REPEATS)], axis=0)
        lines.append(f"| {cells}² | {ours:.2f} | {bare:.2f} | {ours / bare:.1f} |")
    return "\n".join(lines)


def inversion(cells: int, count: int) -> sp.ControlProblem:
    """A log-conductivity from sources on a grid and 36 sensors, with synthetic data."""
    mesh = sp.unit_mesh(cells)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w, z, centre = fem.Function(space), fem.Function(space), fem.Constant(mesh, np.zeros(2))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
    offset = ufl.SpatialCoordinate(mesh) - centre
    load = 100 * ufl.exp(-300 * ufl.inner(offset, offset)) * v * dx
    points = space.tabulate_dof_coordinates()[:, :2]
    inside = abs(points - 0.5).max(axis=1) < 0.5 - 1e-9

    def flux(state: ufl.core.expr.Expr) -> ufl.Form:
        return ufl.exp(z) * ufl.inner(ufl.grad(state), ufl.grad(v)) * dx

    side = math.ceil(count**0.5)
    centres = 0.1 + 0.8 / (side - 1) * np.indices((side, side)).reshape(2, -1).T[:count]
    z.x.array[:] = np.exp(-30 * ((points - [0.35, 0.6]) ** 2).sum(axis=1))
    z.x.array[:] -= np.exp(-50 * ((points - [0.7, 0.35]) ** 2).sum(axis=1))
    matrix = fem.assemble_matrix(fem.form(flux(u))).to_scipy()
    solve, compiled = factorized(matrix[inside][:, inside].tocsc()), fem.form(load)
    nodes = KDTree(points).query(0.25 + 0.1 * np.indices((6, 6)).reshape(2, -1).T)[1]
    readings = np.random.default_rng(0).normal(0, _NOISE, (count, len(nodes)))
    for row, position in zip(readings, centres, strict=True):
        centre.value = position
        w.x.array[inside] = solve(fem.assemble_vector(compiled).array[inside])
        row += w.x.array[nodes]
    w.x.array[:] = z.x.array[:] = 0
    sensors = sp.Sensors(mesh, points[nodes], readings[0], noise=_NOISE)
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=flux(w) - load,
        bcs=[fem.dirichletbc(0.0, np.flatnonzero(~inside).astype(np.int32), space)],
        objective=sensors.misfit(w) + (ufl.inner(ufl.grad(z), ufl.grad(z)) + 10 * z**2) * dx,
        samples=sp.FiniteSum({centre: centres, sensors: readings}),
    )


def sources(cells: int, count: int, seeds: int) -> str:
    """Each run stops by itself. Its error is the distance from the optimum of the full sum."""

    def run(**options: Any) -> tuple[sp.Result, float]:
        problem, start = inversion(cells, count), time.process_time()
        result = sp.solve(problem, exact_objective=False, **options)
        assert result.converged, result.message
        return result, time.process_time() - start

    best = run(estimator="full", tol=1e-3)[0].control.x.array  # it also compiles the forms
    lines = [f"| {count} sources | `tol` | seconds | PDE solves | error |", "|---" * 5 + "|"]
    for tol in _TOLERANCES:
        for estimator, seed in [("full", 0), *(("adaptive", seed) for seed in range(seeds))]:
            result, seconds = run(estimator=estimator, tol=tol, seed=seed)
            name = "full sum" if estimator == "full" else f"drawn, seed {seed}"
            error = relative_error(result.control, best)
            lines.append(
                f"| {name} | {tol} | {seconds:.1f} | {result.pde_solves:,} | {error:.3f} |"
            )
    return "\n".join(lines)
