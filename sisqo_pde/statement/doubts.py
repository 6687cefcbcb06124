"""Warnings about input that can be solved as it is, but is probably a slip."""

import warnings
from pathlib import Path

from sisqo_pde.process.runtime import is_root

# The generated methods of a dataclass are in the file "<string>". A prefix must be shorter.
_NOT_THE_USERS = str(Path(__file__).parents[1]), "<string"


def doubt(message: str) -> None:
    """Warn on one rank, at the line of the user's program."""
    if is_root():
        warnings.warn(message, skip_file_prefixes=_NOT_THE_USERS)
