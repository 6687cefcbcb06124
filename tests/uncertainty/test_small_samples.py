"""Small samples take a band, and refill what exists. Direct solves of each are the reference."""

from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_oracle import Case, distance
from ufl import TestFunction, ds, dx, grad, inner

import sisqo_pde as sp
from sisqo_pde.state_solvers.band import BandLayout
from sisqo_pde.state_solvers.factor import Factor
from sisqo_pde.state_solvers.operator import StateOperator
from sisqo_pde.statement.waves import Points
from sisqo_pde.uncertainty.banded import BandedTerm

COUNT = 5


@pytest.fixture
def made(monkeypatch):
    """How many objects of each of these classes."""
    found = Counter()
    for kind in (BandedTerm, BandLayout, Factor, StateOperator):

        def counted(self, *arguments, kind=kind, original=kind.__init__):
            found[kind] += 1
            original(self, *arguments)

        monkeypatch.setattr(kind, "__init__", counted)
    return found


class Plate:
    """A field `a` and a Constant `b` are random. `pde` says what they do."""

    def __init__(self, pde, unit=1.0, count=COUNT):
        self.mesh = mesh = sp.unit_mesh(4, 2, MPI.COMM_SELF)
        element = ("Lagrange", 1, (2,)) if pde == "elastic" else ("Lagrange", 1 + (pde == "robin"))
        self.pde, self.space = pde, fem.functionspace(mesh, element)
        self.w, self.z = fem.Function(self.space), fem.Function(self.space)
        self.a = fem.Function(fem.functionspace(mesh, ("DG", 0) if pde == "robin" else ("P", 1)))
        self.b, self.unit = fem.Constant(mesh, 0.0), fem.Constant(mesh, unit)
        field = sp.RandomField(abs(unit), 0.5 * abs(unit), 0.3, lognormal=True)
        fields = [fem.Function(self.a.function_space) for _ in range(count)]
        for function, sample in zip(fields, field.samples(count), strict=True):
            function.interpolate(sample)
            function.x.array[:] *= np.sign(unit)
        # The mean of b is zero, so the nominal operator shows nothing of it.
        self.columns = {self.a: fields, self.b: unit * np.linspace(-0.5, 0.5, count)}

    def problem(self, random=True):
        w, z, a, b, unit, v = self.w, self.z, self.a, self.b, self.unit, TestFunction(self.space)
        diffusion = a * inner(grad(w), grad(v)) * dx
        operator = {
            "robin": lambda: diffusion + (unit + b) * w * v * ds,
            "elastic": lambda: diffusion + (unit + b) * ufl.div(w) * ufl.div(v) * dx,
            "wind": lambda: diffusion + b * w.dx(0) * v * dx,
            "product": lambda: diffusion + a * b / unit * w * v * dx,
            "jumps": lambda: diffusion + a("+") * ufl.avg(w) * ufl.avg(v) * ufl.dS - b * v * dx,
        }.get(self.pde, lambda: diffusion + b * w * v * dx)()
        wall = fem.locate_dofs_geometrical(self.space, lambda p: p[0] < 1e-9)
        level = np.full(w.ufl_shape, 0.3 * (self.pde == "robin"))
        return sp.ControlProblem(
            state=w,
            control=z,
            residual=operator - unit * inner(z, v) * dx,
            bcs=[fem.dirichletbc(level, wall, self.space)],
            objective=(inner(w, w) + inner(w, z) + inner(z, z)) * dx,
            samples=sp.FiniteSum(self.columns) if random else None,
            periodic=[(0, 1)] if self.pde == "periodic" else None,
        )

    def one_by_one(self, x, direction):
        plain, rows = sp.ReducedProblem(self.problem(random=False)), []
        for field, number in zip(*self.columns.values(), strict=True):
            self.a.x.array[:], self.b.value = field.x.array, number
            rows.append(derivatives(plain, x, direction))
        return np.mean(rows, axis=0)


def derivatives(reduced, x, direction):
    return np.r_[reduced.value(x), reduced.gradient(x), reduced.hessian_product(x, direction)]


def assert_right(plate, made, banded):
    reduced = sp.ReducedProblem(plate.problem())
    x, direction = np.random.default_rng(0).normal(size=(2, len(reduced.start)))
    reduced.gradient(-x)
    found = derivatives(reduced, x, direction)
    assert made[BandedTerm] == 2 * banded
    assert found == pytest.approx(plate.one_by_one(x, direction), rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("unit", [1.0, -1.0, 1e-20, 1e20])
def test_the_map_to_the_band_holds_in_any_units(unit, made):
    assert_right(Plate("reaction", unit), made, COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("pde", ["robin", "elastic", "periodic"])
def test_operators_that_are_affine_in_their_inputs_are_mapped(pde, made):
    assert_right(Plate(pde), made, COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("pde", ["wind", "product", "jumps"])
def test_other_operators_are_assembled(pde, made):
    assert_right(Plate(pde), made, 0)


def test_an_indefinite_sample_takes_a_factor_that_pivots(made):
    plate = Plate("reaction")
    plate.columns[plate.b][2] = -40
    assert_right(plate, made, COUNT - 1)


def test_a_singular_sample_is_named():
    """Its conductivity vanishes next to the wall, so that the rest floats."""
    plate = Plate("reaction")
    plate.columns[plate.a][2].x.array[plate.space.tabulate_dof_coordinates()[:, 0] < 0.3] = 1e-17
    reduced = sp.ReducedProblem(plate.problem())
    with pytest.raises(sp.InputError, match=r"Sample 2 fails.*singular"):
        reduced.gradient(reduced.start + 1)


def test_more_samples_make_no_more_matrices_or_solvers(made):
    counts = []
    for count in (3, 30):
        made.clear()
        reduced = sp.ReducedProblem(Plate("reaction", count=count).problem())
        reduced.gradient(reduced.start + 1)
        counts.append([made[kind] for kind in (BandLayout, Factor, StateOperator)])
    assert counts[0] == counts[1]


@pytest.mark.parametrize("memory", [None, 0])
def test_a_risk_under_a_limit_matches_the_dense_solve(memory, made):
    case, risk = Case(random="af", comm=MPI.COMM_SELF), sp.MeanVariance(30.0)
    result = sp.solve(case.problem(risk=risk, upper=12.0), sample_memory=memory)
    assert made[BandedTerm]
    assert distance(result.control, case.optimum(risk, upper=12.0)[0]) < 1e-5


@pytest.mark.parametrize("axes", [(9, 7, 1), (5, 4, 6), (30, 1, 1), None])
def test_a_sum_of_waves_is_right_on_a_grid_and_off_it(axes):
    rng = np.random.default_rng(0)
    x = rng.random((3, 200))
    if axes:  # part of an uneven grid, in any order, with rounding in its coordinates
        x = np.reshape(np.meshgrid(*(100 + rng.random(count) for count in axes)), (3, -1))
        x = rng.permutation(x, axis=1)[:, 3:] * (1 + 2e-16 * rng.integers(2, size=x.shape[1] - 3))
    turns, amplitudes = rng.normal(0, 5, (4, 50)), rng.random(50) / 5
    exact = np.cos(2 * np.pi * (x.T @ turns[:3] + turns[3])) @ amplitudes
    assert Points(x, 50).sum(turns, amplitudes) == pytest.approx(exact, abs=1e-6)
