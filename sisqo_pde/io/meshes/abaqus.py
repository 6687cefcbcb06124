"""Rewrite an Abaqus input file into the plain kind that meshio reads correctly.

meshio keeps only the last *NODE section, puts an ELSET on the wrong block if another block has
none or the same, drops members of sets of sets, and knows few element names.
"""

import re
from pathlib import Path

from sisqo_pde.errors import InputError
from sisqo_pde.io.text import read_bytes

PART = "@"  # joins a set's name and the number of the section that adds to it
_TYPES = {
    r"(CPS|CPE|CAX|DC2D|DCAX|AC2D|M3D)3\D*": "CPS3",
    r"(CPS|CPE|CAX|DC2D|DCAX|AC2D|M3D)4\D*": "CPS4",
    r"(CPS|CPE|CAX|DC2D|DCAX|AC2D|M3D)6\D*": "CPE6",
    r"M3D9\D*": "S9R5",
    r"(C|DC|AC)3D4\D*": "C3D4",
    r"(C|DC|AC)3D8\D*": "C3D8",
    r"(C|DC|AC)3D10\D*": "C3D10",
}


def plain_abaqus(path: Path, content: bytes) -> tuple[bytes, dict[str, list[str]], list[str]]:
    """The rewritten file, the members of each set of sets, and warnings."""
    text = re.sub(r"(?m)^\s*\*\*.*", "", _with_includes(path, content))
    nodes, sections, unions, warnings = ["*NODE\n"], [], dict[str, list[str]](), []
    instances, assembled = 0, False
    for number, section in enumerate(re.split(r"(?m)^[ \t]*\*", text)[1:]):
        header, _, body = section.partition("\n")
        keyword, *words = (word.strip() for word in header.split(","))
        keyword, body = keyword.upper(), body.strip() + "\n"
        pairs = (word.partition("=") for word in words)
        given = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        instances += keyword == "INSTANCE"
        if instances > 1 or (keyword in ("INSTANCE", "SYSTEM") and re.search("[1-9]", body)):
            raise InputError("it places or repeats parts. Write it without parts and assemblies.")
        assembled |= keyword == "END INSTANCE"
        if assembled and "INSTANCE" not in given and keyword != "SURFACE":
            continue  # reference points and their sets, which are numbered apart
        if keyword == "NODE":
            nodes.append(body)
        elif keyword == "ELEMENT":
            kind = given.get("TYPE", "").upper()
            kind = next((new for old, new in _TYPES.items() if re.fullmatch(old, kind)), kind)
            name = f"{given.get('ELSET', '')}{PART}{number}"
            sections.append((0, f"*ELEMENT, TYPE={kind}, ELSET={name}\n{body}"))
        elif keyword in ("ELSET", "NSET") and re.match(r"\s*[^\d\s]", body):
            members = re.findall(r'[^,\s"][^,\n"]*', body)
            unions.setdefault(given[keyword], []).extend(member.strip() for member in members)
        elif keyword in ("ELSET", "NSET") and body.strip():
            generate = ", GENERATE" * ("GENERATE" in given)
            header = f"*{keyword}, {keyword}={given[keyword]}{PART}{number}{generate}"
            sections.append((1, f"{header}\n{body.replace(' ', '')}"))
        elif keyword == "SURFACE":
            warnings.append(f"the *SURFACE {given.get('NAME')} is left out. Use a node set.")
    ordered = (section for _, section in sorted(sections, key=lambda pair: pair[0]))
    return "".join([*nodes, *ordered]).encode(), unions, warnings


def _with_includes(path: Path, content: bytes, depth: int = 0) -> str:
    def included(found: re.Match[str]) -> str:
        if depth > 4:
            raise InputError("its *INCLUDE files include each other.")
        other = path.parent / found[1].strip(' "')
        return _with_includes(other, read_bytes(other), depth + 1)

    text = re.sub(r"\r\n?", "\n", content.decode(errors="replace"))
    return re.sub(r"(?im)^\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)
