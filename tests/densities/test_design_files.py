"""Written designs, read back by meshio and by the rules of DXF."""

import json
from collections import Counter

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import mesh
from matplotlib.image import imread

import sisqo_pde as sp

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def density(cell, profile, cells=10, shift=0.0):
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(COMM, 3 * cells, 3 * cells, kind)
    else:
        domain = mesh.create_unit_cube(COMM, cells, cells, cells, kind)
    rho = sp.Density(domain, 1.0, lambda x: np.clip(profile(x), 0, 1))
    domain.geometry.x[:, 0] += shift
    return rho


def around_a_hole(x):
    """Material but for a ball, or a disc, of the radius 0.6 around the origin."""
    return np.linalg.norm(x, axis=0) - 0.1


def enclosed_volume(path):
    """If each edge is passed once in each direction, the surface is closed and oriented."""
    found = meshio.read(path)
    triangles = found.cells_dict["triangle"]
    edges = Counter(map(tuple, triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2).tolist()))
    assert all(count == edges[b, a] == 1 for (a, b), count in edges.items())
    corners = (found.points - found.points[0]).astype(float)[triangles]
    return np.linalg.det(corners).sum() / 6


@pytest.mark.filterwarnings("ignore:overflow")  # meshio's, as it tells the kinds of STL apart
@pytest.mark.parametrize(
    "cell, ending, shift",
    [
        ("tetrahedron", "ply", 0),
        ("hexahedron", "stl", 0),
        ("hexahedron", "obj", 0),
        ("tetrahedron", "stl", 1e6),
    ],
)
def test_a_surface_is_closed_and_has_the_volume(cell, ending, shift, shared_tmp):
    path = shared_tmp / f"part.{ending}"
    sp.write_design(path, density(cell, around_a_hole, shift=shift), scale=10)
    assert enclosed_volume(path) == pytest.approx(1000 * (1 - np.pi * 0.6**3 / 6), rel=3e-3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_rough_density_with_nodes_on_the_level_gives_a_closed_surface(cell, shared_tmp):
    rho = density(
        cell, lambda x: np.round(1 + np.sin(997 * x[0] + 1e4 * x[1] ** 2 + 577 * x[2])) / 2, 4
    )
    plane = {"thickness": 1.0} if cell in ("triangle", "quadrilateral") else {}
    sp.write_design(shared_tmp / "part.stl", rho, **plane)
    assert 0.3 < enclosed_volume(shared_tmp / "part.stl") < 0.8


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_an_outline_and_its_plate(cell, shared_tmp):
    rho = density(cell, lambda x: 0.2 + np.hypot(x[0] - 0.5, x[1] - 0.5))
    sp.write_design(shared_tmp / "plate.stl", rho, thickness=0.1)
    assert enclosed_volume(shared_tmp / "plate.stl") == pytest.approx(
        0.1 * (1 - 0.09 * np.pi), rel=3e-3
    )
    sp.write_design(shared_tmp / "outline.dxf", rho, level=0.4)
    areas = []
    for text in (shared_tmp / "outline.dxf").read_text().split("0\nPOLYLINE\n")[1:]:
        head, *vertices = (part.split() for part in text.split("0\nVERTEX\n"))
        assert dict(zip(head[::2], head[1::2], strict=True))["70"] == "1"  # closed
        x, y = np.array([[float(v[3]), float(v[5])] for v in vertices]).T
        areas.append((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)
    assert sorted(areas) == pytest.approx([-0.04 * np.pi, 1], rel=1e-2)


def test_what_cannot_be_written(shared_tmp):
    flat, solid = (density(cell, around_a_hole, 3) for cell in ("triangle", "tetrahedron"))
    for name, design, options, cause in [
        ("a.step", flat, {}, "needs one of .dxf, .stl"),
        ("a.dxf", solid, {}, "needs one of .stl"),
        ("a.stl", flat, {}, "Give a thickness"),
        ("a.stl", flat, {"thickness": -1}, "thickness must be"),
        ("a.dxf", flat, {"level": 1}, "level must be"),
        ("a.dxf", density("triangle", lambda x: 0.3 + 0 * x[0]), {}, "below 0.5 everywhere"),
        ("a.dxf", None, {}, "takes one Density"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            sp.write_design(shared_tmp / name, design, **options)
    assert not any(shared_tmp.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("dim, name", [(2, "design.dxf"), (3, "design.stl")])
def test_a_result_gives_its_design_and_a_picture_without_hatching(dim, name, shared_tmp):
    problem = sp.load_problem("bracket", cells=4, dim=dim, terms=0)
    result = sp.solve(problem)
    assert shared_tmp / name in sp.write_fields(shared_tmp, result)
    sp.plot_result(shared_tmp / "result.png", problem, result)
    red, green, blue, _ = imread(shared_tmp / "result.png").reshape(-1, 4).T
    assert not ((red > 0.9) & (green < 0.4) & (blue > 0.5)).any()
    assert (red + green + blue < 0.3).mean() > 0.005


@pytest.mark.slow
@pytest.mark.skipif(COMM.size > 1, reason="it starts ranks of its own")
def test_the_command_solves_resumes_on_other_ranks_and_saves_the_design(run_cli, tmp_path):
    small = "solve", "inverter", "-p", "cells=8", "--json", "--out"
    whole = json.loads(run_cli(*small, tmp_path / "whole").stdout)
    assert whole["status"] == "converged" and (tmp_path / "whole/design.dxf").exists()
    assert (
        json.loads((tmp_path / "whole/run.json").read_text())["options"]["max_iterations"] == 1000
    )
    assert (
        json.loads(run_cli(*small, tmp_path / "cut", "--max-iterations", 30).stdout)["iterations"]
        == 30
    )
    rest = run_cli("resume", tmp_path / "cut", "--json", "--max-iterations", 300, ranks=2)
    assert json.loads(rest.stdout)["objective"] == pytest.approx(whole["objective"], rel=1e-4)
