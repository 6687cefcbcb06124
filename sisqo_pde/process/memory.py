"""How much memory this node offers, and how much this process takes."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path


def node_memory() -> int:
    """Bytes of memory, or less if a container or a scheduler has set a control group limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controller, name = line.split(":", 2)
        file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents) if file else ():
            limit = _read(Path("/sys/fs/cgroup", controller, folder, str(file)))
            if limit.isdigit():
                limits.append(int(limit))
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def resident_memory() -> int:
    """Bytes that this process holds now, or at its peak where the system does not tell."""
    # A text file would take several times as long, and each kept sample asks.
    with suppress(OSError, IndexError), open("/proc/self/statm", "rb", buffering=0) as file:
        return int(file.read(100).split()[1]) * os.sysconf("SC_PAGE_SIZE")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
