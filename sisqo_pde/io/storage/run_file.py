"""run.json: all that is needed to run a solve again."""

import math
import platform
from collections.abc import Mapping
from contextlib import AbstractContextManager, chdir
from dataclasses import asdict, dataclass, field, fields
from importlib import import_module
from pathlib import Path
from typing import Any, get_origin

from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.atomic import read_versioned, strict_json, write_text
from sisqo_pde.options import Options
from sisqo_pde.sampling.draws import VERSION as DRAWS

RUN_FILE = "run.json"
KIND, VERSION = "sisqo-pde run", 1
CHECKPOINT_SECONDS = 300.0
_PACKAGES = ("sisqo_pde", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    problem: str
    directory: str = "."  # where the relative paths of the problem and its parameters start
    parameters: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    petsc_options: list[str] = field(default_factory=list)
    start: str = ""
    posterior: bool = False
    levels: int = 1
    field_draws: int = DRAWS
    checkpoint_every: float = CHECKPOINT_SECONDS

    def in_its_directory(self) -> AbstractContextManager[None]:
        """If the run has moved to another machine, the working directory stands in."""
        return chdir(self.directory if Path(self.directory).is_dir() else ".")


def revised(stored: Mapping[str, Any], changes: Mapping[str, Any]) -> Options:
    """The options of an earlier run, with some of them changed."""
    if stored and ("preset" in changes or "tol" in changes):
        # These two choose the defaults of others, so values that were defaults must give way.
        defaults = vars(Options.create(preset=stored.get("preset", "tuned"))) | {"preset": None}
        stored = {name: value for name, value in stored.items() if value != defaults.get(name)}
    return Options.create(**{**stored, **changes})


def write_run_file(path: Path, recipe: Recipe, ranks: int) -> None:
    from mpi4py import MPI

    parameters: dict[str, Any] = {}
    for name, value in recipe.parameters.items():
        if isinstance(value, Path) or (isinstance(value, float) and math.isinf(value)):
            parameters[name] = str(value)
        elif value is None or isinstance(value, int | float | str):
            parameters[name] = value
        # Any other value is a default, since -p cannot set it.
    versions = {name: import_module(name).__version__ for name in _PACKAGES}
    vendor, release = MPI.get_vendor()
    versions |= {"python": platform.python_version(), vendor: ".".join(map(str, release))}
    content = {"format": KIND, "version": VERSION} | asdict(recipe) | {"parameters": parameters}
    write_text(path, strict_json(content | {"ranks": ranks, "versions": versions}))


def read_run_file(path: Path) -> Recipe:
    content = read_versioned(path, KIND, VERSION)
    entries: dict[str, Any] = {"field_draws": 1}  # release 0.2.0 wrote none
    for entry in fields(Recipe):
        if entry.name not in content and entry.name != "problem":
            continue
        kind: Any = get_origin(entry.type) or entry.type
        value = entries[entry.name] = content.get(entry.name)
        if not isinstance(value, int | float if kind is float else kind):
            raise InputError(f"{path}: {entry.name!r} must be a {kind.__name__}, not {value!r}.")
    return Recipe(**entries)
