"""Read the XML meshes and markers of legacy DOLFIN.

meshio is not used because it takes a file of facet markers for cell data and fails on it, skips
markers inside the mesh file, and leaves missing vertices uninitialized.
"""

from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.io.meshes.arrays import SHAPES, Block, MeshArrays, row_numbers
from sisqo_pde.io.text import parse_xml, read_bytes

_FACETS = {"triangle": "interval", "tetrahedron": "triangle"}
_INSTEAD = "In legacy DOLFIN, write the markers with XDMFFile, which lists each facet's nodes."


def parse_dolfin(path: Path, content: bytes, facet_file: Path | None) -> MeshArrays:
    """The mesh with its own markers, and those that dolfin-convert writes beside it."""
    root = parse_xml(content, path)
    mesh = root.find("mesh")
    if mesh is None:
        raise InputError("it has no <mesh>. Give a file of markers as facet_file, with its mesh.")
    shape = mesh.get("celltype", "")
    if shape not in _FACETS:
        raise InputError(f"it has {shape} cells. DOLFIN XML is read for triangles and tetrahedra.")
    axes = list("xyz"[: int(mesh.attrib["dim"])])
    arrays = MeshArrays(_indexed(mesh.find("vertices"), axes, float))
    nodes = _indexed(mesh.find("cells"), [f"v{i}" for i in range(SHAPES[shape][1])], int)
    # DOLFIN numbers a cell's facets by its sorted vertices.
    cells = Block(shape, np.sort(nodes, axis=1))
    arrays.blocks.append(cells)
    regions = np.zeros(len(nodes), dtype=int)
    for markers in mesh.findall("domains/mesh_value_collection"):
        _mark(arrays, cells, markers, regions)

    stem = path.name[: path.name.lower().rfind(".xml")]
    for kind in ("physical", "facet"):
        beside = (path.with_name(f"{stem}_{kind}_region.xml{end}") for end in ("", ".gz"))
        given = facet_file if kind == "facet" else None
        if source := given or next(filter(Path.is_file, beside), None):
            try:
                markers = parse_xml(read_bytes(source), source)[0]
                _mark(arrays, cells, next(markers.iter("mesh_value_collection"), markers), regions)
            except (ValueError, LookupError) as error:
                if given:
                    raise InputError(f"{source.name} cannot be used: {error}") from None
                arrays.warnings.append(f"the tags in {source.name} are left out: {error}")
    return arrays


def _whole(text: str) -> int:
    """DOLFIN marks an entity without a tag with the largest unsigned number, which is -1."""
    return -1 if int(text) in (2**32 - 1, 2**64 - 1) else int(text)


def _indexed(
    parent: ElementTree.Element | None, keys: list[str], kind: Callable[[str], float]
) -> np.ndarray:
    """Attributes of the children, a row each, in the order of their indices."""
    if parent is None or not len(parent):
        raise InputError("it lacks vertices, cells or values.")
    indices = np.array([int(child.attrib["index"]) for child in parent])
    order = np.argsort(indices)
    if int(parent.attrib["size"]) != len(order) or (indices[order] != np.arange(len(order))).any():
        raise InputError(f"its <{parent.tag}> does not hold each of the indices that it announces.")
    return np.array([[kind(child.attrib[key]) for key in keys] for child in parent])[order]


def _mark(
    arrays: MeshArrays, cells: Block, markers: ElementTree.Element, regions: np.ndarray
) -> None:
    """Tag cells or facets. `regions` keeps each cell's tag."""
    dim, width = int(markers.attrib["dim"]), cells.nodes.shape[1]
    if dim < cells.dim - 1 or not len(markers):
        return
    # Facet i lies opposite vertex i.
    facets = cells.nodes[:, [np.delete(np.arange(width), i) for i in range(width)]]
    if markers.tag == "mesh_value_collection":
        keys = "cell_index", "local_entity", "value"
        cell, local, values = np.array([[_whole(v.attrib[k]) for k in keys] for v in markers]).T
        if min(cell.min(), local.min()) < 0:
            raise InputError("a marker has a negative index.")
        marked = facets[cell, local] if dim < cells.dim else cells.nodes[cell]
    else:
        values, cell = _indexed(markers, ["value"], _whole)[:, 0], np.arange(len(regions))
        marked = _numbered(facets, values, regions) if dim < cells.dim else cells.nodes
    if len(values) != len(marked):
        raise InputError(f"it has {len(values)} values for {len(marked)} cells.")
    if dim == cells.dim:
        regions[cell] = values
    arrays.tag(Block(cells.shape if dim == cells.dim else _FACETS[cells.shape], marked), values)


def _numbered(facets: np.ndarray, values: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """The facets in the order of the DOLFIN that wrote `values`, which the file does not name.

    Early versions number facets as the cells meet them, and later ones by their sorted vertices.
    The wrong order scatters the tags, so the right one is that with a single tag inside regions.
    """
    rows = facets.reshape(-1, facets.shape[2])
    numbers = row_numbers(rows[:, ::-1])  # counts by the first vertex, then the second
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(values) != len(first):
        raise InputError(f"it has {len(values)} values, but the mesh has {len(first)} facets.")
    sides = np.repeat(regions, facets.shape[1])
    inner = (counts == 2) & (np.bincount(numbers, sides != sides[first][numbers]) == 0)
    by_vertices, by_cells = np.arange(len(first)), np.argsort(first)
    fitting = [o for o in (by_vertices, by_cells) if len(np.unique(values[inner[o]])) <= 1]
    if not fitting or (len(fitting) == 2 and (values[by_cells] != values).any()):
        raise InputError(
            "it lists facets by number, DOLFIN's versions number them in two ways, and the tags "
            f"do not show which one holds. {_INSTEAD}"
        )
    return rows[first[fitting[0]]]
