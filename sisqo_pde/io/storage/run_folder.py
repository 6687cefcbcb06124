"""The folder of a run: writable, used by one run at a time, and never overwritten unasked."""

import errno
import fcntl
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.archive import remove_archive
from sisqo_pde.io.storage.atomic import writing
from sisqo_pde.process.parallel import on_root, together

_OUTPUT = re.compile(
    r"run\.json|history\.csv|result(\.json|\.png)?|posterior(\.png)?|checkpoint-\d{6,}"
    r"|(state(_multiplier|_deviation)?|control(_deviation)?|adjoint|bound_multiplier)(_\d+)*"
    r"(_p\d+_\d+|\d{6})?\.(xdmf|h5|pvd|p?vtu)|control(_\d+)?_curves\.csv"
)


@contextmanager
def claimed(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Create and lock `folder`, and make sure that every rank can write to it."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(_locked(folder)))
        with together(comm), writing(folder):
            if not folder.is_dir():
                raise InputError(f"Rank {comm.rank} cannot see {folder}: use a shared file system.")
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.write(bytes(4096))
        yield


def require_room(path: Path, size: int) -> None:
    """Raise if `size` bytes do not fit beside `path`. Trying it out also respects a quota."""
    with writing(path), tempfile.TemporaryFile(dir=path.parent) as trial:
        try:
            os.posix_fallocate(trial.fileno(), 0, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
        except AttributeError:
            pass  # macOS has no such call


def earlier_output(folder: Path) -> list[Path]:
    """What a run would replace. Other files, such as a job's log, are left alone."""
    return sorted(path for path in folder.iterdir() if _OUTPUT.fullmatch(path.name))


def remove_output(folder: Path) -> None:
    """On one rank. Checkpoints go first and run.json late, so a kill leaves no stray checkpoint."""
    for path in earlier_output(folder):
        if path.is_dir():
            remove_archive(path)
        else:
            with writing(path):
                path.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with writing(folder):
        is_new = not folder.exists()
        if not is_new and not folder.is_dir():
            raise InputError(f"Cannot write into {folder}: it is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing to {folder} right now.") from None
        except OSError:
            pass  # some cluster file systems have no locks
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / ".lock").unlink()
                if is_new:
                    folder.rmdir()  # succeeds only if the run wrote nothing
