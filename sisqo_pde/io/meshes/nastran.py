"""Read the grid points and elements of Nastran bulk data, in free, small or large fields.

meshio's reader passes over included files, coordinate systems and elements that it does not know.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.io.meshes.arrays import SHAPES, SUPPORTED, Block, MeshArrays
from sisqo_pde.io.meshes.decks import from_cylindrical, node_rows, real, with_includes

_INCLUDE = r"""(?im)^[ \t]*INCLUDE[ \t]*('[^']*'|"[^"]*"|[ \t]\S+).*"""
# The shape of each card, and its fields for nodes. Angles and offsets come after those.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CTRIAX6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD", "CQUAD9"), ("quadrilateral", 9)),
    "CQUAD8": ("quadrilateral", 8),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 20),
}
_INCOMPLETE = (8, 20)  # DOLFINx has no cells with these numbers of nodes
_OTHER_CELLS = r"C(TRI|TRAX|TQUAD|TTRI|QUAD|QAXI|TAXI|PLST|TET|HEX|PENT|PYRA|IHEX)\w*"
_TAGS = "nastran:ref"  # meshio's name for the property numbers

type Card = list[str]  # its name, and its fields without the continuation marks


def parse_nastran(path: Path, content: bytes, attributes: Sequence[str] | None) -> MeshArrays:
    """The mesh in `content`, which came from `path`, with nodes in VTK's order."""
    cards = _cards(with_includes(path, content, _INCLUDE))
    systems = {int(card[1]): card for card in cards if re.fullmatch("CORD2[RCS]", card[0])}
    default = next((card[2] for card in cards if card[0] == "GRDSET"), "")
    grids = [card for card in cards if card[0] == "GRID"]
    points = np.reshape([[real(field) for field in card[3:6]] for card in grids], (-1, 3))
    frames = np.array([int(card[2] or default or 0) for card in grids])
    for frame in np.unique(frames).tolist():
        points[frames == frame] = _in_basic_system(points[frames == frame], frame, systems)

    row_of = {int(card[1]): row for row, card in enumerate(grids)}
    arrays, tagged = MeshArrays(points), []
    for (shape, _), run in groupby(_elements(cards), lambda e: (e[0], len(e[2]))):
        _, properties, nodes = zip(*run, strict=True)
        arrays.blocks.append(block := Block(shape, node_rows(nodes, row_of)))
        numbers = np.array([int(field) for field in properties if field], dtype=np.int64)
        tagged.append((Block(shape, block.nodes[list(map(bool, properties))]), numbers))
    arrays.tag_by({_TAGS: tagged}, [_TAGS] if attributes is None else attributes)
    return arrays


def _cards(text: str) -> list[Card]:
    text = re.sub(r"(?m)(\$|^#|^//).*", "", text.upper())
    bulk = re.split(r"(?m)^[ \t]*BEGIN[ \t]+BULK[ \t]*$", text, maxsplit=1)[-1]  # Gmsh has none
    cards: list[Card] = []
    for line in filter(str.strip, bulk.split("\n")):
        if line.lstrip().startswith("ENDDATA"):
            return cards
        if line.lstrip().startswith("BEGIN"):
            raise InputError(f"its {line.strip()!r} starts another part. Write it as one part.")
        name, *fields = _fields(line)
        if name.startswith("=") or (name == "GRID" and re.search(r"[=*]", "".join(fields))):
            raise InputError("it repeats cards with = or *. List every grid point and element.")
        if name[:1] not in ("", "+", "*"):
            cards.append([name.rstrip("* "), *fields])
        elif cards:
            cards[-1] += fields
    raise InputError("it has no ENDDATA, so it may be cut off.")


def _fields(line: str) -> list[str]:
    """The first field, and the eight that follow it, or four in the large format."""
    if "," in line:
        name, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in name else 8
        if len(fields) == count + 1 and not fields[-1].isdecimal():
            fields.pop()  # the continuation mark
        elif re.match(r"[+*](?![\d.(])", fields[-1]):
            fields.pop()
        return [name, *fields, *[""] * (count - len(fields))]
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return [line[:8].strip(), *(line[k : k + width].strip() for k in range(8, 72, width))]


def _elements(cards: list[Card]) -> Iterator[tuple[str, str, list[int]]]:
    """The shape, the property and the nodes of each element."""
    for name, *fields in cards:
        if name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            nodes = [int(field) for field in fields[2 : 2 + most] if int(field or 0)]
            if len(nodes) not in (SHAPES[shape][1], most) or len(nodes) in _INCOMPLETE:
                raise InputError(f"its {name} {fields[0]} has {len(nodes)} nodes. Use {SUPPORTED}.")
            if name == "CTRIAX6" and len(nodes) == 6:  # it lists them around the edge
                nodes = nodes[::2] + nodes[1::2]
            yield shape, fields[1], nodes
        elif re.fullmatch(_OTHER_CELLS, name):
            raise InputError(f"it has elements of type {name!r}. Use {SUPPORTED}.")


def _in_basic_system(points: np.ndarray, frame: int, systems: dict[int, Card]) -> np.ndarray:
    """A CORD2 card gives the origin, a point on the z axis and one in the xz plane."""
    if frame == 0:
        return points
    others = dict(systems)
    if (card := others.pop(frame, None)) is None:
        raise InputError(f"no CORD2R, CORD2C or CORD2S defines its coordinate system {frame}.")
    given = np.reshape([real(field) for field in [*card, *[""] * 3][3:12]], (3, 3))
    origin, on_z, in_xz = _in_basic_system(given, int(card[2] or 0), others)
    z, y = on_z - origin, np.cross(on_z - origin, in_xz - origin)
    axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
    if card[0] == "CORD2S":  # the radius, the angle from the z axis, and that around it
        radius, polar = points[:, 0], np.radians(points[:, 1])
        points = np.c_[radius * np.sin(polar), points[:, 2], radius * np.cos(polar)]
    if card[0] != "CORD2R":
        points = np.array([from_cylindrical(*point) for point in points])
    return origin + points @ axes
