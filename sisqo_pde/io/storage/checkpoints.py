"""The checkpoints of a run: numbered archives in its folder, of which the last two are kept."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.driver.ending import AnyRun
from sisqo_pde.driver.progress import Snapshot
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.archive import MANIFEST, Archive, KeyCache, remove_archive, write_archive
from sisqo_pde.io.storage.atomic import DamagedFile
from sisqo_pde.io.storage.identity import differences, identify
from sisqo_pde.io.storage.migrations import with_draws
from sisqo_pde.plan import TUNED, Tuning
from sisqo_pde.process.json_text import JsonObject
from sisqo_pde.process.parallel import on_root
from sisqo_pde.process.runtime import warn
from sisqo_pde.sampling.draws import current_version
from sisqo_pde.sampling.sources import first_draws
from sisqo_pde.statement.terminals import Field

KIND = "sisqo-pde checkpoint"
# These decide when a run ends, so a resumed run may change them.
CHANGEABLE: tuple[str, ...] = (
    "tol",
    "max_iterations",
    "max_samples",
    "max_seconds",
    "max_krylov_iterations",
)
CHANGEABLE += ("sample_memory", "memory")  # and these only how fast it goes
_ROUNDING = 1e-12  # of a random draw, between the mathematical libraries of two machines


def complete_checkpoints(folder: Path, comm: MPI.Comm) -> list[Path]:
    """Newest first. One that was being written when the run was killed has no manifest."""
    return on_root(comm, lambda: [p for p in _numbered(folder) if (p / MANIFEST).exists()])


def stored_options(folder: Path, comm: MPI.Comm) -> JsonObject:
    for path in complete_checkpoints(folder, comm):
        try:
            return dict(Archive(path, KIND, comm).content["options"])
        except DamagedFile:
            continue  # `Checkpoints.restore` reports it
    return {}


def stored_tuning(folder: Path, comm: MPI.Comm) -> Tuning:
    """A run in time goes on with the variables that it had: with its states, or without."""
    for path in complete_checkpoints(folder, comm):
        with suppress(DamagedFile):
            with_states = "x.state.0" in Archive(path, KIND, comm).fields
            return Tuning(controls_alone=None if with_states else 0)
    return TUNED


def stored_draws(folder: Path, comm: MPI.Comm) -> int:
    """The version of RandomField's draws that the run had."""
    for path in complete_checkpoints(folder, comm):
        with suppress(DamagedFile):
            return int(with_draws(Archive(path, KIND, comm).content)["field_draws"])
    return current_version()


class Checkpoints:
    """Saves and restores `run`. Create it before the run iterates. Every method is collective.

    `on_saved` is called when a checkpoint is whole, and before older ones are removed.
    """

    def __init__(
        self, folder: Path, run: AnyRun, every: float, on_saved: Callable[[], None] = lambda: None
    ) -> None:
        self._on_saved = on_saved
        self.folder, self._run, self._every = folder, run, every
        self._fields = run.model.fields
        self._comm, self._keys = run.model.comm, KeyCache()
        self._identity = identify(run, self._keys)
        self._last: Path | None = None
        self._saved: Snapshot | None = None
        self._clock = time.monotonic()

    def is_due(self) -> bool:
        return bool(self._comm.bcast(time.monotonic() - self._clock >= self._every))

    def save(self) -> None:
        """A failure is reported, and the run goes on: its result may yet be written."""
        snapshot = self._run.snapshot()
        if snapshot is self._saved:
            return
        path = self.folder / on_root(self._comm, self._next_name)
        content = {
            "options": asdict(self._run.options),
            "identity": self._identity,
            "numpy": {"version": np.__version__, "draws": first_draws()},
            "field_draws": current_version(),
            "scalars": snapshot.scalars,
            "variables": list(snapshot.variables),
            "constraints": list(snapshot.constraints),
        }
        fields: dict[str, Field] = {}
        for group in ("variables", "constraints"):
            for name, vector in getattr(snapshot, group).items():
                fields |= {f"{name}.{k}": f for k, f in self._fields.unpack(group, vector).items()}
        try:
            write_archive(path, KIND, content, fields, self._comm, self._keys)
            self._on_saved()
        except InputError as error:
            on_root(self._comm, lambda: remove_archive(path))
            kept = f"{self._last} is unharmed." if self._last else "There is no earlier one."
            warn(self._comm, f"No checkpoint was saved. {error} {kept}")
        else:
            on_root(self._comm, lambda: remove_checkpoints(self.folder, path, self._last))
            self._last, self._saved = path, snapshot
        self._clock = time.monotonic()

    def restore(self) -> Path | None:
        """Continue from the newest checkpoint that is whole. None if none was ever completed."""
        damage = []
        for path in complete_checkpoints(self.folder, self._comm):
            try:
                snapshot = self._read(Archive(path, KIND, self._comm))
            except DamagedFile as error:
                damage.append(str(error))
                continue
            if damage:
                warn(self._comm, f"{' '.join(damage)} Going back to {path}.")
            try:
                self._run.restore(snapshot)
            except (KeyError, TypeError) as error:
                raise InputError(f"{path} comes from another release: {error!r}.") from error
            self._last = path
            return path
        if damage:
            raise InputError(f"No checkpoint can be read. {' '.join(damage)}")
        return None

    def _read(self, archive: Archive) -> Snapshot:
        content, start = archive.content, self._run.snapshot()
        self._require_same_options(archive.folder, content["options"])
        groups = {}
        for group in ("variables", "constraints"):
            like = next(iter(getattr(start, group).values()), None)
            groups[group] = {
                name: self._pack(archive, group, name, like) for name in content[group]
            }
        stream = self._changed_stream(content.get("numpy"))
        if parts := differences(self._identity, content["identity"]):
            raise InputError(
                f"{archive.folder} belongs to another problem: it differs from this one in its "
                f"{' and '.join(parts)}. {stream or 'Undo the change'}, or start a new run."
            )
        if stream:
            raise InputError(f"{archive.folder}: {stream}, or start a new run.")
        return Snapshot(content["scalars"], **groups)

    def _changed_stream(self, stored: JsonObject | None) -> str:
        """What to say if the run has samples, and NumPy draws other numbers than it did."""
        estimator = self._run.estimator
        if stored is None or (estimator.whole is not None and estimator.terms <= 1):
            return ""
        if np.allclose(stored["draws"], first_draws(), rtol=_ROUNDING, atol=0):
            return ""
        return (
            "NumPy's random stream has changed since the checkpoint. "
            f"Resume with NumPy {stored['version']}"
        )

    def _require_same_options(self, path: Path, stored: JsonObject) -> None:
        changed = [
            f"{name}={stored[name]}, not {value}"
            for name, value in asdict(self._run.options).items()
            if name not in CHANGEABLE and stored.get(name, value) != value
        ]
        if changed:
            raise InputError(
                f"{path} was written with {'; '.join(changed)}. A resumed run can change only "
                f"{', '.join(CHANGEABLE)}."
            )

    def _pack(self, archive: Archive, group: str, name: str, like: PETSc.Vec) -> PETSc.Vec:
        fields = self._fields.unpack(group, like)
        for label, field in fields.items():
            archive.read_into(f"{name}.{label}", field, self._keys)
        return self._fields.pack(group, fields)

    def _next_name(self) -> str:
        return f"checkpoint-{1 + max(map(_number, _numbered(self.folder)), default=0):06d}"


def remove_checkpoints(folder: Path, *kept: Path | None) -> None:
    """On one rank."""
    for path in _numbered(folder):
        if path not in kept:
            remove_archive(path)


def _numbered(folder: Path) -> list[Path]:
    found = (p for p in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d{6,}", p.name))
    return sorted(found, key=_number, reverse=True)


def _number(path: Path) -> int:
    return int(path.name.removeprefix("checkpoint-"))
