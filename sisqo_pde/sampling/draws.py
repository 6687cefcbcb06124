"""Which version of RandomField's draws is in force, so that a stored run keeps its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

VERSION = 2  # of the draws. Release 0.2.0 made 1
_version = ContextVar("version", default=VERSION)
current_version = _version.get


@contextmanager
def drawing_as(version: int) -> Iterator[None]:
    """While entered, samples have the values that they had in a stored run."""
    token = _version.set(version)
    try:
        yield
    finally:
        _version.reset(token)
