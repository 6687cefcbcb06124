"""Fields from arrays, against the formulas that made the arrays."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import sisqo_pde as sp

COMM = MPI.COMM_WORLD
UNIT = np.linspace(0, 1, 3)


def space(element=("Lagrange", 1), comm=COMM):
    return fem.functionspace(meshes.create_unit_square(comm, 6, 6), element)


def check(field, formula):
    expected = formula(*field.function_space.tabulate_dof_coordinates().T)
    np.testing.assert_allclose(field.x.array, np.transpose(expected).ravel(), atol=1e-12)


def test_grid_with_uneven_and_falling_axes():
    xs, ys = np.array([-1, 0.2, 0.3, 1]), np.array([1, 0.6, 0])
    field = sp.field_from_array(space(("Lagrange", 2)), np.outer(xs, 1 + ys), grid=(xs, ys))
    check(field, lambda x, y, z: x * (1 + y))


@pytest.mark.parallel
def test_vectors_on_a_3d_grid():
    vectors = fem.functionspace(meshes.create_unit_cube(COMM, 2, 2, 2), ("Lagrange", 1, (2,)))
    x, y, z = np.meshgrid(UNIT, UNIT, UNIT, indexing="ij")
    field = sp.field_from_array(vectors, np.stack([x * z, y], axis=-1), grid=[UNIT] * 3)
    check(field, lambda x, y, z: [x * z, y])


def test_image_has_its_first_row_on_top():
    pixels, box = [[1, 2, 3], [4, 5, 6]], (0, 1, 0, 1)
    field = sp.field_from_array(space(("DG", 0)), pixels, image=box, method="nearest")
    check(field, lambda x, y, z: 1 + np.floor(3 * x) + 3 * (y < 0.5))
    field = sp.field_from_array(space(), pixels, image=box)
    check(field, lambda x, y, z: np.clip(3 * x + 0.5, 1, 3) + np.clip(8.5 - 6 * y, 4, 7) - 4)


@pytest.mark.parallel
def test_scattered_points_are_linear_inside_and_nearest_outside():
    corners = [[-0.01, -0.01], [0.6, -0.01], [-0.01, 1.1], [0.6, 1.1]]
    points = np.vstack([corners, np.random.default_rng(0).uniform(0, 0.6, (9, 2))])
    values = points @ [2, -1]

    def expected(x, y, z):
        nearest = np.hypot(x[:, None] - points[:, 0], y[:, None] - points[:, 1]).argmin(axis=1)
        return np.where(x < 0.6, 2 * x - y, values[nearest])

    check(sp.field_from_array(space(), values, points=points), expected)


@pytest.mark.parallel
def test_ties_break_alike_on_any_number_of_ranks():
    pixels = np.random.default_rng(1).random((12, 12))

    def pairs(comm):
        nodes = space(("Lagrange", 2), comm)
        field = sp.field_from_array(nodes, pixels, image=(0, 1, 0, 1), method="nearest")
        places = np.rint(12 * nodes.tabulate_dof_coordinates()).tolist()
        return set(zip(map(tuple, places), field.x.array, strict=True))

    assert pairs(COMM) <= pairs(MPI.COMM_SELF)


@pytest.mark.parallel
def test_values_in_input_order():
    rng = np.random.default_rng(2)
    points = np.array([[i, j] for i in range(7) for j in range(2)], dtype=float)
    cells = rng.permutation([np.arange(4) + 2 * i for i in range(6)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    mine = slice(None if COMM.rank == 0 else 0)
    mesh = meshes.create_mesh(COMM, cells[mine], element, points[mine])
    nodal = sp.field_from_array(fem.functionspace(mesh, ("Lagrange", 1, (2,))), points)
    check(nodal, lambda x, y, z: [x, y])
    cellwise = sp.field_from_array(fem.functionspace(mesh, ("DG", 0)), points[cells, 0].mean(1))
    check(cellwise, lambda x, y, z: x)


@pytest.mark.parallel
def test_a_control_on_the_boundary_needs_places():
    edge = sp.control_on(ufl.ds(space().mesh)).function_space
    field = sp.field_from_array(edge, np.outer(UNIT, UNIT), grid=(UNIT, UNIT))
    check(field, lambda x, y, z: x * y)
    with pytest.raises(sp.InputError, match="part of the mesh"):
        sp.field_from_array(edge, np.ones(24))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([[1, 2], [np.nan, 4]], {"image": (0, 1, 0, 1)}, r"values\[1, 0\] is NaN"),
        (np.ma.masked_equal(np.arange(49), 5), {}, r"values\[5\] is .*masked"),
        (["warm"], {}, "real numbers"),
        (np.ones(48), {}, r"needs the shape \(49,\), not \(48,\)"),
        (np.ones((7, 7)), {}, "with grid, image or points"),
        (np.ones((2, 3)), {"grid": (UNIT, [0, 1])}, r"needs \(3, 2\)"),
        (np.ones((3, 3)), {"grid": (UNIT, [0, 1, 0.5])}, "strictly"),
        (np.ones((3, 3)), {"grid": UNIT}, "2 lists"),
        (np.ones((3, 3)), {"grid": (UNIT, 0.9 * UNIT)}, "does not cover"),
        (np.ones((3, 3, 3)), {"image": (0, 1, 0, 1)}, r"\(rows, columns\)"),
        (np.ones((3, 3)), {"image": (0, 0, 1, 1)}, "left, right, bottom, top"),
        (np.ones(3), {"points": np.ones((2, 3))}, r"needs \(n, 2\)"),
        (np.ones(3), {"points": np.outer(UNIT, [1, 1])}, "method='nearest'"),
        ([1, 2], {"points": [[0, 0], [0, 0]]}, "two different values"),
        ([1], {"points": [[0, 0]], "grid": (UNIT, UNIT)}, "only one"),
        (np.ones(49), {"method": "cubic"}, "'linear' or 'nearest'"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.field_from_array(space(), values, **options)
