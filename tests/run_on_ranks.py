"""pytest under mpirun: rank 0 reports, the others only a failure, which ends all ranks."""

import os
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest


def main(arguments):
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        if comm.rank > 0:
            os.dup2(log.fileno(), sys.stdout.fileno())
        # After a failure the ranks are out of step, so the first one ends the run.
        status = pytest.main([*arguments, "-x", "-n", "0", "-o", f"cache_dir={folder}"])
        if status in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
            return
        sys.stdout.flush()
        if comm.rank > 0:
            log.seek(0)
            print(f"\nRank {comm.rank}:\n{log.read()}", file=sys.stderr, flush=True)
    time.sleep(2)  # lets the other ranks finish their reports
    comm.Abort(1)


if __name__ == "__main__":
    main(sys.argv[1:])
