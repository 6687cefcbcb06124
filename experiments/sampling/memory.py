"""Peak memory of a solve whose terms lie on disk."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import sisqo_pde as sp
from problems import snapshots


def _write(path: Path, cells: int, terms: int) -> None:
    fields = snapshots.Snapshots(cells, terms)
    header = {"descr": "<f8", "fortran_order": False, "shape": (terms, (cells + 1) ** 2)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for index in range(terms):
            file.write(fields[index].tobytes())


def report(cells: int, terms: int) -> str:
    lines = ["| terms | file (MB) | peak memory (MB) |", "|---|---|---|"]
    for count in (terms // 10, terms):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fields.npy")
            _write(path, cells, count)
            command = [sys.executable, "-m", __name__, str(cells), str(path)]
            peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            lines.append(f"| {count:,} | {path.stat().st_size / 1e6:.0f} | {peak / 1e6:.0f} |")
    return "\n".join(lines)


if __name__ == "__main__":
    result = sp.solve(snapshots.problem(int(sys.argv[1]), data=sys.argv[2]))
    if not result.converged:
        sys.exit(result.message)
    # Unlike getrusage, this does not start from the peak of the parent process.
    print(1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]))
