"""Keep all ranks in step when code can fail on only some of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from sisqo_pde.errors import InputError
from sisqo_pde.process.failure import watchdog


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    # A user's code may communicate after all. The other ranks then wait in it for this one.
    timer = watchdog(failure) if failure is not None else None
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if timer:
        timer.cancel()
    if first == comm.size:
        return
    report = (isinstance(failure, InputError), type(failure).__name__, str(failure))
    bad_input, kind, message = comm.bcast(report, root=first)
    if failure is not None:
        raise failure
    if bad_input:
        raise InputError(message)
    raise RuntimeError(f"{kind} on rank {first}: {message}")


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and give its result, or its exception, to every rank."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result, root=0)
