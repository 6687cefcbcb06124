"""The problems of `scripts/benchmark densities`."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym
from ufl.core.expr import Expr

import sisqo_pde as sp
from experiments.benchmark import cantilever
from experiments.benchmark.cantilever import LOAD, RADIUS, SHARE, VOID, plane_energy

type Where = Callable[[np.ndarray], np.ndarray]


def _facets(domain: mesh.Mesh, where: Where) -> ufl.Measure:
    dim = domain.topology.dim - 1
    facets = np.sort(mesh.locate_entities_boundary(domain, dim, where))
    return ufl.ds(domain, subdomain_data=mesh.meshtags(domain, dim, facets, 1), degree=4)(1)


def _stiffest(
    rho: sp.Density,
    material: Expr,
    work: Callable[[Expr], ufl.Form],
    held: Where,
    volume: float,
    samples: sp.FiniteSum | None = None,
) -> sp.ControlProblem:
    domain = rho.function_space.mesh
    dim, dx = domain.geometry.dim, ufl.dx(domain, degree=2)
    space = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    solid = inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / 0.52 * div(u) * div(v)
    return sp.ControlProblem(
        state=u,
        control=rho,
        residual=(VOID + material**3) * (plane_energy(u, v) if dim == 2 else solid) * dx - work(v),
        bcs=[fem.dirichletbc(np.zeros(dim), fem.locate_dofs_geometrical(space, held), space)],
        objective=work(u),
        constraints=[sp.Constraint(material * dx, upper=volume, name="volume")],
        samples=samples,
    )


def beam(rows: int, sharpness: float | None = None) -> sp.ControlProblem:
    """The cantilever of the optimality-criteria loop."""
    domain, _, tip = cantilever.beam(rows)
    rho = sp.Density(domain, RADIUS, SHARE, sharpness=sharpness or 1)
    material = rho.projected() if sharpness else rho
    return _stiffest(rho, material, lambda v: -LOAD * v[1] * tip, lambda x: x[0] < 1e-9, 3 * SHARE)


def block(rows: int) -> sp.ControlProblem:
    """A cantilever in 3D, with 1.6 rows³ cells."""
    counts, kind = [2 * rows, round(0.8 * rows), rows], mesh.CellType.hexahedron
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 0.8, 1]], counts, kind)
    edge = _facets(domain, lambda x: (x[0] > 1.999) & (x[2] < 0.201))
    rho = sp.Density(domain, max(0.02, 0.4 / rows), 0.3)
    return _stiffest(rho, rho, lambda v: -v[2] * edge, lambda x: x[0] < 1e-9, 0.3 * 1.6)


def bridge(rows: int, terms: int) -> sp.ControlProblem:
    """Each load stands at a place of its own on the deck, so a few say little about the others."""
    domain, *_ = cantilever.beam(rows)
    deck = _facets(domain, lambda x: x[1] > 0.999)
    rho = sp.Density(domain, RADIUS, 0.35, solid=deck)
    load, rng = fem.Constant(domain, np.zeros(3)), np.random.default_rng(0)
    footprint = ufl.exp(-(((ufl.SpatialCoordinate(domain)[0] - load[2]) / 0.15) ** 2))
    loads = np.c_[rng.normal((0, -1), (0.3, 0.2), (terms, 2)), rng.uniform(0, 3, terms)]
    return _stiffest(
        rho,
        rho,
        lambda v: footprint * dot(ufl.as_vector([load[0], load[1]]), v) * deck,
        lambda x: (x[1] < 1e-9) & (abs(x[0] - 1.5) > 1.29),
        3 * 0.35,
        sp.FiniteSum({load: loads}),
    )


def angle(rows: int, limit: float) -> tuple[sp.ControlProblem, Callable[[sp.Result], float]]:
    """The L-bracket under a limit on the 8-norm of its stress, and that norm for a result."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, rows, rows, mesh.CellType.quadrilateral)
    kept = mesh.locate_entities(square, 2, lambda x: x[:2].min(axis=0) < 0.401)
    domain = mesh.create_submesh(square, 2, kept)[0]
    tip = _facets(domain, lambda x: (x[0] > 0.999) & (x[1] > 0.299))
    rho = sp.Density(domain, max(0.015, 0.4 / rows), solid=tip)
    problem = _stiffest(rho, rho, lambda v: -v[1] * tip, lambda x: x[1] > 0.999, 0.28)

    def powers(u: fem.Function, density: fem.Function) -> ufl.Form:
        """The stress of the solid, relaxed by the root of the density (Le and others, 2010)."""
        s = sym(grad(u)) / 1.3 + 0.3 / 0.91 * div(u) * ufl.Identity(2)
        mises = s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2
        return (density * mises) ** 4 / 0.64 * ufl.dx(domain, degree=2)

    def norm(result: sp.Result) -> float:
        own = fem.assemble_scalar(fem.form(powers(result.state, result.control)))
        return float(domain.comm.allreduce(own) ** 0.125)

    stress = sp.of_integrals(lambda total: total**0.125, powers(problem.state, rho))
    limits = [*problem.constraints, sp.Constraint(stress, upper=limit, name="stress")]
    return replace(problem, constraints=limits), norm
