"""The shortcuts of assembly, against DOLFINx's plain way."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from ufl import ds, dx, grad, inner

import sisqo_pde as sp
from sisqo_pde.dofs.matrices import MatrixSum
from sisqo_pde.dofs.unknowns import Variable, everything
from sisqo_pde.fem import assembly
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.statement.analysis import is_linear


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_collected_matrix_is_the_one_that_petsc_assembles(shape):
    mesh = sp.unit_mesh(5)
    u = ufl.TrialFunction(fem.functionspace(mesh, ("P", 2, shape)))
    p = ufl.TestFunction(fem.functionspace(mesh, ("P", 1)))
    form = fem.form(inner(u, grad(p) if shape else p.dx(0)) * dx)
    total = MatrixSum(form)
    for _ in range(2):
        total.clear()
        total.add()
        ours = total.collect()
    plain = fem_petsc.assemble_matrix(form)
    plain.assemble()
    assert (ours.sizes, ours.getBlockSizes()) == (plain.sizes, plain.getBlockSizes())
    probe = plain.createVecRight()
    probe.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=probe.local_size)
    assert (ours @ probe - plain @ probe).norm() < 1e-14 * probe.norm()


def test_only_a_form_without_a_constant_part_is_linear():
    space = fem.functionspace(sp.unit_mesh(1), ("P", 1))
    w, z, f, v = *(fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
    linear = [
        f * inner(grad(w), grad(v)) * dx - z * v * ds,
        inner(ufl.as_vector([w, 0]), grad(v)) * dx,
    ]
    others = [
        (w - f) * v * dx,
        w * v * dx + v * ds,
        inner(ufl.as_vector([w, 1]), grad(v)) * dx,
        ufl.cos(w) * v * dx,
        w * ufl.ln(w) * v * dx,
        ufl.conditional(f > 0, w, 1) * v * dx,
    ]
    assert all(is_linear(form, [w, z]) for form in linear)
    assert not any(is_linear(form, [w, z]) for form in others)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "integrand, by_mass",
    [
        (lambda w, f, k: k * (w - 2 * f) / 3, True),
        (lambda w, f, k: w - k, True),
        (lambda w, f, k: w * f, False),
        (lambda w, f, k: w + f.dx(0), False),
        (lambda w, f, k: w**3 - (f + w) ** 4, False),
    ],
)
def test_a_vector_is_the_one_that_dolfinx_assembles(integrand, by_mass, monkeypatch):
    monkeypatch.setattr(assembly, "_BY_PRODUCTS", 0)
    space = fem.functionspace(mesh := sp.unit_mesh(4), ("P", 1))
    w, f, k = fem.Function(space), fem.Function(space), fem.Constant(mesh, 1.0)
    w.interpolate(lambda x: np.sin(5 * x[0]))
    f.interpolate(lambda x: x[0] - x[1] ** 2)
    form = integrand(w, f, k) * ufl.TestFunction(space) * dx(degree=5)
    assembler = assembly.Assembler([], RandomInputs(mesh.comm, []), [w])
    assembler.mass(space)
    total = assembly.VectorSum(assembler, [form], Variable(w, {0: everything(w)}))
    [term] = total.terms
    for k.value in (2.0, -3.0):
        total.clear()
        term.add()
        plain = fem.assemble_vector(fem.form(form))
        plain.scatter_reverse(la.InsertMode.add)
        found = total.collect()[0].array_r
        assert found == pytest.approx(plain.array[: len(found)], abs=1e-14)
    assert ("compiled" not in vars(term)) == by_mass


@pytest.mark.parallel
@pytest.mark.parametrize(
    "integrand, degree, by_mass",
    [
        (lambda w, f, k: k * (w - f - 1e6) ** 2 / 3 + inner(f, w - 1e6), 2, True),
        (lambda w, f, k: (w - f) ** 2, 1, False),
        (lambda w, f, k: f**2 + k, 2, False),
        (lambda w, f, k: f**2 / w, 2, False),
        (lambda w, f, k: f * (f + ufl.sign(f)), 2, False),
    ],
)
def test_a_value_is_the_one_that_dolfinx_assembles(integrand, degree, by_mass, monkeypatch):
    monkeypatch.setattr(assembly, "_BY_PRODUCTS", 0)
    space = fem.functionspace(mesh := sp.unit_mesh(4), ("P", 1))
    w, f, k = fem.Function(space), fem.Function(space), fem.Constant(mesh, 1.0)
    w.interpolate(lambda x: 1e6 + np.sin(5 * x[0]))
    f.interpolate(lambda x: x[0] - x[1] ** 2)
    form = integrand(w, f, k) * dx(degree=degree)
    assembler = assembly.Assembler([], RandomInputs(mesh.comm, []), [w])
    assembler.mass(space)
    term = assembly.ScalarTerm(assembler, form)
    for k.value in (2.0, -3.0):
        term.total = 0.0
        term.add()
        found, plain = map(mesh.comm.allreduce, (term.total, fem.assemble_scalar(fem.form(form))))
        assert found == pytest.approx(plain, rel=1e-8)
    assert ("compiled" not in vars(term)) == by_mass
