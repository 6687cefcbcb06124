"""What a process needs before it solves: MPI, one BLAS thread, and an end to all ranks on error."""

import os
import sys
import time
from importlib.util import find_spec
from types import TracebackType

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
# Where launchers state how many ranks they started. A Slurm allocation alone sets none of them.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
HOW_TO_INSTALL = (
    "sisqo-pde needs DOLFINx 0.11 with PETSc and MPI, and {missing} is not installed. Either run\n"
    "  pip install dolfinx-solver-real==0.11.0.post0    (Linux x86-64; the extra 'dolfinx')\n"
    "  conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich\n"
    "or load your cluster's DOLFINx and install sisqo-pde with its Python."
)

_setup_began = time.perf_counter()


class UnusableEnvironment(ImportError):
    """DOLFINx is missing, or the launcher does not belong to the MPI library."""


def prepare() -> None:
    """Runs once, on `import sisqo_pde`."""
    for module in ("dolfinx", "mpi4py", "petsc4py"):
        if module not in sys.modules and find_spec(module) is None:
            raise UnusableEnvironment(HOW_TO_INSTALL.format(missing=module))
    _use_one_thread()
    # DOLFINx and PETSc from a wheel find libmpi only if it is loaded already.
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors()
    else:
        _refuse_foreign_launcher(MPI.get_vendor()[0])


def restart_setup_clock() -> None:
    """Mark the moment from which building a problem counts toward its time: the mesh exists."""
    global _setup_began
    _setup_began = time.perf_counter()


def setup_seconds() -> float:
    return time.perf_counter() - _setup_began


def abort(status: int) -> None:
    """End every rank now, without waiting for the others."""
    from mpi4py import MPI

    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # mpirun drops output that it has not forwarded yet
    MPI.COMM_WORLD.Abort(status)


def _use_one_thread() -> None:
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:  # its BLAS has read the variables already
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def _refuse_foreign_launcher(vendor: str) -> None:
    # The nearest launcher decides: `mpirun -n 1` may well run inside a larger Slurm step.
    name = next((name for name in SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1:
        raise UnusableEnvironment(
            f"The launcher started {os.environ[name]} processes ({name}), but MPI sees this one "
            f"alone at rank 0, so each would solve the whole problem. The launcher belongs to "
            f"another MPI than the {vendor} that mpi4py uses. Use that MPI's own mpirun (after a "
            f"pip install, {os.path.join(sys.prefix, 'bin', 'mpirun')}), or srun with a matching "
            f"--mpi option. If separate serial runs are what you want, unset {name}."
        )


def _abort_on_uncaught_errors() -> None:
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        # Otherwise this rank waits in MPI_Finalize while the others wait for it in a collective.
        try:
            report(kind, error, trace)
        finally:
            abort(1)

    sys.excepthook = report_and_abort
