"""From an exception to one message."""

import sys
import sysconfig
import traceback
from pathlib import Path

from sisqo_pde.errors import InputError
from sisqo_pde.io.problem_files import built_in_problems
from sisqo_pde.process.runtime import UnusableEnvironment

# The better an explanation, the lower its grade. Of several ranks, the best one is printed.
LOCATED, NAMED, UNEXPECTED = range(3)
_LIBRARIES = (Path(__file__).resolve().parents[1], Path(sysconfig.get_path("stdlib")))


def explain(error: BaseException, petsc_options: bool = False) -> tuple[int, str]:
    """A grade and a message. Only an error that is not the user's comes with a traceback."""
    if isinstance(error, SyntaxError):
        return LOCATED, f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    named = isinstance(error, InputError | UnusableEnvironment)
    message = str(error) if named else f"{type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return NAMED, f"Out of memory. Use a coarser mesh or more nodes. {error}".strip()
    built_in = set(built_in_problems().values())
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not named if path in built_in else _is_the_users(path):
            return LOCATED, f"{path}, line {frame.lineno}: {message}\n    {frame.line}"
    if named:
        return NAMED, message
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc_options and petsc and isinstance(error, petsc.Error):
        reason = "\n".join(line for line in str(error).splitlines() if "() at " not in line)
        return NAMED, f"PETSc failed with the given PETSc options: {reason}"
    return UNEXPECTED, "Unexpected error.\n" + "".join(traceback.format_exception(error)).rstrip()


def _is_the_users(path: Path) -> bool:
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return path.is_absolute() and not installed and not any(map(path.is_relative_to, _LIBRARIES))
