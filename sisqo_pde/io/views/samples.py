"""Sample a distributed field for a picture. What reaches rank 0 is bounded on any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx import mesh as meshes

PIXELS = 320
MOST_FACETS = 20_000


@dataclass
class Facets:
    """Corners (facets x corners x dim) and values, of all facets or of an even selection."""

    corners: np.ndarray
    values: np.ndarray
    complete: bool


@dataclass
class Panel:
    """What one panel shows: a picture (2D array), facets, or a list of numbers (1D array)."""

    title: str
    data: np.ndarray | Facets
    active: np.ndarray | None = None
    sensors: np.ndarray | None = None
    times: np.ndarray | None = None  # then the data are curves, with a row for each step
    peers: Sequence[np.ndarray | Facets] = ()  # data that share its colour scale
    before: Facets | None = None  # the outline of a Shape before it moved
    material: bool = False  # it shows a Density
    within: np.ndarray | None = None  # a picture of one, whose outline it gets
    extent: np.ndarray | None = None  # the box of a picture, if that is not the whole panel's

    @property
    def is_surface(self) -> bool:
        return isinstance(self.data, Facets) and self.data.corners.shape[2] == 3


def bounding_box(mesh: meshes.Mesh) -> np.ndarray:
    """The lowest and the highest coordinates, as two rows of three."""
    x = mesh.geometry.x
    box = np.array([x.min(axis=0, initial=np.inf), (-x).min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return box * [[1], [-1]]


def _owned_nodes(mesh: meshes.Mesh) -> np.ndarray:
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def slice_height(mesh: meshes.Mesh) -> float:
    """The middle of the mesh in z, or the nearest height with cells if there are none there."""
    middle = float(bounding_box(mesh)[:, 2].mean())
    z = mesh.geometry.x[:, 2][_owned_nodes(mesh)]
    cut = (z.min(axis=1) <= middle) & (middle <= z.max(axis=1))
    heights = np.where(cut, middle, z.mean(axis=1))
    distances = abs(heights - middle)
    own = (distances.min(), heights[distances.argmin()]) if len(z) else (np.inf, middle)
    return float(min(mesh.comm.allgather(own))[1])


def _scalar(values: np.ndarray) -> np.ndarray:
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


class Raster:
    """The pixel centres of a picture of `box` at one height, located in a mesh."""

    def __init__(self, mesh: meshes.Mesh, box: np.ndarray, height: float) -> None:
        size = (box[1] - box[0])[:2]
        counts = np.clip(np.ceil(PIXELS * size / size.max()), 24, None).astype(int)
        counts[size == 0] = 1
        axes = [box[0, k] + size[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(counts)]
        self.shape, self.comm = (counts[1], counts[0]), mesh.comm
        points = np.column_stack(
            [*(axis.ravel() for axis in np.meshgrid(*axes)), np.full(counts.prod(), height)]
        )

        z = mesh.geometry.x[:, 2][_owned_nodes(mesh)]
        slack = 1e-9 * size.max()
        cut = np.flatnonzero((z.min(axis=1) <= height + slack) & (z.max(axis=1) >= height - slack))
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=slack, entities=cut.astype("i4"))
        self.pixels, self.cells = cut[:0], np.zeros(0, dtype=np.int32)
        if len(cut):
            near = geometry.compute_collisions_points(tree, points)
            hits = geometry.compute_colliding_cells(mesh, near, points)
            self.pixels = np.flatnonzero(np.diff(hits.offsets))
            self.cells = hits.array[hits.offsets[self.pixels]]
        self.points = points[self.pixels]

    def sample(self, function: fem.Function) -> np.ndarray:
        """The values or magnitudes on rank 0, lowest row first, and NaN outside the mesh."""
        own = np.full(self.shape, -np.inf)
        if len(self.cells):
            values = _scalar(function.eval(self.points, self.cells).reshape(len(self.cells), -1))
            own.flat[self.pixels] = np.where(np.isfinite(values), values, -np.inf)
        whole = own.copy()
        self.comm.Reduce(own, whole, op=MPI.MAX)
        return np.where(np.isfinite(whole), whole, np.nan)


def gather_facets(mesh: meshes.Mesh, dim: int, entities: np.ndarray, values: np.ndarray) -> Facets:
    total = mesh.comm.allreduce(len(entities))
    stride = max(1, -(-total // MOST_FACETS))
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    nodes = meshes.entities_to_geometry(mesh, dim, entities[::stride].astype(np.int32))
    # Around the outline: DOLFINx numbers a quadrilateral's corners in a zigzag.
    outline = [0, 1] if dim == 1 else [0, 1, 2] if nodes.shape[1] in (3, 6, 10) else [0, 1, 3, 2]
    corners = mesh.geometry.x[nodes[:, outline], : mesh.geometry.dim]
    pieces = mesh.comm.gather((corners, values[::stride])) or [(corners[:0], values[:0])]
    corners, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return Facets(corners, values, complete=stride == 1)


def sample_facets(function: fem.Function) -> Facets:
    """A field on a mesh of facets: the value or magnitude in the middle of each, on rank 0."""
    mesh, shape = function.function_space.mesh, tuple(function.function_space.value_shape)
    middles = fem.Function(fem.functionspace(mesh, ("DG", 0, shape)))
    middles.interpolate(function)
    owned = np.arange(len(_owned_nodes(mesh)))
    rows = middles.function_space.dofmap.list[owned, 0]
    values = _scalar(middles.x.array.reshape(-1, int(np.prod(shape)))[rows])
    return gather_facets(mesh, mesh.topology.dim, owned, values)


def outline(mesh: meshes.Mesh) -> Facets:
    """The boundary of a 2D mesh, on rank 0."""
    mesh.topology.create_connectivity(1, 2)
    facets = meshes.exterior_facet_indices(mesh.topology)
    return gather_facets(mesh, 1, facets, np.zeros(len(facets)))
