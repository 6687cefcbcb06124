"""Open a user's file and decode it, whichever program saved it."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

from sisqo_pde.errors import InputError
from sisqo_pde.process.memory import node_memory

_MEMORY_PER_BYTE = 4  # at the least, to hold a file and what is parsed from it
_MOST_PACKED = 200  # meshes and tables shrink 30 times at best

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    """The content of a file that exists and is not empty, unpacked if it is gzipped."""
    try:
        _check_size(path, path.stat().st_size)
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path.absolute()}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith(b"\x1f\x8b"):
        content = _unpacked(path, content)
    if not content.strip():
        raise InputError(f"{path} is empty.")
    return content


def _check_size(path: Path, size: int) -> None:
    if _MEMORY_PER_BYTE * size > (memory := node_memory()):
        raise InputError(
            f"{path} holds {size / 2**20:.0f} MiB or more, too much to read with "
            f"{memory / 2**20:.0f} MiB of memory."
        )


def _unpacked(path: Path, packed: bytes) -> bytes:
    pieces, size = [], 0
    try:
        with gzip.open(io.BytesIO(packed)) as stream:
            while piece := stream.read(2**22):
                pieces.append(piece)
                _check_size(path, size := size + len(piece))
                if size > max(2**24, _MOST_PACKED * len(packed)):
                    raise InputError(
                        f"{path} unpacks to over {_MOST_PACKED} times its size, as no mesh or "
                        "table does. If it is sound, unpack it first."
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a gzip file that is cut off or damaged ({error}).") from None
    return b"".join(pieces)


def as_utf8(content: bytes) -> bytes:
    """Text in another Unicode encoding as UTF-8. Anything else stays as it is."""
    if encoding := marked_encoding(content):
        text = content.decode(encoding, errors="replace").lstrip("\ufeff")
        if "".join(text[:200].split()).isprintable():  # not a binary format
            # An XML declaration would now name the wrong encoding.
            return re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    return content


def parse_xml(content: bytes, path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(as_utf8(content).lstrip())
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"the XML of {path.name} is cut off or damaged ({error}).") from None


def marked_encoding(content: bytes) -> str | None:
    """The Unicode encoding that the first bytes reveal, if they do."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte of Latin text.
    even, odd = content[0:16:2], content[1:16:2]
    if all(even) and not all(odd):
        return "utf-16-le"
    if all(odd) and not all(even):
        return "utf-16-be"
    return None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """The text of a file. A legacy code page is never guessed: it has to be named."""
    encoding = marked_encoding(content) or encoding or "utf-8"
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r} for {path}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {content[error.start]:#04x} is not {encoding} text. "
            "Save the file as UTF-8, or name its code page, such as encoding='cp1252'."
        ) from None
