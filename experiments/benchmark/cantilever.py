"""A filtered SIMP cantilever, and the optimality-criteria loop that its field would write.

The loop follows Andreassen et al. (2011), with the Helmholtz filter of Lazarov and Sigmund (2011).
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import div, dot, grad, inner, sym

import sisqo_pde as sp

VOID, RADIUS, SHARE, LOAD = 1e-6, 0.035, 0.5, 5.0
MOVE, CHANGE, MOST = (
    0.2,
    0.01,
    2000,
)  # the loop's move limit, the change at which it ends, its limit


def beam(rows: int) -> tuple[mesh.Mesh, ufl.Measure, ufl.Measure]:
    corners, quads = [np.zeros(2), np.array([3.0, 1.0])], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [3 * rows, rows], quads)
    tip = mesh.locate_entities_boundary(
        domain, 1, lambda x: (x[0] > 2.999) & (abs(x[1] - 0.5) < 0.101)
    )
    load = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(tip), 1))(1)
    return domain, ufl.dx(domain, degree=2), load


def plane_energy(u: ufl.Argument, v: ufl.Argument) -> ufl.core.expr.Expr:
    return inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / 0.91 * div(u) * div(v)


def problem(rows: int, power: int = 3) -> sp.ControlProblem:
    """The filtered density is a part of the state."""
    domain, dx, load = beam(rows)
    parts = [element("Q", "quadrilateral", 1, shape=shape) for shape in ((2,), None)]
    space = fem.functionspace(domain, mixed_element(parts))
    w, z = fem.Function(space), fem.Function(fem.functionspace(domain, ("DG", 0)))
    z.x.array[:] = SHARE
    w.sub(1).interpolate(lambda x: SHARE + 0 * x[0])
    (u, rho), (v, s), moves = ufl.split(w), ufl.TestFunctions(space), space.sub(0).collapse()[0]
    wall = fem.locate_dofs_geometrical((space.sub(0), moves), lambda x: x[0] < 1e-9)
    smooth = RADIUS**2 * dot(grad(rho), grad(s)) + (rho - z) * s
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=((VOID + rho**power) * plane_energy(u, v) + smooth) * dx + LOAD * v[1] * load,
        bcs=[fem.dirichletbc(fem.Function(moves), wall, space.sub(0))],
        objective=-LOAD * u[1] * load,
        lower=0.0,
        upper=1.0,
        constraints=[sp.Constraint(z * dx, upper=3 * SHARE)],
    )


def _cholesky(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    return solver


def optimality_criteria(rows: int, power: int = 3) -> tuple[float, int]:
    """The compliance, and the number of solves. On one rank."""
    domain, dx, load = beam(rows)
    moves, nodes, cells = (
        fem.functionspace(domain, kind) for kind in (("Q", 1, (2,)), ("Q", 1), ("DG", 0))
    )
    u, rho = fem.Function(moves), fem.Function(nodes)
    (du, v), (r, s) = (
        (ufl.TrialFunction(space), ufl.TestFunction(space)) for space in (moves, nodes)
    )
    wall = fem.locate_dofs_geometrical(moves, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(2), wall, moves)]
    stiffness = fem.form((VOID + rho**power) * plane_energy(du, v) * dx)
    slope = fem.form(power * rho ** (power - 1) * plane_energy(u, u) * s * dx)
    force = petsc.assemble_vector(fem.form(-LOAD * v[1] * load))
    smooth = petsc.assemble_matrix(fem.form((RADIUS**2 * dot(grad(r), grad(s)) + r * s) * dx))
    smooth.assemble()
    spread = fem.assemble_matrix(fem.form(ufl.TrialFunction(cells) * s * dx)).to_scipy()
    matrix, work = petsc.create_matrix(stiffness), smooth.createVecRight()
    elastic, filtered, z = _cholesky(matrix), _cholesky(smooth), np.full(spread.shape[1], SHARE)
    for solves in range(1, MOST + 1):  # noqa: B007
        work.array[:] = spread @ z
        filtered.solve(work, rho.x.petsc_vec)
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, stiffness, bcs)
        matrix.assemble()
        elastic.solve(force, u.x.petsc_vec)
        filtered.solve(petsc.assemble_vector(slope), work)
        aim = z * np.sqrt(np.maximum(spread.T @ work.array, 0))
        least, most, low, high = np.maximum(z - MOVE, 0), np.minimum(z + MOVE, 1), 1e-9, 1e9
        while high > (1 + 1e-6) * low:
            middle = np.sqrt(low * high)
            new = np.clip(aim / middle, least, most)
            low, high = (middle, high) if new.mean() > SHARE else (low, middle)
        if abs(new - z).max() < CHANGE:
            break
        z = new
    return force.dot(u.x.petsc_vec), solves
