"""Samples that differ only in loads, boundary values or readings share their operator."""

from collections import Counter
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from random_oracle import Case, distance
from ufl import TestFunction, dx, exp, grad, inner

import sisqo_pde as sp
from experiments.benchmark.uncertain_samples import inversion
from sisqo_pde.linalg.deadline import deadline
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.factor import Factor
from sisqo_pde.state_solvers.operator import StateOperator

COUNT = 20


@pytest.fixture
def counts(monkeypatch):
    """Of state operators, of their solvers, and of the solves with those."""
    found = Counter()

    def counting(owner, method, name):
        original = getattr(owner, method)

        def counted(self, *arguments, **keywords):
            result = original(self, *arguments, **keywords)
            found[name] += getattr(self, "prefix", "sisqo_state_") == "sisqo_state_"
            return result

        monkeypatch.setattr(owner, method, counted)

    counting(StateOperator, "__init__", "operators")
    counting(StateSolver, "__init__", "solvers")
    counting(Factor, "refactor", "solvers")
    counting(Factor, "solve_several", "blocks")
    counting(StateOperator, "solve", "single solves")
    return found


@pytest.fixture
def mumps():
    """On one rank, so small an operator would get a factor that gains nothing from blocks."""
    options = PETSc.Options("sisqo_state_")
    options["pc_factor_mat_solver_type"] = "mumps"
    yield
    del options["pc_factor_mat_solver_type"]


class Probes:
    """Sources, boundary values and readings probe the conductivity exp(z).

    `pde` adds a conductivity of each sample's "own", a "wind", a "cubic" term, or "time".
    """

    def __init__(self, pde="", comm=MPI.COMM_WORLD):
        self.pde, self.mesh = pde, sp.unit_mesh(5, 2, comm)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.w, self.z, self.before = (fem.Function(self.space) for _ in range(3))
        names = "centre", "level", "reading", "own"
        self.inputs = {name: fem.Constant(self.mesh, 0.0) for name in names}
        values = np.random.default_rng(0).uniform(0.1, 0.9, (len(names), COUNT))
        values[1, ::2] = 0  # these states start from zero, also on the boundary
        self.columns = dict(zip(self.inputs.values(), values, strict=True))
        if pde != "own":
            del self.columns[self.inputs["own"]]

    def problem(self, **changes):
        w, z, v, x = self.w, self.z, TestFunction(self.space), ufl.SpatialCoordinate(self.mesh)
        centre, level, reading, own = self.inputs.values()
        walls = fem.locate_dofs_geometrical(self.space, lambda p: p[0] < 1e-9)
        conductivity = exp(z + own) if self.pde == "own" else exp(z)
        terms = conductivity * inner(grad(w), grad(v)) - exp(-9 * (x[0] - centre) ** 2) * v
        if self.pde == "time":
            dt = fem.Constant(self.mesh, 0.1)
            terms += (w - self.before) / dt * v
            changes["time"] = sp.Time([0, 0.1, 0.2, 0.4], previous=self.before, dt=dt, fixed=[z])
        terms += {"wind": 3 * w.dx(1) * v, "cubic": w**3 * v}.get(self.pde, 0)
        arguments = {
            "residual": terms * dx(degree=2),
            "bcs": [fem.dirichletbc(level, walls, self.space)],
            "objective": ((w - reading * x[1]) ** 2 + 1e-2 * z**2) * dx(degree=2),
            "samples": sp.FiniteSum(self.columns),
        }
        return sp.ControlProblem(state=w, control=z, **arguments | changes)

    def one_by_one(self, x, direction):
        """The mean value, gradient and product of problems that have no samples."""
        plain, rows = sp.ReducedProblem(self.problem(samples=None)), []
        for i in range(COUNT):
            for constant, column in self.columns.items():
                constant.value = column[i]
            rows.append(derivatives(plain, x, direction))
        return np.mean(rows, axis=0)


def derivatives(reduced, x, direction):
    return np.r_[reduced.value(x), reduced.gradient(x), reduced.hessian_product(x, direction)]


def points(reduced):
    return np.random.default_rng(1).normal(0, 0.3, (2, len(reduced.start)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("pde", "operators"),
    [
        ("", 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("wind", 1), ("own", COUNT), ("cubic", None), ("time", 2)]
        ),
    ],
)
def test_samples_share_an_operator_only_if_the_forms_allow_it(pde, operators, counts, mumps):
    probes = Probes(pde)
    reduced = sp.ReducedProblem(probes.problem())
    x, direction = points(reduced)
    reduced.gradient(-x)
    counts.clear()
    found = derivatives(reduced, x, direction)
    if operators:
        assert counts["operators"] == counts["solvers"] == operators
    if operators == 1:  # the state, the adjoint and the two of a product, in blocks of 16 and 4
        assert (counts["blocks"], counts["single solves"]) == (4 * 2, 0)
    assert found == pytest.approx(probes.one_by_one(x, direction), rel=1e-7, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("solver", "memory"), [("factor", 0), ("multigrid", None)])
def test_a_solve_builds_one_solver_for_each_control(solver, memory, counts):
    problem = Probes().problem(risk=sp.MeanVariance(1.0))
    result = sp.solve(problem, linear_solver=solver, sample_memory=memory, tol=1e-5)
    assert result.converged
    assert counts["solvers"] <= 2 * result.iterations + 2
    reduced = sp.ReducedProblem(problem)
    left, first = (reduced.gradient(x) for x in (reduced.flatten(result), 0 * reduced.start))
    assert np.linalg.norm(left) < 1e-4 * np.linalg.norm(first)


@pytest.mark.slow
@pytest.mark.parallel
def test_drawn_batches_and_cvar_give_the_same_run_in_blocks(monkeypatch, mumps, counts):
    def run():
        probes = Probes()
        terms = sp.FiniteSum(probes.columns)
        endless = sp.Distribution(lambda rng: terms.term(rng.integers(COUNT)))
        problem = probes.problem(samples=endless, risk=sp.CVaR(0.5))
        return sp.solve(problem, max_iterations=3).control.x.array

    together = run()
    assert counts["blocks"]
    monkeypatch.setattr(Factor, "block_size", 1)
    assert together == pytest.approx(run(), abs=1e-8)


@pytest.mark.parallel
def test_the_sample_that_fails_in_a_block_is_named(mumps):
    probes = Probes()
    probes.columns[probes.inputs["reading"]][7] = 1e200
    reduced = sp.ReducedProblem(probes.problem())
    with pytest.raises(sp.InputError, match="Sample 7 fails"):
        reduced.value(reduced.start)


@pytest.mark.parallel
def test_a_singular_operator_of_all_samples_is_diagnosed():
    reduced = sp.ReducedProblem(Probes().problem())
    with pytest.raises(sp.InputError, match=r"Sample 0 fails.*rows are zero"):
        reduced.gradient(reduced.start - 1000)


@pytest.mark.parametrize("risk", [None, pytest.param(sp.CVaR(0.7), marks=pytest.mark.slow)])
def test_a_linear_problem_with_one_operator_has_one_hessian(risk):
    """So its products take the solves of one sample, however many there are."""
    case = Case(terms=COUNT, random="fgh")
    result = sp.solve(case.problem(risk=risk))
    assert distance(result.control, case.optimum(risk)[0]) < 1e-5
    hidden = Case(terms=COUNT, random="fgh")  # the same samples, with a conductivity in each
    hidden.random[hidden.inputs["a"]] = hidden.columns["a"]
    assert result.pde_solves < 0.7 * sp.solve(hidden.problem(risk=risk)).pde_solves


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("pde", "solves"), [("", 1), ("wind", 2)])
def test_the_adjoint_of_a_symmetric_compliance_takes_no_solve(pde, solves, counts, monkeypatch):
    probes = Probes(pde)
    centre, level, reading, _ = probes.inputs.values()
    probes.columns[level][:] = 0
    work = exp(-9 * (ufl.SpatialCoordinate(probes.mesh)[0] - centre) ** 2) * probes.w
    objective = (reading * work + probes.z**2) * dx(degree=2)
    monkeypatch.setattr(probes, "problem", partial(probes.problem, objective=objective))
    monkeypatch.setattr(Factor, "block_size", 1)
    reduced = sp.ReducedProblem(probes.problem())
    x, direction = points(reduced)
    reduced.gradient(x)
    assert counts["single solves"] == solves * COUNT
    assert derivatives(reduced, x, direction) == pytest.approx(probes.one_by_one(x, direction))


@pytest.mark.parallel
def test_the_end_of_the_time_blames_no_sample(mumps):
    reduced = sp.ReducedProblem(Probes().problem())
    with deadline(lambda: True), pytest.raises(sp.InputError, match=r"control\. The budget"):
        reduced.value(reduced.start)


@pytest.mark.slow
def test_drawn_sources_that_each_light_up_a_region_of_their_own_reach_the_full_optimum():
    def solve(**options):
        return sp.solve(inversion(20, 256), tol=0.1, exact_objective=False, **options)

    drawn, best = solve(estimator="adaptive", seed=1), solve(estimator="full")
    assert drawn.converged and best.converged
    error = drawn.control.x.array - best.control.x.array
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(best.control.x.array)
