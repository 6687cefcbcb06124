"""Read the nodes, elements and sets of an Abaqus input file.

meshio's reader passes over keywords and parameters that change the mesh, and loses parts of sets.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.io.meshes.arrays import SUPPORTED, Block, MeshArrays
from sisqo_pde.io.meshes.decks import from_cylindrical, node_rows, real, with_includes
from sisqo_pde.io.meshes.sets import name_sets

_INCLUDE = r"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)"
_SURFACE = "(CPS|CPE|CAX|DC2D|DCAX|AC2D|M3D|R3D|S|DS)"
# The shape and the number of nodes of each family of elements. Letters at the end do not matter.
_TYPES = {
    "T[23]D2|B[23][13]": ("interval", 2),
    "T[23]D3|B[23]2": ("interval", 3),
    f"{_SURFACE}3|STRI3": ("triangle", 3),
    f"{_SURFACE}6|STRI65": ("triangle", 6),
    f"{_SURFACE}4|S4R5": ("quadrilateral", 4),
    "M3D9|S9R5": ("quadrilateral", 9),
    "(C|DC|AC)3D4": ("tetrahedron", 4),
    "(C|DC|AC)3D10": ("tetrahedron", 10),
    "(C|DC|AC)3D8": ("hexahedron", 8),
}
_MAKE_OR_MOVE_NODES = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)


@dataclass
class _Section:
    """A keyword and its parameters' names, in capitals without spaces, and its lines of data."""

    keyword: str
    given: dict[str, str]
    rows: list[list[str]]

    @property
    def fields(self) -> list[str]:
        return [field for row in self.rows for field in row if field]


class _Sets:
    """Sets of numbers. Their names ignore letter case, and keep their first spelling."""

    def __init__(self) -> None:
        self._sets: dict[str, tuple[str, set[int]]] = {}

    def add(self, name: str | None, members: list[int]) -> None:
        if name:
            self._sets.setdefault(name.upper(), (name, set()))[1].update(members)

    def members(self, field: str) -> set[int]:
        """The number, or the members of the named set. Either may follow an instance's name."""
        for name in field.upper(), field.upper().partition(".")[2]:
            if name.isdecimal():
                return {int(name)}
            if name in self._sets:
                return self._sets[name][1]
        raise InputError(f"it uses the set {field!r} before it defines it.")

    def listed(self, section: _Section, existing: list[int]) -> list[int]:
        if "GENERATE" not in section.given:
            return [number for field in section.fields for number in self.members(field)]
        numbers, found = np.array(existing, dtype=np.int64), []
        for row in section.rows:
            first, last, step = [*(int(field) for field in row if field), 1][:3]
            inside = numbers[(first <= numbers) & (numbers <= last)]
            found += inside[(inside - first) % (step or 1) == 0].tolist()
        return found

    def __iter__(self) -> Iterator[tuple[str, set[int]]]:
        return iter(self._sets.values())


def parse_abaqus(path: Path, content: bytes) -> MeshArrays:
    """The mesh in `content`, which came from `path`, with nodes in VTK's order."""
    sections = list(_of_the_mesh(list(_sections(path, content))))
    points: dict[int, list[float]] = {}
    elements: dict[int, list[int]] = {}
    tables: list[tuple[str, list[int]]] = []  # a shape, and the numbers of its elements
    node_sets, element_sets, warnings = _Sets(), _Sets(), []
    for section in sections:
        if section.keyword == "NODE":
            points |= (new := _nodes(section))
            node_sets.add(section.given.get("NSET"), list(new))
        elif section.keyword == "ELEMENT":
            shape, table = _elements(section)
            if twice := elements.keys() & table.keys():
                raise InputError(f"it defines the element {min(twice)} twice.")
            elements |= table
            tables += [(shape, list(table))] if table else []
            element_sets.add(section.given.get("ELSET"), list(table))
    for section in sections:
        if section.keyword == "ELSET":
            element_sets.add(section.given["ELSET"], element_sets.listed(section, list(elements)))
        elif section.keyword == "NSET" and "ELSET" in section.given:
            members = element_sets.members(section.given["ELSET"])
            node_sets.add(section.given["NSET"], [n for e in members for n in elements[e]])
        elif section.keyword == "NSET":
            node_sets.add(section.given["NSET"], node_sets.listed(section, list(points)))
        elif section.keyword == "SURFACE":
            name = section.given.get("NAME")
            warnings.append(f"the *SURFACE {name} is left out. Use a node set.")

    row_of = {number: row for row, number in enumerate(points)}
    blocks = [Block(s, node_rows(map(elements.__getitem__, own), row_of)) for s, own in tables]
    arrays = MeshArrays(np.reshape([*points.values()], (-1, 3)), blocks, warnings=warnings)
    of_elements = {
        name: [
            Block(block.shape, block.nodes[np.isin(own, list(members))])
            for block, (_, own) in zip(blocks, tables, strict=True)
        ]
        for name, members in element_sets
    }
    name_sets(arrays, of_elements, {name: node_rows([own], row_of)[0] for name, own in node_sets})
    return arrays


def _sections(path: Path, content: bytes) -> Iterator[_Section]:
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", with_includes(path, content, _INCLUDE))
    for part in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        header, *lines = [line.strip() for line in part.split("\n") if line.strip()] or [""]
        # Some programs end a keyword line with a comma although data follow.
        while header.endswith(",") and lines and re.search(r"(?i)=|^GENERATE\b", lines[0]):
            header += lines.pop(0)
        pairs = (word.partition("=") for word in header.split(","))
        words = [("".join(key.upper().split()), value.strip(' \t"')) for key, _, value in pairs]
        keyword, given = words[0][0], dict(words[1:])
        if keyword in ("NODE", "ELEMENT") and "INPUT" in given:
            statement = f"*INCLUDE, INPUT={given['INPUT']}".encode()
            lines = with_includes(path, statement, _INCLUDE).split("\n")
        data = (line for line in lines if line.strip(", \t") and not line.startswith("**"))
        yield _Section(keyword, given, [[f.strip(' \t"') for f in d.split(",")] for d in data])


def _of_the_mesh(sections: list[_Section]) -> Iterator[_Section]:
    """Leave out parts that are not used, and the reference points of the assembly."""
    used = [s.given.get("PART", "").upper() for s in sections if s.keyword == "INSTANCE"]
    if len(used or [s for s in sections if s.keyword == "PART"]) > 1:
        raise InputError("it has several parts. Write it without parts and assemblies.")
    unused = in_assembly = False
    for section in sections:
        keyword = section.keyword
        if keyword in ("PART", "ENDPART"):
            unused = keyword == "PART" and used not in ([], [section.given.get("NAME", "").upper()])
        if unused:
            continue
        if keyword in _MAKE_OR_MOVE_NODES:
            raise InputError(f"its *{keyword} is not supported. List every node and element.")
        if keyword in ("INSTANCE", "SYSTEM") and any(map(real, section.fields)):
            raise InputError(
                f"its *{keyword} moves nodes. Write it in global coordinates, without parts and "
                "assemblies."
            )
        if keyword in ("ASSEMBLY", "INSTANCE", "ENDINSTANCE"):
            in_assembly = keyword != "INSTANCE" and bool(used)
        if in_assembly and "INSTANCE" not in section.given:  # it has numbers of its own
            if keyword == "ELEMENT" and _kind(section)[0] not in ("", "interval"):
                raise InputError("its assembly has cells outside the part. Write it without parts.")
            named = [field for field in section.fields if not field.isdecimal()]
            if keyword in ("NSET", "ELSET") and (qualified := [f for f in named if "." in f]):
                yield _Section(keyword, section.given, [qualified])
            if keyword != "SURFACE":
                continue
        yield section


def _nodes(section: _Section) -> dict[int, list[float]]:
    points = {int(row[0]): [*map(real, row[1:4]), 0.0, 0.0, 0.0][:3] for row in section.rows}
    system = section.given.get("SYSTEM", "R").upper()
    if system not in ("R", "C"):
        raise InputError(f"its *NODE, SYSTEM={system} is not supported. Use R or C.")
    return points if system == "R" else {n: from_cylindrical(*x) for n, x in points.items()}


def _kind(section: _Section) -> tuple[str, int]:
    name = section.given.get("TYPE", "").upper()
    return next((v for names, v in _TYPES.items() if re.fullmatch(rf"({names})\D*", name)), ("", 0))


def _elements(section: _Section) -> tuple[str, dict[int, list[int]]]:
    """The shape, and each element's nodes by its number."""
    (shape, size), name = _kind(section), section.given.get("TYPE")
    if not shape:
        raise InputError(f"it has elements of type {name!r}. Use {SUPPORTED}.")
    if len(fields := section.fields) % (1 + size):
        raise InputError(f"an element of type {name} does not have {size} nodes.")
    table = np.array(list(map(int, fields)), dtype=np.int64).reshape(-1, 1 + size)
    # Abaqus puts a line's middle node between its ends.
    nodes = table[:, [1, 3, 2]] if (shape, size) == ("interval", 3) else table[:, 1:]
    return shape, dict(zip(table[:, 0].tolist(), nodes.tolist(), strict=True))
