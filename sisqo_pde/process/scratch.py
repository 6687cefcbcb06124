"""Rows of numbers in a temporary file, for what does not fit in memory."""

import os
import tempfile
import weakref

import numpy as np

from sisqo_pde.errors import InputError


class ScratchRows:
    """Indexed like a matrix, by rows. The file has no name, so it goes even if the run is killed.

    Its space is reserved at once, so that a disk that fills up later costs no result.
    """

    def __init__(self, count: int, width: int) -> None:
        self._count, self._width = count, width
        size = 8 * count * width
        try:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - it lives with self
            weakref.finalize(self, self._file.close)
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._file.fileno(), 0, size)
            self._file.truncate(size)
        except OSError as error:
            raise InputError(
                f"{size / 1e6:,.1f} MB of time steps exceed the memory budget, and do not fit in "
                f"the folder {tempfile.gettempdir()} either: {error.strerror}. Name another "
                "folder in TMPDIR, or raise the option memory."
            ) from None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> np.ndarray:
        self._file.seek(8 * self._width * range(self._count)[row])
        return np.fromfile(self._file, np.float64, self._width)

    def __setitem__(self, row: int, values: np.ndarray) -> None:
        self._file.seek(8 * self._width * range(self._count)[row])
        np.asarray(values, np.float64).tofile(self._file)


type Rows = np.ndarray | ScratchRows
