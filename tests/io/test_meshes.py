"""Meshes that Gmsh, DOLFINx and meshio wrote, against the measures of their geometry."""

from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.io import XDMFFile

import sisqo_pde as sp
from sisqo_pde.process.parallel import on_root

COMM = MPI.COMM_WORLD
DATA = Path(__file__).parents[1] / "data" / "meshes"
HALVES = sorted(path.stem for path in DATA.glob("*-*.msh"))


def with_parallel(names, *words):
    mark = pytest.mark.parallel
    return [pytest.param(n, marks=[mark] if any(w in n for w in words) else []) for n in names]


def total(form, comm=COMM):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def count(domain, dim, entities):
    return COMM.allreduce(int((entities < domain.mesh.topology.index_map(dim).size_local).sum()))


def written(path, content):
    on_root(COMM, lambda: path.write_bytes(content))
    return path


@pytest.fixture(scope="module")
def halves():
    return sp.read_mesh(DATA / "triangle-41-text.msh")


@pytest.mark.parametrize("name", with_parallel(HALVES, "quadrilateral", "tetrahedron", "all"))
def test_overlapping_groups_in_one_form(name):
    domain = sp.read_mesh(DATA / f"{name}.msh")
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    terms = [
        (domain.dx(), 2),
        (domain.dx("left"), 0.5),
        (domain.dx(2), 1.5),
        (domain.dx(3, "left"), 2),
        (domain.ds("floor"), 2),
        (domain.ds("warm floor", "left"), 1.5),
        (domain.dS("interface"), 1),
    ]
    weights = fem.Constant(domain.mesh, np.zeros(len(terms)))
    form = fem.form(sum(weights[k] * x * measure for k, (measure, _) in enumerate(terms)))
    for k, (_, expected) in enumerate(terms):
        weights.value = np.eye(len(terms))[k]
        assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["triangle-22-text", "triangle-41-binary", "tetrahedron-41-text"])
@pytest.mark.parallel
def test_nodes_keep_the_order_of_the_file(name):
    points = meshio.read(DATA / f"{name}.msh").points
    mesh = sp.read_mesh(DATA / f"{name}.msh").mesh
    np.testing.assert_allclose(mesh.geometry.x, points[mesh.geometry.input_global_indices])
    assert mesh.geometry.index_map().size_global == len(points) - 1  # one node is in no cell
    space = fem.functionspace(mesh, ("Lagrange", 1))
    field = sp.field_from_array(space, points[:, 0])
    np.testing.assert_allclose(field.x.array, space.tabulate_dof_coordinates()[:, 0], atol=1e-14)


@pytest.mark.parallel
def test_curved_mesh_without_groups_on_any_communicator():
    disk = sp.read_mesh(DATA / "disk.msh", MPI.COMM_SELF)
    assert total(1 * disk.dx(), MPI.COMM_SELF) == pytest.approx(np.pi, rel=1e-3)
    with pytest.raises(sp.InputError, match="no physical groups"):
        disk.ds(1)


@pytest.mark.parallel
def test_cells_and_facets(halves):
    assert count(halves, 2, halves.cells()) == 36
    assert count(halves, 2, halves.cells("left")) == 18
    assert count(halves, 1, halves.facets("floor", "warm floor", np.int64(7))) == 9
    assert (meshes.compute_midpoints(halves.mesh, 2, halves.cells("right"))[:, 0] > 1).all()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: m.ds("door"), r"no facet tag 'door'.*'right' \(2\), 3\. Facet.*'floor' \(5\)"),
        (lambda m: m.dx("floor"), "no cell tag 'floor'"),
        (lambda m: m.cells(17), "no cell tag 17"),
        (lambda m: m.dx([1, 2]), "one by one"),
        (lambda m: m.ds("interface"), r"Use dS\('interface'\)"),
        (lambda m: m.dS("floor"), r"Use ds\('floor'\)"),
        (lambda m: m.dirichlet(space(m), "floor"), "tags come after"),
        (lambda m: m.dirichlet(space(m), np.nan), "finite"),
        (lambda m: m.dirichlet(space(m, (2,)), (1, 2, 3)), r"shape \(2,\)"),
        (lambda m: m.dirichlet(space(m), 0, "outside"), "not part of any cell"),
        (lambda m: m.dirichlet(fem.functionspace(m.mesh, ("DG", 0)), 0), "no unknowns"),
    ],
)
@pytest.mark.parallel
def test_misused_tags(halves, use, message):
    with pytest.raises(sp.InputError, match=message):
        use(halves)


def space(domain, shape=()):
    return fem.functionspace(domain.mesh, ("Lagrange", 2, shape))


@pytest.mark.parallel
def test_dirichlet_conditions(halves):
    scalars, vectors = space(halves), space(halves, (2,))
    x, y, _ = scalars.tabulate_dof_coordinates().T
    left, floor, corner = np.isclose(x, 0), np.isclose(y, 0), np.isclose(x + y, 3)
    boundary = left | floor | np.isclose(x, 2) | np.isclose(y, 1)
    three = fem.Constant(halves.mesh, 3.0)
    for whole, condition, expected in [
        (scalars, halves.dirichlet(scalars, 2), 2 * boundary),
        (scalars, halves.dirichlet(scalars, three, "left", 5), 3 * (left | floor)),
        (
            scalars,
            halves.dirichlet(scalars, lambda p: p[0], "floor", "corner"),
            x * (floor | corner),
        ),
        (vectors, halves.dirichlet(vectors, (1, 2), "left"), np.outer(left, [1, 2])),
        (vectors, halves.dirichlet(vectors.sub(1), 4, "floor"), np.outer(floor, [0, 4])),
        (vectors, halves.dirichlet(vectors.sub(0), three, "floor"), np.outer(floor, [3, 0])),
    ]:
        field = fem.Function(whole)
        condition.set(field.x.array)
        np.testing.assert_allclose(field.x.array, expected.ravel(), atol=1e-14)


@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII])
@pytest.mark.parametrize("name", with_parallel(["triangle-41-text", "hexahedron-41-order2"], "tri"))
def test_xdmf_from_dolfinx(shared_tmp, name, encoding):
    source = sp.read_mesh(DATA / f"{name}.msh", MPI.COMM_SELF)
    mesh, dim = source.mesh, source.mesh.topology.dim

    def write():
        with XDMFFile(MPI.COMM_SELF, shared_tmp / "mesh.xdmf", "w", encoding) as file:
            file.write_mesh(mesh)
            for d, entities, value in ((dim, source.cells(2), 0), (dim - 1, source.facets(6), -1)):
                tags = meshes.meshtags(mesh, d, entities, value)
                tags.name = f"tags{d}"
                file.write_meshtags(tags, mesh.geometry)

    on_root(COMM, write)
    domain = sp.read_mesh(shared_tmp / "mesh.xdmf")
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert total(x * domain.dx(0) + 10 * x * domain.ds(-1)) == pytest.approx(16.5)


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_xdmf_from_meshio(shared_tmp, storage):
    source = meshio.read(DATA / "triangle-22-text.msh")
    on_root(COMM, lambda: meshio.write(shared_tmp / "all.xdmf", source, data_format=storage))
    domain = sp.read_mesh(shared_tmp / "all.xdmf")
    assert count(domain, 2, domain.cells()) == count(domain, 2, domain.cells(3)) == 36
    assert count(domain, 1, domain.facets(5)) == 6


@pytest.mark.parallel
def test_xdmf_with_a_facet_file_and_rival_attributes(shared_tmp):
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])

    def write(name, points, shape, cells, **data):
        mesh = meshio.Mesh(points, {shape: cells}, cell_data={k: [v] for k, v in data.items()})
        on_root(COMM, lambda: mesh.write(shared_tmp / name))
        return shared_tmp / name

    cells = write("c.xdmf", points, "triangle", [[0, 1, 2], [0, 2, 3]], part=[4, 5], kind=[1, 1])
    facets = write("f.xdmf", points, "line", [[0, 1], [2, 1]], side=[7, 7])
    domain = sp.read_mesh(cells, facet_file=facets, attributes=["part", "side"])
    assert (count(domain, 2, domain.cells(5)), count(domain, 1, domain.facets(7))) == (1, 2)
    with pytest.raises(sp.InputError, match="both 'part' and 'kind'"):
        sp.read_mesh(cells)
    with pytest.raises(sp.InputError, match="other nodes"):
        sp.read_mesh(cells, facet_file=write("g.xdmf", 2 * points, "line", [[0, 1]], side=[7]))
    on_root(COMM, (shared_tmp / "c.h5").unlink)
    with pytest.raises(sp.InputError, match=r"c\.h5 is missing"):
        sp.read_mesh(cells)
    with pytest.raises(sp.InputError, match="cut off"):
        sp.read_mesh(written(shared_tmp / "cut.xdmf", cells.read_bytes()[:200]))


@pytest.mark.parametrize("name", [name for name in HALVES if name.startswith("triangle")])
def test_a_cut_anywhere_is_refused(shared_tmp, name):
    content = (DATA / f"{name}.msh").read_bytes()
    for end in [*range(0, len(content) - 3, 211), content.index(b"$Elements")]:
        with pytest.raises(sp.InputError, match=r"cut off|empty"):
            sp.read_mesh(written(shared_tmp / "cut.msh", content[:end]))


def msh(elements, last="0 1 0", version="2.2"):
    return (
        f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n"
        f"9 {last}\n$EndNodes\n$Elements\n{len(elements)}\n"
        + "".join(f"{k + 1} {line}\n" for k, line in enumerate(elements))
        + "$EndElements\n"
    ).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"solid cube\nendsolid\n", "neither a Gmsh"),
        (msh(["2 0 1 2 3"], version="4"), "format 4. Save it as 4.1"),
        (msh(["1 0 1 2"]), "add a Physical Surface"),
        (msh(["2 0 1 2 3", "3 0 1 2 3 9"]), "mixes 3-node triangle and 4-node quadrilateral"),
        (msh(["6 0 1 2 3 9 1 2"]), "prisms"),
        (msh(["2 0 1 2 4"]), "node 4, which it does not have"),
        (msh(["2 0 1 2 9"], last="0.5 0 0"), r"flat, such as cell 1 at \(0.5, 0\)"),
        (msh(["2 0 1 2 2"]), "degenerate"),
        (msh(["2 0 1 2 3", "2 0 1 3"]), "ends in the middle"),
        (msh(["2 0 1 3 9"], last="0 1 1"), "Physical Volume"),
        (msh(["2 0 1 3 9"], last="0 nan 0"), "node 4 has a NaN"),
        (msh(["2 0 1 3 9"], last="0 0,5 0"), "not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parallel
def test_unusable_files(shared_tmp, content, message):
    with pytest.raises(sp.InputError, match=message):
        sp.read_mesh(written(shared_tmp / "bad.msh", content))


@pytest.mark.parallel
def test_missing_file(shared_tmp):
    with pytest.raises(sp.InputError, match=r"no file .*absent\.msh"):
        sp.read_mesh(shared_tmp / "absent.msh")


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r"), ("utf-16", "\r\n")])
def test_mesh_saved_by_an_editor(shared_tmp, encoding, newline):
    text = (DATA / "triangle-41-text.msh").read_text().replace("warm floor", "Fußboden")
    path = written(shared_tmp / "MESH.MSH", text.replace("\n", newline).encode(encoding))
    domain = sp.read_mesh(path)
    assert count(domain, 1, domain.facets("Fußboden")) == 3
