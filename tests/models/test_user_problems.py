"""The kinds of problem that a user can state, each checked on its reduced objective."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from oracles import distance_to_optimum, integrate
from ufl import ds, dx, grad, inner

import sisqo_pde as sp
from problems import coefficient, elasticity, semilinear

pytestmark = pytest.mark.parallel


class InputValues:
    """A mesh, a state that is fixed on the left, and tags: 1 near one corner, 2 elsewhere."""

    def __init__(self, cell="triangle", degree=1, comm=MPI.COMM_WORLD):
        kind = mesh.CellType[cell]
        flat = cell in ("triangle", "quadrilateral")
        create = mesh.create_unit_square if flat else mesh.create_unit_cube
        self.mesh = domain = create(comm, *([8, 8] if flat else [3, 3, 3]), kind)
        self.space = fem.functionspace(domain, ("Lagrange", degree))
        self.w, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.x = ufl.SpatialCoordinate(domain)
        self.bcs = [self.fixed(0.5, lambda x: np.isclose(x[0], 0))]
        self.laplace = inner(grad(self.w), grad(self.v)) * dx
        self.misfit = self.w - self.x[0] * self.x[1]
        self.dx, self.ds = self._tagged("dx", 0), self._tagged("ds", 1)

    def fixed(self, value, where):
        return fem.dirichletbc(value, fem.locate_dofs_geometrical(self.space, where), self.space)

    def _tagged(self, kind, codimension):
        dim = self.mesh.topology.dim - codimension
        self.mesh.topology.create_connectivity(dim, self.mesh.topology.dim)
        entities = mesh.locate_entities(self.mesh, dim, lambda x: x[0] > -1)
        corner = (mesh.compute_midpoints(self.mesh, dim, entities)[:, :2] > 0.75).all(axis=1)
        tags = mesh.meshtags(self.mesh, dim, entities, np.where(corner, 1, 2).astype(np.int32))
        return ufl.Measure(kind, self.mesh, subdomain_data=tags)

    def problem(self, control, residual, objective, **more):
        return sp.ControlProblem(
            state=self.w,
            control=control,
            residual=residual,
            objective=objective,
            bcs=self.bcs,
            **more,
        )

    def tracking(self, **more):
        z = fem.Function(self.space)
        objective = self.misfit**2 * dx + 1e-3 * z**2 * dx
        return self.problem(z, self.laplace - z * self.v * dx, objective, **more)


def assert_optimal(problem, objective=None, **options):
    result = sp.solve(problem, **options)
    assert result.converged, result.message
    state = result.state.x.array.copy()
    assert distance_to_optimum(problem, objective) < 1e-5
    assert problem.state.x.array == pytest.approx(state, abs=1e-8)
    return result


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 2), ("hexahedron", 1)],
)
def test_cells_and_degrees(cell, degree):
    assert assert_optimal(InputValues(cell, degree).tracking()).krylov_iterations < 100


def test_overlapping_dirichlet_data_the_later_wins():
    s = InputValues()
    s.bcs.append(s.fixed(-1.0, lambda x: np.isclose(x[1], 0)))
    state = assert_optimal(s.tracking()).state
    origin = np.linalg.norm(s.space.tabulate_dof_coordinates(), axis=1) < 1e-12
    assert MPI.COMM_WORLD.allreduce(state.x.array[origin].tolist())[0] == -1


def test_any_communicator():
    world = MPI.COMM_WORLD
    half = world.Split(world.rank % 2)
    norms = [sp.solve(InputValues(comm=comm).tracking()).control_norm for comm in (half, world)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "multigrid"])
def test_convection_diffusion(solver):
    s = InputValues()
    z = fem.Function(s.space)
    residual = 0.1 * s.laplace + (s.w.dx(0) + 0.5 * s.w.dx(1) - z) * s.v * dx
    assert_optimal(
        s.problem(z, residual, s.misfit**2 * dx + 1e-3 * z**2 * dx), linear_solver=solver
    )


@pytest.mark.parametrize(("sign", "shift"), [(-1, 0), (1, -200)], ids=["negated", "Helmholtz"])
def test_operators_that_are_not_positive(sign, shift):
    s = InputValues()
    z, sign, shift = fem.Function(s.space), *(fem.Constant(s.mesh, float(a)) for a in (sign, shift))
    residual = sign * s.laplace + (shift * s.w - z) * s.v * dx
    assert_optimal(s.problem(z, residual, s.misfit**2 * dx + 1e-3 * z**2 * dx))


@pytest.mark.long
def test_quasilinear_pde_with_a_loss_that_is_not_convex():
    s = InputValues()
    z = fem.Function(s.space)
    residual = ((1 + s.w**2) * inner(grad(s.w), grad(s.v)) - z * s.v) * dx
    problem = s.problem(z, residual, ufl.ln(1 + 50 * s.misfit**2) * dx + 1e-3 * z**2 * dx)
    assert sp.check(problem).passed
    assert_optimal(problem)


@pytest.mark.parametrize("own_mesh", [False, True])
@pytest.mark.parametrize("kind", ["dx", "ds"])
def test_control_in_one_corner_that_most_ranks_lack(kind, own_mesh):
    s = InputValues()
    region = getattr(s, kind)(1)
    z = sp.control_on(region) if own_mesh else fem.Function(s.space)
    objective = s.misfit**2 * s.dx(2) + 1e-3 * z**2 * region
    result = assert_optimal(s.problem(z, s.laplace - z * s.v * region, objective))
    assert result.unknowns == 72 + {"dx": 9, "ds": 5}[kind]
    maps = [z.entity_map] if own_mesh else None
    assert result.control_norm == pytest.approx(integrate(z**2 * region, maps) ** 0.5)
    counts = MPI.COMM_WORLD.allgather(np.count_nonzero(z.x.array))
    assert len(counts) == 1 or min(counts) == 0


@pytest.mark.parametrize("mass", [0, 1])
def test_h1_regularization_on_the_boundary(mass):
    s = InputValues()
    z = sp.control_on(s.ds)
    cost = 1e-4 * (inner(grad(z), grad(z)) + mass * z**2) * z.measure
    residual = s.laplace + s.w * s.v * dx - z * s.v * s.ds
    s.bcs = []
    assert_optimal(s.problem(z, residual, s.misfit**2 * dx + cost))


@pytest.mark.parametrize("cost", [1e-3, 0])
def test_a_few_scalars(cost):
    s = InputValues()
    z = fem.Constant(s.mesh, np.zeros(3))
    residual = s.laplace - z[0] * s.v * s.dx(1) - z[1] * s.x[1] * s.v * dx - z[2] * s.v * ds
    result = assert_optimal(s.problem(z, residual, (s.misfit**2 + cost * inner(z, z)) * dx))
    assert result.control == pytest.approx(z.value)
    assert result.control_norm == pytest.approx(np.linalg.norm(z.value))


def test_one_scalar_coefficient_is_recovered():
    s = InputValues(degree=2)
    z = fem.Constant(s.mesh, 1.0)
    exact = 0.5 + (s.x[0] - s.x[0] ** 2 / 2) / 7
    result = sp.solve(s.problem(z, z * s.laplace - s.v * dx, (s.w - exact) ** 2 * dx))
    assert result.converged and result.control == pytest.approx(7, rel=1e-6)


def at_points(function, points):
    domain, points = function.function_space.mesh, np.c_[points, np.zeros(len(points))]
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2, padding=1e-9), points)
    hits = geometry.compute_colliding_cells(domain, near, points)
    found = {
        i: function.eval(p, hits.links(i)[:1]) for i, p in enumerate(points) if len(hits.links(i))
    }
    found = {i: value for part in domain.comm.allgather(found) for i, value in part.items()}
    return np.array([found[i] for i in range(len(points))]).squeeze()


def test_sensors_at_every_vertex_count_once_and_may_lack_readings():
    s = InputValues()
    grid = np.linspace(0, 1, 9)
    points = np.r_[np.dstack(np.meshgrid(grid, grid)).reshape(-1, 2), [[0.3, 0.41]]]
    readings = np.random.default_rng(0).normal(1, 0.3, (3, len(points)))
    readings[0, 40] = readings[2, -1] = np.nan
    sensors, z = sp.Sensors(s.mesh, points), fem.Function(s.space)
    loss = ufl.sqrt(0.1 + (sensors(s.w) - sensors.reading) ** 2) * sensors.dx
    samples = sp.FiniteSum({sensors: readings})
    problem = s.problem(z, s.laplace - z * s.v * dx, loss + 1e-2 * z**2 * dx, samples=samples)

    def objective():
        misfit = at_points(s.w, points) - readings
        return np.nansum(np.sqrt(0.1 + misfit**2)) / 3 + integrate(1e-2 * z**2 * dx)

    assert assert_optimal(problem, objective).objective == pytest.approx(objective())


def test_sensors_of_a_vector_state():
    block = elasticity.problem(cells=6)
    points, readings = [[1.0, 0.5], [0.5, 0.25]], np.array([[0.0, 0.1], [0.01, 0.02]])
    sensors, z = sp.Sensors(block.state.function_space.mesh, points, readings), block.control
    misfit, cost = sensors(block.state) - sensors.reading, 1e-2 * inner(z, z) * z.measure
    forms = {"residual": block.residual, "objective": inner(misfit, misfit) * sensors.dx + cost}
    problem = sp.ControlProblem(state=block.state, control=z, bcs=block.bcs, **forms)
    assert_optimal(
        problem, lambda: ((at_points(block.state, points) - readings) ** 2).sum() + integrate(cost)
    )


def stokes(viscosity):
    domain = sp.unit_mesh(4)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mixed = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    space = fem.functionspace(domain, mixed)
    w, z = fem.Function(space), fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[1] - 0.5) > 0.499999)
    still = fem.Function(space.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((space.sub(0), still.function_space), 1, walls)
    mu = fem.Constant(domain, viscosity)
    misfit = u - ufl.as_vector([ufl.SpatialCoordinate(domain)[1], 0])
    return sp.ControlProblem(
        state=w,
        control=z,
        residual=(mu * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u) - inner(z, v))
        * dx,
        bcs=[fem.dirichletbc(still, dofs, space.sub(0))],
        objective=(inner(misfit, misfit) + 1e-3 * inner(z / mu, z / mu)) * dx,
    )


@pytest.mark.long
def test_stokes_in_a_mixed_space_and_in_any_units():
    norm = assert_optimal(stokes(1.0)).control_norm
    for viscosity in (1e-4, 1e10):
        result = sp.solve(stokes(viscosity))
        assert result.converged and result.control_norm == pytest.approx(viscosity * norm, rel=1e-5)


@pytest.mark.long
def test_a_soft_inclusion_gets_an_accurate_state():
    def objective(tol):
        s = InputValues()
        z, inside = (
            fem.Function(s.space),
            ufl.And(abs(s.x[0] - 0.5) < 0.25, abs(s.x[1] - 0.5) < 0.25),
        )
        residual = (ufl.conditional(inside, 1e-7, 1) * inner(grad(s.w), grad(s.v)) - z * s.v) * dx
        result = sp.solve(s.problem(z, residual, (s.misfit**2 + 1e-4 * z**2) * dx), tol=tol)
        assert result.converged
        return result.objective

    assert objective(1e-4) == pytest.approx(objective(1e-7), rel=1e-4)


@pytest.mark.parametrize("wind", [0.0, 10.0])
@pytest.mark.long
def test_a_penalty_acts_like_a_dirichlet_condition(wind):
    def control_norm(penalty):
        s = InputValues()
        z, wind_, penalty_ = (
            fem.Function(s.space),
            fem.Constant(s.mesh, wind),
            fem.Constant(s.mesh, penalty),
        )
        s.bcs = [] if penalty else [s.fixed(0.5, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.499)]
        drift = wind_ * s.w.dx(0) - z
        residual = s.laplace + drift * s.v * dx + penalty_ * (s.w - 0.5) * s.v * ds
        result = sp.solve(s.problem(z, residual, (s.misfit**2 + 1e-4 * z**2) * dx))
        assert result.converged
        return result.control_norm

    assert [control_norm(p) for p in (1e10, 1e30)] == pytest.approx(
        [control_norm(0.0)] * 2, rel=1e-5
    )


@pytest.mark.long
def test_a_large_offset_of_the_state_does_not_loosen_the_tolerance():
    def control(offset):
        s = InputValues()
        z, s.bcs = fem.Function(s.space), [s.fixed(offset, lambda x: np.isclose(x[0], 0))]
        misfit = s.w - fem.Constant(s.mesh, offset) - 1e-2 * s.x[0] * s.x[1]
        result = sp.solve(s.problem(z, s.laplace - z * s.v * dx, (misfit**2 + 1e-8 * z**2) * dx))
        assert result.converged
        return result.control_norm

    assert control(1e4) == pytest.approx(control(0.0), rel=1e-5)


@pytest.mark.parametrize("size", [1e-7, 1e4])
def test_sensors_find_their_cells_in_any_unit_of_length(size):
    def objective(size):
        s = InputValues()
        s.mesh.geometry.x[:] *= size
        points = size * np.random.default_rng(0).random((30, 2))
        sensors, z = sp.Sensors(s.mesh, points, np.arange(30) % 3), fem.Function(s.space)
        per_area = fem.Constant(s.mesh, size**-2)
        loss = (sensors(s.w) - sensors.reading) ** 2 * sensors.dx + 1e-4 * per_area * z**2 * dx
        return sp.solve(s.problem(z, s.laplace - per_area * z * s.v * dx, loss)).objective

    assert objective(size) == pytest.approx(objective(1.0), rel=1e-8)


@pytest.mark.parametrize("weight", [1.0, 1e4], ids=["good", "poor"])
@pytest.mark.long
def test_a_metric_of_ones_own(weight):
    s = InputValues()
    u, v = ufl.TrialFunction(s.space), s.v
    norm = (u * v + 0.03 * inner(grad(u), grad(v))) * dx
    scale = fem.Constant(s.mesh, weight * 1e-3)
    metric = sp.Metric(state=norm, control=scale * u * v * dx, constraint=1e3 * norm)
    assert_optimal(s.tracking(metric=metric))


def mean_over(problem):
    """The objective of a finite sum over one Constant."""
    [(constant, values)] = problem.samples.columns.items()
    control = problem.control
    maps = [control.entity_map] if hasattr(control, "entity_map") else None
    integrals = [ufl.Form([integral]) for integral in problem.objective.integrals()]
    numeric = [{c: float(c.value) for c in f.constants() if c is not constant} for f in integrals]
    forms = [
        fem.form(ufl.replace(*pair), entity_maps=maps)
        for pair in zip(integrals, numeric, strict=True)
    ]

    def term(value):
        constant.value = value
        return problem.comm.allreduce(sum(map(fem.assemble_scalar, forms)))

    return lambda: problem.samples.weights @ [term(value) for value in values]


@pytest.mark.parametrize("module", [coefficient, elasticity], ids=lambda m: m.__name__)
@pytest.mark.long
def test_built_in_problems(module):
    problem = module.problem(cells=10)
    assert sp.check(problem).passed
    objective = mean_over(problem)
    assert assert_optimal(problem, objective).objective == pytest.approx(objective())


@pytest.mark.long
def test_coefficient_recovers_the_bump():
    result = sp.solve(coefficient.problem(cells=32, regularization=1e-8))
    assert result.converged
    peak = at_points(result.control, [[0.35, 0.6], [0.8, 0.2]])
    assert peak == pytest.approx([1, 0], abs=0.05)


@pytest.mark.long
def test_semilinear_takes_the_same_work_on_a_finer_mesh():
    coarse, fine = (sp.solve(semilinear.problem(cells)) for cells in (32, 256))
    assert fine.converged and fine.krylov_iterations <= 1.3 * coarse.krylov_iterations
