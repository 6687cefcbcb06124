"""The same memory for every timed run."""

import subprocess
import sys

_BYTES = 1 << 30


def warm_memory() -> None:
    """A virtual machine hands idle pages back to its host, and they are slow at their next use.

    So the time of a run would depend on what ran before it. Another process uses the pages, which
    leaves the peak memory of this one as it is.
    """
    subprocess.run([sys.executable, "-I", "-c", f"b'1' * {_BYTES}"], check=True)
