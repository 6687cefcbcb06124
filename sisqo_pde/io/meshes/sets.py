"""Turn a file's named sets of elements and of nodes into groups."""

import numpy as np

from sisqo_pde.io.meshes.arrays import SHAPES, SIDES, Block, MeshArrays, row_numbers

type ElementSets = dict[str, list[Block]]


def name_sets(arrays: MeshArrays, elements: ElementSets, nodes: dict[str, np.ndarray]) -> None:
    """A set of nodes stands for the facets that it spans, unless facets have its name already."""
    sets = {name: list(blocks) for name, blocks in elements.items()}
    if nodes:
        cells = arrays.cells()
        boundary, corners = _boundary(cells), np.unique(cells.corners)
    for name, members in nodes.items():
        if not any(b.dim == cells.dim - 1 and len(b.nodes) for b in sets.get(name, ())):
            sets.setdefault(name, []).append(_spanned(np.intersect1d(members, corners), boundary))
    for name, blocks in sets.items():
        arrays.name(name, blocks)


def _boundary(cells: Block) -> Block:
    shape, sides = SIDES[cells.shape]
    facets = Block(shape, cells.nodes[:, sides].reshape(-1, SHAPES[shape][1]))
    numbers = row_numbers(facets.corners)
    return Block(shape, facets.nodes[np.bincount(numbers)[numbers] == 1])


def _spanned(nodes: np.ndarray, boundary: Block) -> Block:
    """The boundary facets that consist of just these nodes, or else the nodes themselves."""
    facets = boundary.nodes[np.isin(boundary.nodes, nodes).all(axis=1)]
    if len(np.unique(facets)) == len(nodes):
        return Block(boundary.shape, facets)
    return Block("point", nodes[:, None])
