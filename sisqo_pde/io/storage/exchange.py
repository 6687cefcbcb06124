"""A table of keys and values that is spread over the ranks: key k lives on rank k mod size."""

from mpi4py import MPI

import numpy as np


def has_duplicates(comm: MPI.Comm, keys: np.ndarray) -> bool:
    arrived = np.sort(_Route(comm, keys).send(keys))
    return comm.allreduce(bool((arrived[1:] == arrived[:-1]).any()), op=MPI.LOR)


def look_up(
    comm: MPI.Comm, wanted: np.ndarray, keys: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """The values of the `wanted` keys, whichever rank holds them. None if any rank misses one."""
    filing, asking = _Route(comm, keys), _Route(comm, wanted)
    keys, values, asked = filing.send(keys), filing.send(values), asking.send(wanted)
    order = np.argsort(keys)
    places = np.searchsorted(keys[order], asked)
    found = (places < len(keys)).all() and (keys[order[places]] == asked).all()
    if not comm.allreduce(bool(found), op=MPI.LAND):
        return None
    return asking.reply(values[order[places]])


class _Route:
    """The way from this rank to the homes of its keys, and back."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        homes = (keys % np.uint64(comm.size)).astype(np.int32)
        self._comm = comm
        self._order = np.argsort(homes, kind="stable")
        self._outgoing = np.bincount(homes, minlength=comm.size)
        self._incoming = np.empty_like(self._outgoing)
        comm.Alltoall(self._outgoing, self._incoming)

    def send(self, data: np.ndarray) -> np.ndarray:
        arrived = np.empty(self._incoming.sum(), dtype=data.dtype)
        self._comm.Alltoallv([data[self._order], self._outgoing], [arrived, self._incoming])
        return arrived

    def reply(self, answers: np.ndarray) -> np.ndarray:
        arrived = np.empty(len(self._order), dtype=answers.dtype)
        self._comm.Alltoallv([answers, self._incoming], [arrived, self._outgoing])
        restored = np.empty_like(arrived)
        restored[self._order] = arrived
        return restored
