"""pytest under mpirun: rank 0 reports, the others only a failure, which ends all ranks."""

import os
import sys
import tempfile
import time

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


class AbortOnFailure:
    """After a failure the ranks are out of step, and even a fixture's teardown could hang."""

    def pytest_runtest_logreport(self, report):
        if report.failed:
            parts = [report.longreprtext, report.capstdout, report.capstderr]
            heading = f"\nFAILED on rank {COMM.rank} of {COMM.size}: {report.nodeid}"
            print(heading, *filter(None, parts), sep="\n", file=sys.stderr, flush=True)
            time.sleep(2)  # lets the other ranks report theirs
            COMM.Abort(1)

    pytest_collectreport = pytest_runtest_logreport


def main(arguments):
    if COMM.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    with tempfile.TemporaryDirectory() as cache:
        own = ["-n", "0", "-o", f"cache_dir={cache}"]
        status = pytest.main([*arguments, *own], plugins=[AbortOnFailure()])
    return 0 if status == pytest.ExitCode.NO_TESTS_COLLECTED else status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
