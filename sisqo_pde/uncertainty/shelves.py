"""The samples that are kept between passes, within a budget of memory."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.process.communicators import has_spare_communicators
from sisqo_pde.process.memory import node_memory, resident_memory

_SHARE_OF_NODE = 0.25  # the default budget
_SPARE_COMMUNICATORS = 512


@dataclass
class Entry:
    setting: InputValues  # it holds the sample's matrices and factors
    term: Any = None
    version: int = -1


class Shelves:
    """The terms of the whole sum that fit in the budget, and those of one drawn batch.

    A pass is cyclic, so the first to come stay: any eviction would drop what is needed next.
    """

    def __init__(self, comm: MPI.Comm, megabytes: float | None) -> None:
        self._comm, self.lasting, self.passing = comm, dict[int, Entry](), dict[int, Entry]()
        self._budget = node_memory() * _SHARE_OF_NODE / _ranks_here(comm)
        if megabytes is not None:
            self._budget = 1e6 * megabytes
        self._floor, self._capacity = 0, math.inf
        self._tried = -1  # the most terms that were found to leave room
        self._first: object = None

    def open(self, numbers: range | None) -> dict[int, Entry]:
        self._floor = self._floor or resident_memory()
        if (first := numbers and numbers[0]) != self._first:  # a part of a batch is no new one
            self._first = first
            self.passing.clear()
        return self.lasting if numbers is None else self.passing

    def find(self, name: int) -> Entry | None:
        return self.lasting.get(name) or self.passing.get(name)

    @property
    def full(self) -> bool:
        return len(self.lasting) + len(self.passing) >= self._capacity

    def have_room(self, communicators: bool) -> bool:
        """Freed memory may stay with the process, so it is measured until it first runs out.

        `communicators` says whether terms may hold some.
        """
        count = len(self.lasting) + len(self.passing)
        if math.isinf(self._capacity) and count > self._tried:
            self._tried = count
            full = resident_memory() - self._floor >= self._budget
            if communicators and (count.bit_count() == 1 or count % 32 == 0):
                full |= not has_spare_communicators(self._comm, _SPARE_COMMUNICATORS)
            if self._comm.allreduce(full, op=MPI.LOR):
                self._capacity = max(count - 1, 0)
        return not self.full


def _ranks_here(comm: MPI.Comm) -> int:
    """On this node. Other groups are taken to be there too."""
    names = comm.allgather(MPI.Get_processor_name())
    return names.count(MPI.Get_processor_name()) * max(MPI.COMM_WORLD.size // comm.size, 1)
