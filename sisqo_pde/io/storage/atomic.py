"""Write files so that a kill or a full disk leaves the earlier version whole."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sisqo_pde.errors import InputError


class DamagedFile(InputError):
    """A stored file is missing, cut short or changed."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Put a failure to write `path` into words."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_text(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            with partial.open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def strict_json(content: Any, indent: int | None = 2) -> str:
    """JSON that any parser reads: a number that is not finite becomes null."""

    def finite(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, dict):
            return {key: finite(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [finite(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(content), indent=indent, allow_nan=False) + "\n"


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a JSON file whose "format" and "version" must be the given ones."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise DamagedFile(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise DamagedFile(f"{path} is damaged or cut short: {error}.") from error
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file.")
    if content.get("version") != version:
        raise InputError(
            f"{path} has format version {content.get('version')}, and this sisqo-pde reads "
            f"version {version}. Use the release that wrote it."
        )
    return content
