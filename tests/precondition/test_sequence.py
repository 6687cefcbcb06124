"""A state whose parts depend on each other one way is solved part by part."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dense_forms import whole
from dolfinx import fem, mesh
from ufl import div, dot, dx, exp, grad, inner, sym

import sisqo_pde as sp
from experiments.benchmark import solids
from sisqo_pde.plan import Tuning
from sisqo_pde.state_solvers.factor import Factor

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow
P1 = element("P", "triangle", 1)


@pytest.fixture
def both_ways(monkeypatch):
    """Solves part by part, and compares that with a factor of the whole operator."""

    def solve(make, **options):
        results = []
        for tuning in Tuning(without=("sequence",)), Tuning(sequence_least=0):
            monkeypatch.setattr("sisqo_pde.api.solve.TUNED", tuning)
            own = options | ({"linear_solver": "factor"} if tuning.without else {})
            results.append(sp.solve(make(), tol=1e-8, **own))
        exact, result = results
        assert exact.converged and exact.plan.state_solver == "factor"
        assert result.converged and result.plan.state_solver == "sequence"
        assert result.objective == pytest.approx(exact.objective, rel=1e-7)
        assert result.control_norm == pytest.approx(exact.control_norm, rel=1e-5)
        return exact, result

    return solve


def zero_on(part, where):
    own, facets = part.collapse()[0], mesh.locate_entities_boundary(part.mesh, 1, where)
    dofs = fem.locate_dofs_topological((part, own), 1, facets)
    return fem.dirichletbc(fem.Function(own), dofs, part)


def left(x):
    return x[0] < 1e-9


def chain(cells=6, back=0.0, unit=1.0, steps=0, random=False):
    """The control drives the second field, which sets the conductivity of the first."""
    domain = sp.unit_mesh(cells)
    space = fem.functionspace(domain, mixed_element([P1, P1]))
    state, before, test = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    (a, b), (s, t), z = ufl.split(state), ufl.split(test), fem.Function(space.sub(0).collapse()[0])
    back, unit, load = (fem.Constant(domain, value) for value in (back, unit, 1.0))
    first = exp(b / unit) * inner(grad(a), grad(s)) - load * s
    second = inner(grad(b), grad(t)) + (b + back * a - unit * z) * t
    change = 4 * inner(state - before, test) if steps else 0
    return sp.ControlProblem(
        state=state,
        control=z,
        bcs=[zero_on(space.sub(0), left)],
        residual=(first + second + change) * dx(degree=2),
        objective=((a - 0.2) ** 2 + 1e-3 * z**2) * dx,
        time=sp.Time(np.linspace(0, 1, steps + 1), previous=before) if steps else None,
        samples=sp.FiniteSum({load: [0.5, 1.0, 2.0]}) if random else None,
    )


@pytest.mark.parametrize(
    "features",
    [{}, {"unit": 1e9}, *(pytest.param(f, marks=slow) for f in ({"steps": 3}, {"random": True}))],
    ids=str,
)
def test_the_answer_is_that_of_the_whole_operator(both_ways, features):
    result = both_ways(lambda: chain(**features))[1]
    assert "part by part: a factorization, then a factorization" in str(result.plan)


@slow
@pytest.mark.parametrize("limits", [{"lower": 0.2, "upper": 0.6}, {"sparsity": 1e-3}], ids=str)
def test_beside_limits(both_ways, limits):
    both_ways(lambda: replace(chain(), **limits))


def test_a_weak_coupling_back_keeps_the_state_whole(monkeypatch):
    monkeypatch.setattr("sisqo_pde.api.solve.TUNED", Tuning(sequence_least=0))
    assert sp.solve(chain(back=1e-20), max_iterations=1).plan.state_solver == "factor"


def test_a_linear_part_is_factored_once(monkeypatch):
    built, set_up = [], Factor.set_up
    monkeypatch.setattr(
        Factor, "set_up", lambda self: built.append(self.matrix.size) or set_up(self)
    )
    monkeypatch.setattr(Factor, "refactor", lambda *_: False)
    assert sp.solve(chain(cells=32)).converged
    assert built.count((33**2,) * 2) == 1 < built.count((33 * 32,) * 2)


@slow
@pytest.mark.parametrize("solver", ["factor", "multigrid"])
def test_a_floating_part_is_named(solver):
    problem = solids.heated(sp.unit_mesh(8, 3))
    heat, u = ufl.split(problem.state)
    v = ufl.split(problem.residual.arguments()[0])[1]
    # A spring leaves no constant free, but only while the body is warm.
    loose = replace(problem, bcs=problem.bcs[:1], residual=problem.residual + heat * dot(u, v) * dx)
    with pytest.raises(sp.InputError, match="rigid motion can be added to part 1"):
        sp.solve(loose, linear_solver=solver)


@slow
def test_heat_and_then_stress_get_multigrid_each(both_ways):
    domain = sp.unit_mesh(9, 3)
    exact, result = both_ways(lambda: solids.heated(domain), linear_solver="multigrid")
    assert result.plan.state_parts == ("multigrid",) * 2 and result.plan.lattices
    assert result.inner_iterations > 0
    for name in "state", "adjoint":
        expected, found = (whole(getattr(r, name).sub(1).collapse()) for r in (exact, result))
        np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@slow
def test_a_flow_and_then_what_it_carries(both_ways):
    def carried():
        domain, velocity = sp.unit_mesh(8), element("P", "triangle", 2, shape=(2,))
        space = fem.functionspace(domain, mixed_element([P1, velocity, P1]))
        state, z = fem.Function(space), fem.Function(fem.functionspace(domain, velocity))
        (c, u, p), (d, v, q) = ufl.split(state), ufl.TestFunctions(space)
        flow = inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u) - inner(z, v)
        transport = inner(grad(c), grad(d)) + (dot(u, grad(c)) - 1) * d
        return sp.ControlProblem(
            state=state,
            control=z,
            bcs=[zero_on(space.sub(i), left) for i in (0, 1)],
            residual=(flow + transport) * dx,
            objective=(c**2 + 1e-3 * z**2) * dx,
        )

    assert both_ways(carried, linear_solver="multigrid")[1].plan.state_parts == (
        "blocks",
        "multigrid",
    )
