"""The boundary of the material, where a density passes a level or meets the mesh's boundary.

Cells are split into simplices, on which the density is taken as linear. A simplex is an array with
a row for each corner: its coordinates, and then the density less the level. Neighbours compute a
shared point from the same numbers in the same order, so the pieces fit exactly, also across ranks.
"""

import basix
import numpy as np
from dolfinx import fem, mesh

_CLEARANCE = 1e-2  # of a cut from the ends of its edge, so that single precision tells them apart


class Contours:
    """This rank's pieces. Each is an array of the shape (count, corners, dimension)."""

    def __init__(self, density: fem.Function, level: float) -> None:
        self._domain = domain = density.function_space.mesh
        self._dim = dim = domain.topology.dim
        self._topology = basix.topology(domain.basix_cell())
        count, corners = domain.topology.index_map(dim).size_local, len(self._topology[0])
        points = domain.geometry.x[domain.geometry.dofmaps[0][:count, :corners], :dim]
        values = density.x.array[density.function_space.dofmap.list[:count]] - level
        self._cells = np.concatenate([points, values[..., None]], axis=2)

    def boundary(self) -> np.ndarray:
        """Segments with the material on their left, or triangles that face away from it."""
        inside = _inside(self._cells)
        cut = self._simplices(self._cells[inside.any(axis=1) & ~inside.all(axis=1)])
        return np.concatenate([_interface(cut), self._on_the_walls()])

    def area(self) -> np.ndarray:
        """In the plane: counterclockwise triangles that cover the material."""
        pieces, _ = _clipped(self._simplices(self._cells))
        backwards = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
        return np.where(backwards[:, None, None], pieces[:, ::-1], pieces)

    def _simplices(self, cells: np.ndarray) -> np.ndarray:
        """A box is the cone over its facets from its centre."""
        if cells.shape[1] == self._dim + 1:
            return cells
        centres = _centres(cells)
        facets = (part for own in self._topology[-2] for part in _split(cells[:, own]))
        return np.concatenate([np.concatenate([part, centres], axis=1) for part in facets])

    def _on_the_walls(self) -> np.ndarray:
        topology = self._domain.topology
        topology.create_connectivity(self._dim - 1, self._dim)
        topology.create_connectivity(self._dim, self._dim - 1)
        facets = mesh.exterior_facet_indices(topology)
        pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
        numbers, sides = np.reshape(pairs, (-1, 2)).T
        cells, found = self._cells[numbers], []
        own = np.array(self._topology[-2])[sides]
        for part in _split(np.take_along_axis(cells, own[..., None], axis=1)):
            pieces, origins = _clipped(part)
            outwards = (_centres(part) - _centres(cells))[:, 0, :-1]
            found.append(_facing(pieces, outwards[origins]))
        return np.concatenate(found)


def _inside(simplices: np.ndarray) -> np.ndarray:
    return np.asarray(simplices[..., -1] >= 0)


def _centres(corners: np.ndarray) -> np.ndarray:
    return np.asarray(np.sort(corners, axis=1).mean(axis=1, keepdims=True))


def _split(facets: np.ndarray) -> list[np.ndarray]:
    """A quadrilateral gives four triangles around its centre. Its corners come in a zigzag."""
    if facets.shape[1] < 4:
        return [facets]
    edges = [0, 1], [1, 3], [3, 2], [2, 0]
    return [np.concatenate([facets[:, edge], _centres(facets)], axis=1) for edge in edges]


def _by_count(simplices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those with so many corners in the material, which then come first. And their numbers."""
    [numbers] = np.nonzero(_inside(simplices).sum(axis=1) == count)
    order = np.argsort(~_inside(simplices[numbers]), axis=1, kind="stable")
    return np.take_along_axis(simplices[numbers], order[..., None], axis=1), numbers


def _cut(simplices: np.ndarray, inner: int, outer: int) -> np.ndarray:
    a, b = simplices[:, inner], simplices[:, outer]
    fraction = (a[:, -1:] / (a[:, -1:] - b[:, -1:])).clip(_CLEARANCE, 1 - _CLEARANCE)
    return np.asarray((a + fraction * (b - a))[:, :-1])


def _interface(simplices: np.ndarray) -> np.ndarray:
    """Where the density has the level, facing down its slope."""
    corners, found = simplices.shape[1], []
    for count in range(1, corners):
        own, _ = _by_count(simplices, count)
        cuts = [_cut(own, i, j) for i in range(count) for j in range(count, corners)]
        # Four cuts lie in a zigzag. Each triangle faces along an edge that it has a corner on.
        for first in range(len(cuts) - corners + 2):
            piece = np.stack(cuts[first : first + corners - 1], axis=1)
            inner, outer = divmod(first, corners - count)
            found.append(_facing(piece, (own[:, count + outer] - own[:, inner])[:, :-1]))
    return np.concatenate(found)


def _clipped(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of segments or triangles that are material, and the number of each one's origin."""
    corners, pieces, origins = simplices.shape[1], [], []
    for count in range(1, corners + 1):
        own, numbers = _by_count(simplices, count)
        points = [own[:, i, :-1] for i in range(count)]
        points += [_cut(own, i, j) for i in range(count) for j in range(count, corners)]
        for first in range(len(points) - corners + 1):  # again a zigzag, if there are four
            pieces.append(np.stack(points[first : first + corners], axis=1))
            origins.append(numbers)
    return np.concatenate(pieces), np.concatenate(origins)


def _facing(pieces: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    frames = np.concatenate([outwards[:, None], pieces[:, 1:] - pieces[:, :1]], axis=1)
    return np.where((np.linalg.det(frames) < 0)[:, None, None], pieces[:, ::-1], pieces)
