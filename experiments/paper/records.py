"""Finished runs on disk, one file each, so that an interrupted experiment can resume."""

import hashlib
import json
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

FORMAT = 1
ROOT = Path(__file__).parents[2]
# The code that computes; editing a report or a command does not outdate the runs.
_SOURCES = (
    "sisqo_pde/**/*.py",
    "problems/distributed.py",
    "problems/boundary.py",
    "experiments/paper/formulas.py",
    "experiments/paper/models.py",
    "experiments/paper/runs.py",
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """`compute(**settings)` gives one row for each solve that it makes."""

    label: str
    compute: Callable[..., list[Row]]
    settings: dict[str, Any]


def versions() -> dict[str, str]:
    """Everything beside its settings that decides the outcome of a run."""
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc

    found = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }
    for package in ("sisqo-pde", "numpy", "scipy", "casadi"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    sources = sorted(path for pattern in _SOURCES for path in ROOT.glob(pattern))
    return found | {"source": _digest(b"".join(path.read_bytes() for path in sources))}


class Records:
    """A record is named by its settings and versions, so others are kept and never mixed in."""

    def __init__(self, folder: Path, versions: dict[str, str]) -> None:
        self.folder, self.versions = folder, versions
        folder.mkdir(parents=True, exist_ok=True)

    def load(self, task: Task) -> list[Row] | None:
        """The task's rows, or None if it has to run."""
        try:
            return json.loads(self._path(task).read_text())["rows"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self, task: Task, rows: list[Row]) -> None:
        path = self._path(task)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(self._identity(task) | {"rows": rows}, indent=1))
        partial.replace(path)

    def _identity(self, task: Task) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "task": task.compute.__name__,
            "settings": task.settings,
            "versions": self.versions,
        }

    def _path(self, task: Task) -> Path:
        key = _digest(json.dumps(self._identity(task), sort_keys=True).encode())
        return self.folder / f"{task.compute.__name__}-{key}.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
