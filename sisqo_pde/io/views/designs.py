"""Write the outline or the surface of a design, for CAD tools and slicers."""

import math
from collections.abc import Iterator
from numbers import Real
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sisqo_pde.driver.result import Result, each_leaf
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.atomic import replacing
from sisqo_pde.io.views.contours import Contours
from sisqo_pde.process.parallel import on_root
from sisqo_pde.statement.densities.density import Density

LEVEL = 0.5
_SURFACES = (".stl", ".obj", ".ply")


def write_design(
    path: str | PathLike[str],
    design: Result | Density,
    *,
    level: float = LEVEL,
    thickness: float | None = None,
    scale: float = 1.0,
) -> None:
    """Write the boundary of the material, where the density is at least `level`. Collective.

    The ending chooses the format. A `.dxf` file has the closed outlines of a plane design. A
    `.stl`, `.obj` or `.ply` file has a closed surface of triangles that face outwards.

    Args:
        path: The file.
        design: A Density, or a result with one.
        level: Between 0 and 1.
        thickness: Makes a plate of a plane design, in the unit of the mesh. A surface needs it.
        scale: A factor on all lengths. Slicers expect millimetres, so give 1000 for metres.

    Raises:
        InputError: The format does not suit the mesh, no material is left at this level, or the
            file cannot be written.
    """
    path, density = Path(path), _density_of(design)
    domain = density.function_space.mesh
    for name, value, most in (("level", level, 1), ("scale", scale, math.inf)):
        _require_between(name, value, most)
    if not has_boundary(density):
        raise InputError("A design is written from an area in the plane, or a volume in space.")
    ending, plane = path.suffix.lower(), domain.topology.dim == 2
    if ending not in (endings := (".dxf",) * plane + _SURFACES):
        raise InputError(f"Cannot write {path}: this design needs one of {', '.join(endings)}.")
    if (plane and ending != ".dxf") != (thickness is not None):
        raise InputError("Give a thickness for the surface of a plane design, and only for that.")
    density.x.scatter_forward()
    if not has_material(density, level):
        raise InputError(f"The density is below {level:g} everywhere. Choose a lower level.")
    contours = Contours(density, level)
    pieces = contours.boundary()
    if thickness is not None:
        _require_between("thickness", thickness, math.inf)
        pieces = _extruded(pieces, contours.area(), thickness)
    gathered = domain.comm.gather(pieces)
    on_root(domain.comm, lambda: _write(path, np.concatenate(gathered or []), scale))


def has_boundary(density: fem.Function) -> bool:
    domain = density.function_space.mesh
    return bool(2 <= domain.topology.dim == domain.geometry.dim)


def has_material(density: fem.Function, level: float = LEVEL) -> bool:
    comm = density.function_space.mesh.comm
    return bool(comm.allreduce(bool((density.x.array >= level).any()), op=MPI.LOR))


def _density_of(design: object) -> Density:
    given = design.control if isinstance(design, Result) else design
    found = [leaf for _, leaf in each_leaf("", given) if isinstance(leaf, Density)]
    if len(found) != 1:
        raise InputError(f"write_design takes one Density, or a result with one, not {len(found)}.")
    return found[0]


def _require_between(name: str, value: object, most: float) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < most):
        raise InputError(f"The {name} must be a number between 0 and {most}, not {value!r}.")


def _extruded(outline: np.ndarray, area: np.ndarray, thickness: float) -> np.ndarray:
    def lifted(points: np.ndarray, *heights: float) -> np.ndarray:
        return np.concatenate([points, np.tile(np.array(heights)[:, None], (len(points), 1, 1))], 2)

    top = thickness
    walls = lifted(outline[:, [0, 1, 1]], 0, 0, top), lifted(outline[:, [0, 1, 0]], 0, top, top)
    return np.concatenate([lifted(area[:, ::-1], 0, 0, 0), lifted(area, top, top, top), *walls])


def _write(path: Path, pieces: np.ndarray, scale: float) -> None:
    import meshio  # it takes a while to load

    points, numbers = np.unique(pieces.reshape(-1, pieces.shape[2]), axis=0, return_inverse=True)
    points, cells = scale * points, numbers.reshape(pieces.shape[:2]).astype(np.int32)
    ending = path.suffix.lower()
    options = {}
    if ending == ".stl":  # the binary kind has single precision, too little far from the origin
        options["binary"] = len(np.unique(points.astype(np.float32), axis=0)) == len(points)
    with replacing(path) as draft:
        if ending == ".dxf":
            draft.write_text("".join(_dxf(points, cells)), encoding="ascii")
        else:
            meshio.write_points_cells(
                draft, points, [("triangle", cells)], file_format=ending[1:], **options
            )


def _dxf(points: np.ndarray, segments: np.ndarray) -> Iterator[str]:
    """Closed polylines, as in release 12 of the format."""
    yield "0\nSECTION\n2\nHEADER\n9\n$ACADVER\n1\nAC1009\n0\nENDSEC\n0\nSECTION\n2\nENTITIES\n"
    for loop in _loops(segments):
        yield "0\nPOLYLINE\n8\n0\n66\n1\n10\n0\n20\n0\n30\n0\n70\n1\n"
        for x, y in points[loop].tolist():
            yield f"0\nVERTEX\n8\n0\n10\n{x!r}\n20\n{y!r}\n30\n0\n"
        yield "0\nSEQEND\n8\n0\n"
    yield "0\nENDSEC\n0\nEOF\n"


def _loops(segments: np.ndarray) -> Iterator[list[int]]:
    following: dict[int, list[int]] = {}
    for start, end in sorted(segments.tolist()):
        following.setdefault(start, []).append(end)
    for first, ends in following.items():
        while ends:
            loop = [first]
            while (point := following[loop[-1]].pop()) != first:
                loop.append(point)
            yield loop
