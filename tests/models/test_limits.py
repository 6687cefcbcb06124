"""Constraints, state bounds, sparsity, several and Dirichlet controls, against Ipopt."""

import dataclasses

import casadi
import numpy as np
import pytest
import ufl
from dolfinx import fem
from nlp import Nlp
from tuned import solve_tuned
from ufl import ds, dx, grad, inner

import sisqo_pde as sp

pytestmark = pytest.mark.parallel
CELLS, COST = 8, 1e-4


def target(x):
    return np.sin(4 * x[0]) * (1 + x[1]) * x[1] * (1 - x[1]) * 3


def on_edge(x):
    return abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9


class Poisson:
    """One problem twice: in UFL, and with the variables `w_` and `z_` of a plain program."""

    def __init__(self, cells=CELLS):
        self.mesh = sp.unit_mesh(cells)
        self.space = space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.w, self.z, self.target = (fem.Function(space) for _ in range(3))
        self.target.interpolate(target)
        self.v, self.edge = ufl.TestFunction(space), fem.locate_dofs_geometrical(space, on_edge)
        self.residual = inner(grad(self.w), grad(self.v)) * dx - self.z * self.v * dx
        self.cost = fem.Constant(self.mesh, COST)
        self.objective = 0.5 * (self.w - self.target) ** 2 * dx + 0.5 * self.cost * self.z**2 * dx

    def problem(self, **changes):
        bcs = [fem.dirichletbc(0.0, self.edge, self.space)]
        usual = {"control": self.z, "residual": self.residual, "objective": self.objective}
        return sp.ControlProblem(state=self.w, **usual | {"bcs": bcs} | changes)

    def program(self, z=(), w=(), source=lambda nlp: 0, boundary=lambda nlp: 0):
        self.nlp = nlp = Nlp(CELLS)
        self.z_, self.w_ = nlp.variable(None, *z), nlp.variable(None, *w)
        flux = nlp.times(nlp.stiffness, self.w_) - nlp.times(nlp.mass, self.z_ + source(nlp))
        nlp.require(flux[nlp.inside.tolist()])
        nlp.require(self.w_[nlp.edge.tolist()] - boundary(nlp))
        self.goal = (
            nlp.square(self.w_ - target([nlp.x, nlp.y])) / 2 + COST * nlp.square(self.z_) / 2
        )
        return nlp

    def matches(self, result, more=0):
        assert result.converged, result.message
        objective, multipliers, z = self.nlp.solve(self.goal + more, self.z_)
        control = result.control[0] if isinstance(result.control, list) else result.control
        assert self.nlp.error(control, z) < 1e-5
        assert result.objective == pytest.approx(objective, rel=1e-6)
        return multipliers


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.long
def test_integral_constraints_of_every_kind(bounded):
    p, limits = Poisson(), (-15, 25) if bounded else (None, None)
    constraints = [
        sp.Constraint(p.z * dx, 5.0, 5.0),
        sp.Constraint(p.w**2 * dx, upper=0.05),
        sp.Constraint(p.w * p.target * dx, -1.0, 0.3),
        sp.Constraint(-p.z * p.target * dx, lower=-2.0),
    ]
    result = sp.solve(p.problem(constraints=constraints, lower=limits[0], upper=limits[1]))
    nlp = p.program(limits if bounded else ())
    nlp.require(nlp.times(nlp.lumps, p.z_), 5, 5)
    nlp.require(nlp.square(p.w_), -np.inf, 0.05)
    nlp.require(nlp.times(nlp.mass @ target([nlp.x, nlp.y]), p.w_), -1, 0.3)
    nlp.require(-nlp.times(nlp.mass @ target([nlp.x, nlp.y]), p.z_), -2, np.inf)
    multipliers = p.matches(result)[-4:]
    assert result.constraint_multipliers == pytest.approx(multipliers, rel=1e-4, abs=1e-9)
    assert np.sign(result.constraint_multipliers[1:]).tolist() == [1, 0, -1]
    assert np.array(result.constraint_values)[[0, 1, 3]] == pytest.approx([5, 0.05, -2])


def test_repeated_and_dependent_constraints():
    p = Poisson()
    two = fem.Constant(p.mesh, 2.0)
    constraints = [sp.Constraint(p.z * dx, 1.0, 1.0)] * 2 + [sp.Constraint(p.w * dx, upper=0.0)]
    constraints += [sp.Constraint(two * p.z * dx + p.w * dx, upper=2.0)]
    result = sp.solve(p.problem(constraints=constraints))
    nlp = p.program()
    nlp.require(nlp.times(nlp.lumps, p.z_), 1, 1)
    nlp.require(nlp.times(nlp.lumps, p.w_), -np.inf, 0)
    p.matches(result)


def test_a_constraint_whose_gradient_is_zero_at_the_start():
    p = Poisson()
    result = sp.solve(p.problem(constraints=[sp.Constraint(p.z**2 * dx, 50.0, 50.0)]))
    nlp = p.program((-np.inf, np.inf, 1.0))
    nlp.require(nlp.square(p.z_), 50, 50)
    p.matches(result)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (
            lambda p: {
                "constraints": [
                    sp.Constraint(p.w * dx, upper=5.0),
                    sp.Constraint(p.z * dx, 2.0, name="fuel"),
                ],
                "upper": 1.0,
            },
            "point: constraint 'fuel' is 1, below its limit of 2.",
        ),
        (
            lambda p: {
                "constraints": [sp.Constraint(p.z * dx, 2.0), sp.Constraint(p.z * dx, upper=1.0)]
            },
            "constraint 1 is 1.5, above",
        ),
        (lambda p: {"constraints": [sp.Constraint(p.z**2 * dx, upper=-1.0)]}, "constraint 0 is"),
        (
            lambda p: {"state_lower": lambda x: 0.5 - on_edge(x), "upper": 1.0},
            "bounds on the state",
        ),
    ],
    ids=["bounds", "contradiction", "nonlinear", "state"],
)
@pytest.mark.long
def test_constraints_that_cannot_be_met_are_named(changes, named):
    p = Poisson()
    result = sp.solve(p.problem(**changes(p)))
    assert result.status == "infeasible" and named in result.message, result.message


@pytest.mark.parametrize("bounded", [False, True])
def test_sparsity_gives_exact_zeros(bounded):
    p, limits = Poisson(), (-12, 20) if bounded else (None, None)
    result = sp.solve(p.problem(sparsity=3e-3, lower=limits[0], upper=limits[1]))
    nlp = p.program(limits if bounded else ())
    p.matches(result, 3e-3 * nlp.times(nlp.lumps, nlp.size(p.z_)))
    z = nlp.grid.nodal(result.control)
    assert 0.3 < np.mean(z == 0) < 0.9 and abs(z[z != 0]).min() > 1e-3
    if bounded:
        assert np.array_equal(nlp.grid.nodal(result.bound_multiplier) != 0, np.isin(z, limits))


@pytest.mark.parametrize("kind", ["number", "field", "nodes"])
def test_bounds_on_the_state(kind):
    p = Poisson()
    nlp = Nlp(CELLS)
    low = np.where(nlp.x > 0.8, -0.05, -np.inf) if kind != "number" else -0.05
    lower = {
        "number": -0.05,
        "field": lambda x: np.where(x[0] > 0.8, -0.05, -np.inf),
        "nodes": fem.dirichletbc(
            -0.05, fem.locate_dofs_geometrical(p.space, lambda x: x[0] > 0.8), p.space
        ),
    }[kind]
    result = sp.solve(p.problem(state_lower=lower, state_upper=0.4))
    p.program(w=(low, 0.4))
    p.matches(result)
    w, force = map(nlp.grid.nodal, (result.state, result.state_multiplier))
    assert (w <= 0.4 + 1e-6).all() and (w >= low - 1e-6).all()
    assert w[force > 0] == pytest.approx(0.4, abs=1e-6) and force.min() < 0 < force.max()


SOLVERS = {
    "dense_qp none": {},
    "interior_point factor": {"without": ("dense_qp",)},
    "interior_point matching": {"without": ("dense_qp",), "barrier_factor": 0},
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_keeps_other_limits_exact_beside_a_bound_on_the_state(solver):
    p = Poisson()
    limits = {"lower": -8.0, "upper": 25.0, "sparsity": 2e-4, "state_upper": 0.4}
    problem = p.problem(**limits, constraints=[sp.Constraint(p.z * dx, upper=2.0)])
    result = solve_tuned(problem, SOLVERS[solver])
    assert f"{result.plan.step_solver} {result.plan.barrier_solver}" == solver
    nlp = p.program(z=(-8.0, 25.0), w=(-np.inf, 0.4))
    nlp.require(casadi.dot(nlp.lumps, p.z_), -np.inf, 2.0)
    p.matches(result, 2e-4 * casadi.dot(nlp.lumps, nlp.size(p.z_)))
    z = nlp.grid.nodal(result.control)
    assert (z.min(), z.max()) == (-8.0, 25.0) and (z == 0).any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bound_on_the_state_that_cannot_be_met_names_the_place(solver):
    p = Poisson()
    result = solve_tuned(p.problem(lower=10.0, state_upper=0.4), SOLVERS[solver])
    assert result.status == "infeasible" and "at (0.5, 0.5)" in result.message
    # The least control gives the least state, which is 10 * 0.0728 in the middle of this mesh.
    assert "0.32" in result.message and result.iterations <= 2


@pytest.mark.parametrize("cells", [CELLS, 16])
def test_a_start_keeps_the_multipliers_of_a_bound_on_the_state(cells):
    cold = sp.solve(Poisson(cells).problem(state_upper=0.4))
    warm = sp.solve(Poisson(cells).problem(state_upper=0.4), start=cold)
    assert warm.converged and warm.krylov_iterations == 0 < cold.krylov_iterations


@pytest.mark.slow
def test_a_state_at_its_bound_where_the_control_is_zero_by_its_cost():
    """There the multipliers are not unique, and interior points converge only linearly."""
    limits = {"lower": -50.0, "upper": 30.0, "sparsity": 1e-3, "state_upper": 0.5}
    result = sp.solve(dataclasses.replace(sp.load_problem("distributed", cells=48), **limits))
    assert result.converged and result.state.x.array.max() <= 0.5 * (1 + 1e-6)


@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.long
def test_a_dirichlet_control_beside_a_source(scalar):
    p = Poisson()
    g = fem.Constant(p.mesh, 0.0) if scalar else fem.Function(p.space)
    bcs = [fem.dirichletbc(g, p.edge, *[p.space] * scalar)]
    objective = p.objective + 1e-2 * g**2 * ds(p.mesh)
    problem = p.problem(control=[p.z, g], bcs=bcs, objective=objective, upper=[None, 0.3])
    assert sp.check(problem).passed
    result, held = sp.solve(problem), []

    def boundary(nlp):
        held.append(
            nlp.variable(1 if scalar else len(nlp.edge), upper=0.3) * np.ones(len(nlp.edge))
        )
        return held[0]

    nlp = p.program(boundary=boundary)
    p.matches(result, 1e-2 * nlp.square(held[0], nlp.edge_mass))
    values = result.control[1] if scalar else nlp.grid.nodal(result.control[1])[nlp.edge]
    assert np.all(nlp.grid.nodal(result.state)[nlp.edge] == values) and np.any(values)


def test_functions_of_integrals():
    p = Poisson()
    wanted = fem.Constant(p.mesh, 0.0)
    term = sp.of_integrals(
        lambda a, b: (a - wanted) ** 2 + ufl.ln(1 + b) * a, p.w * dx, p.w**2 * dx
    )
    samples = sp.FiniteSum({wanted: [0.1, 0.5]}, [1, 3])
    problem = p.problem(objective=p.objective + 3 * term, samples=samples)
    assert sp.check(problem).passed
    result, nlp = sp.solve(problem), p.program()
    a, b = nlp.times(nlp.lumps, p.w_), nlp.square(p.w_)
    p.matches(result, 3 * ((a - 0.1) ** 2 / 4 + 3 * (a - 0.5) ** 2 / 4 + casadi.log(1 + b) * a))


def everything(p):
    s, g, shift = (
        fem.Constant(p.mesh, np.zeros(2)),
        fem.Function(p.space),
        fem.Constant(p.mesh, 0.0),
    )
    x = ufl.SpatialCoordinate(p.mesh)
    cost = 1e-2 * g**2 * ds + (1e-16 * s[0] ** 2 + 1e-4 * s[1] ** 2) * dx(p.mesh)
    return p.problem(
        control=[p.z, s, g],
        residual=p.residual - (1e-6 * s[0] * x[0] + s[1]) * p.v * dx,
        bcs=[fem.dirichletbc(g, p.edge)],
        objective=p.objective + cost + sp.of_integrals(lambda a: a**2, (p.w - shift) * dx),
        samples=sp.FiniteSum({shift: [0.1, 0.3]}),
        lower=[-10.0, None, -0.2],
        upper=[None, [np.inf, 1.0], None],
        sparsity=[1e-3, None, None],
        state_upper=0.45,
        constraints=[sp.Constraint(p.z * dx, 2.0, 2.0), sp.Constraint(p.w**2 * dx, upper=0.07)],
    )


def matches_everything(p, result):
    more = {}

    def source(nlp):
        more["s"] = nlp.variable(2, upper=[np.inf, 1.0])
        return more["s"][0] * nlp.x + more["s"][1]

    def boundary(nlp):
        more["g"] = nlp.variable(len(nlp.edge), lower=-0.2)
        return more["g"]

    nlp = p.program((-10,), (-np.inf, 0.45), source, boundary)
    nlp.require(nlp.times(nlp.lumps, p.z_), 2, 2)
    nlp.require(nlp.square(p.w_), -np.inf, 0.07)
    mean = nlp.times(nlp.lumps, p.w_)
    cost = 1e-2 * nlp.square(more["g"], nlp.edge_mass) + 1e-4 * casadi.sumsqr(more["s"])
    cost += (
        1e-3 * nlp.times(nlp.lumps, nlp.size(p.z_)) + ((mean - 0.1) ** 2 + (mean - 0.3) ** 2) / 2
    )
    p.matches(result, cost)
    *_, s, g = nlp.solve(p.goal + cost, more["s"], more["g"])
    assert result.control[1] == pytest.approx(s * [1e6, 1], rel=1e-5)
    assert nlp.error(result.control[2], g, nlp.edge) < 1e-5


@pytest.mark.long
def test_everything_at_once_is_resumed_saved_and_drawn(shared_tmp):
    p, run = Poisson(), {"checkpoint": shared_tmp / "run"}
    assert sp.check(everything(p)).passed
    assert sp.solve(everything(p), max_iterations=2, **run).status == "max_iterations"
    p = Poisson()
    problem = everything(p)
    with pytest.raises(sp.InputError, match="differs from this one in its bounds on the state"):
        sp.solve(
            dataclasses.replace(problem, state_upper=lambda x: 0.45 + ~on_edge(x)),
            resume=True,
            **run,
        )
    result = sp.solve(problem, resume=True, max_iterations=200, **run)
    matches_everything(p, result)

    sp.save_result(shared_tmp, result)
    loaded = sp.load_result(shared_tmp, everything(Poisson()))
    assert loaded.summary() == result.summary() and list(loaded.control[1]) == list(
        result.control[1]
    )
    assert np.array_equal(*(p.nlp.grid.nodal(r.control[2]) for r in (loaded, result)))
    files = [path.stem for path in sp.write_fields(shared_tmp, result)]
    assert {"control_0", "control_2", "bound_multiplier_0", "state_multiplier"} <= set(files)
    sp.plot_result(shared_tmp / "all.png", problem, result)
    p = Poisson()
    matches_everything(p, sp.solve(everything(p), start=shared_tmp))


@pytest.mark.long
def test_endless_samples_with_every_kind_of_limit():
    def solve(samples, **options):
        p = Poisson()
        height = fem.Constant(p.mesh, 1.0)
        objective = 0.5 * (p.w - height * p.target) ** 2 * dx + 0.5 * p.cost * p.z**2 * dx
        limits = {
            "sparsity": 1e-3,
            "state_upper": 0.4,
            "constraints": [sp.Constraint(p.z * dx, upper=3.0)],
        }
        return sp.solve(
            p.problem(objective=objective, samples=samples(height), **limits), **options
        )

    exact = solve(lambda a: None)
    noisy = solve(lambda a: sp.Distribution(lambda rng: {a: rng.normal(1, 0.1)}), tol=2e-2)
    nlp = Nlp(CELLS)
    assert noisy.converged and nlp.error(noisy.control, nlp.grid.nodal(exact.control)) < 2e-2
    assert noisy.constraint_values[0] <= 3 + 1e-9 and nlp.grid.nodal(noisy.state).max() < 0.4 * 1.02


MISTAKES = {
    "lower limit 2 of a Constraint is above": lambda p: {
        "constraints": [sp.Constraint(p.z * dx, 2, 1)]
    },
    "takes a scalar form": lambda p: {"constraints": [sp.Constraint(p.z * p.v * dx, 1)]},
    "needs a lower limit": lambda p: {"constraints": [sp.Constraint(p.z * dx)]},
    "must be a number, not nan": lambda p: {"constraints": [sp.Constraint(p.z * dx, np.nan)]},
    "must hold Constraint objects, not a Form": lambda p: {"constraints": [p.z * dx]},
    "Constraint 0 depends on neither": lambda p: {"constraints": [sp.Constraint(p.target * dx, 1)]},
    "list of length 2.*of length 1": lambda p: {"control": [p.z, p.cost], "lower": [0]},
    "list of length 2.*a float": lambda p: {"control": [p.z, p.cost], "sparsity": 1.0},
    "control 1 appears in no form": lambda p: {"control": [p.z, fem.Function(p.space)]},
    "in the list of controls twice": lambda p: {"control": [p.z, p.z]},
    "sparsity must be finite and at least 0": lambda p: {"sparsity": -1.0},
    "final step or in every step": lambda p: {
        "constraints": [sp.Constraint(p.z * dx, 1, final=True, every_step=True)]
    },
    "lower bound 0 of the state is above": lambda p: {"state_lower": 0, "state_upper": -1},
    "can use only its arguments": lambda p: {
        "objective": sp.of_integrals(lambda a: a * p.z, p.w * dx)
    },
    "must be written in UFL": lambda p: {
        "objective": sp.of_integrals(lambda a: np.log(a), p.w * dx)
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    p = Poisson(2)
    with pytest.raises(sp.InputError, match=message):
        sp.solve(p.problem(**MISTAKES[message](p)))
