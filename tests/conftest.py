"""Fixtures for tests that use several ranks or start real processes."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import pytest

import sisqo_pde  # noqa: F401  (sets the BLAS threads before any test loads NumPy)

# isort: split
import quick_forms
from tiers import pytest_addoption, pytest_collection_modifyitems  # noqa: F401  (hooks)

quick_forms.compile_quickly()

LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "OMPI_COMM_", "MPI_LOCAL")


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: can run under mpirun, and does so under --full")
    config.addinivalue_line("markers", "slow: runs only under scripts/test --full")
    config.addinivalue_line("markers", "long: is left out on more than 2 ranks")


def pytest_runtest_setup(item):
    if MPI.COMM_WORLD.size > 2 and item.get_closest_marker("long"):
        pytest.skip("two ranks show it, and more ranks than cores take much longer")


def pytest_collection_finish():
    # A parallel solve ends with a full collection, which need not search every imported module.
    gc.collect()
    gc.freeze()


@pytest.fixture
def shared_tmp():
    """One temporary folder, the same on every rank."""
    comm = MPI.COMM_WORLD
    folder = comm.bcast(tempfile.mkdtemp(prefix="sisqo-") if comm.rank == 0 else None)
    yield Path(folder)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@contextmanager
def _start_python(*args, ranks=1, env=None, cwd=None):
    command = [sys.executable, *map(str, args)]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    # A child must not take itself for a rank of the mpirun that started the tests.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
    inherited.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # ranks may outnumber cores
    inherited["XDG_CONFIG_HOME"] = str(quick_forms.CONFIG)
    with subprocess.Popen(
        command,
        env=inherited | (env or {}),
        cwd=cwd,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _run_python(*args, timeout=300, **settings):
    with _start_python(*args, **settings) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


@pytest.fixture(scope="session")
def start_python():
    """`with start_python(*args, ranks=1) as process:` gives a Popen, and kills it afterwards."""
    return _start_python


@pytest.fixture(scope="session")
def run_python():
    """`run_python(file, *args, ranks=1, env=None, cwd=None, timeout=300)`: a CompletedProcess."""
    return _run_python


@pytest.fixture(scope="session")
def run_cli():
    """`run_cli(*args, ranks=1, ...)` runs the sisqo-pde command likewise."""
    return lambda *args, **settings: _run_python("-m", "sisqo_pde", *args, **settings)


@pytest.fixture
def call_cli(monkeypatch, capfd):
    """`call_cli(*args)` is `run_cli` in this process: quick, but without ranks or PETSc options."""
    from sisqo_pde.cli.main import main

    def call(*args):
        monkeypatch.setattr(sys, "argv", ["sisqo-pde", *map(str, args)])
        capfd.readouterr()
        stdout = os.dup(1)  # --json redirects it for good
        with monkeypatch.context() as patch:
            patch.setattr(signal, "signal", lambda number, _: signal.getsignal(number))
            try:
                status = main()
            finally:
                os.dup2(stdout, 1)
                os.close(stdout)
        return subprocess.CompletedProcess(args, status, *capfd.readouterr())

    return call
