"""Passes over the samples that fall to one group of ranks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import batched
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.random_inputs import RandomInputs
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.models.interface import PdeModel
from sisqo_pde.options import Options
from sisqo_pde.process.groups import Team
from sisqo_pde.reduced.model import FullModel, ReducedModel
from sisqo_pde.sampling.batches import Batch, drawn, whole_sum
from sisqo_pde.sampling.sources import FiniteSum, Source
from sisqo_pde.state_solvers.operator import used_once
from sisqo_pde.uncertainty.failure import SampleFailure
from sisqo_pde.uncertainty.shelves import Entry, Shelves
from sisqo_pde.uncertainty.terms import SteadyTerms, gradients, products

type Numbers = range | None  # of a drawn batch, or None for the whole sum
type Arrays = list[np.ndarray]
type Find[T] = Callable[[Sequence[int], list[Any]], Sequence[T]]  # from positions and their terms

_CLEANUP = 8  # samples


class Passes:
    """`run` calls one of the public methods below it in every group, and adds up their arrays.

    Those take the numbers of a batch, and this rank's entries of the point.
    """

    def __init__(
        self,
        terms: FullModel | ReducedModel,
        slots: RandomInputs,
        source: Source,
        like: PETSc.Vec,
        options: Options,
        team: Team,
    ) -> None:
        self.terms, self._slots, self._source, self.seed = terms, slots, source, options.seed
        self._comm, self._like, self._team = terms.inner.comm, like, team
        self._shelves = Shelves(self._comm, options.sample_memory)
        self.whole = whole_sum(self._comm, source) if isinstance(source, FiniteSum) else None
        self._pool = cast(PdeModel, terms.inner).solvers.pool
        self._own_operators = isinstance(terms, SteadyTerms) and not terms.one_operator
        self.below: Sequence[Passes] = ()  # those of coarser meshes
        self.place = ""  # words for a message, if this is one of them
        self._given: Batch | None = None  # it may have stored what a stream cannot repeat
        self._x, self._version, self._visits = np.full(1, math.nan), 0, 0

    def run(self, method: str, batch: Batch, x: PETSc.Vec, *arguments: object) -> Arrays:
        self._given = batch
        numbers = None if batch.weights is not None else batch.numbers
        return self._team.call(
            self, "on_level", len(self.below), method, numbers, x.array_r, *arguments
        )

    def forget(self) -> None:
        """In this group: the objective has changed, so each term has to be computed again."""
        self._version += 1

    def on_level(self, level: int, method: str, *arguments: object) -> Arrays:
        """The other groups take every call on their finest level, which passes it on."""
        return getattr(self if level == len(self.below) else self.below[level], method)(*arguments)

    def costs(self, numbers: Numbers, x: np.ndarray, keep: bool) -> Arrays:
        costs, find = np.zeros(self._count(numbers)), _singly(lambda term: _finite(term.value))
        for i, cost, _ in self._each(numbers, x, find, keep or numbers is None):
            costs[i] = cost
        return [costs]

    def outcomes(self, numbers: Numbers, x: np.ndarray, count: int) -> Arrays:
        """The costs, and a row of the `count` constrained integrals for each sample."""
        costs, rows = np.zeros(self._count(numbers)), np.zeros((self._count(numbers), count))
        find = _singly(lambda term: (_finite(term.value), term.point.integrals if count else 0))
        for i, outcome, _ in self._each(numbers, x, find, numbers is None):
            costs[i], rows[i] = outcome
        return [costs, rows]

    def gradient(self, numbers: Numbers, x: np.ndarray, slopes: np.ndarray, keep: bool) -> Arrays:
        def find(_: Sequence[int], block: list[Any]) -> list[PETSc.Vec]:
            found = gradients(block)
            _finite(sum(gradient.norm() for gradient in found))
            return found

        total = self._like.duplicate()
        for i, gradient, _ in self._each(numbers, x, find, keep or numbers is None, slopes != 0):
            total.axpy(slopes[i], gradient)
        return [total.array_r.copy()]

    def product(
        self,
        numbers: Numbers,
        x: np.ndarray,
        direction: np.ndarray,
        slopes: np.ndarray,
        bends: np.ndarray,
        newton: bool,
    ) -> Arrays:
        """The sums of slopes H d + bends g g'd, and of bends g."""
        d, total, centre = filled(self._like, direction), *(self._like.duplicate() for _ in "ab")

        def find(places: Sequence[int], block: list[Any]) -> list[tuple[PETSc.Vec, PETSc.Vec]]:
            sloped = {i: term for i, term in zip(places, block, strict=True) if slopes[i]}
            bent = {i: term for i, term in zip(places, block, strict=True) if bends[i]}
            images = dict(zip(sloped, products([*sloped.values()], d, newton), strict=True))
            first = dict(zip(bent, gradients([*bent.values()]), strict=True))
            return [(images.get(i), first.get(i)) for i in places]

        wanted = (slopes != 0) | (bends != 0)
        for i, (image, gradient), _ in self._each(numbers, x, find, True, wanted):
            if slopes[i]:
                total.axpy(slopes[i], image)
            if bends[i]:
                total.axpy(bends[i] * gradient.dot(d), gradient)
                centre.axpy(bends[i], gradient)
        return [total.array_r.copy(), centre.array_r.copy()]

    def integrals(self, numbers: Numbers, x: np.ndarray, count: int) -> Arrays:
        return [self._mean(numbers, x, lambda term: term.point.integrals, (count,))]

    def integral_gradients(self, numbers: Numbers, x: np.ndarray, count: int) -> Arrays:
        def rows(term: Any) -> np.ndarray:
            return np.array([term.reduce(g)[0].array_r for g in term.point.integral_gradients])

        return list(self._mean(numbers, x, rows, (count, len(x))))

    def integral_product(
        self, numbers: Numbers, x: np.ndarray, direction: np.ndarray, weights: np.ndarray
    ) -> Arrays:
        d = filled(self._like, direction)
        return [self._mean(numbers, x, lambda t: t.integral_product(d, weights).array_r, x.shape)]

    def states(self, numbers: Numbers, x: np.ndarray, direction: np.ndarray | None) -> Arrays:
        """A row for each sample: its state, or how that changes along a direction."""
        rows = np.zeros((self._count(numbers), self.terms.inner.halves.sizes[0][0]))
        d = None if direction is None else filled(self._like, direction)
        find = _singly(lambda term: term.point.x if d is None else term.extend(d))
        for i, vector, _ in self._each(numbers, x, find):
            rows[i] = vector.array_r[: rows.shape[1]]
        return [rows]

    def pull(self, numbers: Numbers, x: np.ndarray, forces: np.ndarray, used: np.ndarray) -> Arrays:
        """The gradient of the sum of the states, each times its row of `forces`."""
        total, halves = np.zeros(len(x)), self.terms.inner.halves

        def find(places: Sequence[int], block: list[Any]) -> list[PETSc.Vec]:
            pairs = zip(places, block, strict=True)
            return [term.reduce(halves.join(forces[i]))[0] for i, term in pairs]

        for _, gradient, _ in self._each(numbers, x, find, wanted=used):
            total += gradient.array_r
        return [total]

    def moments(self, numbers: Numbers, x: np.ndarray, centres: Arrays) -> Arrays:
        """The costs and the mean adjoint. Then the means and the mean squares of how far the inner
        model's x, and each random input, lie from `centres`."""

        def find(_: Sequence[int], block: list[Any]) -> list[Any]:
            _finite(sum(term.value for term in block))
            gradients(block)
            return block

        costs = np.zeros(self._count(numbers))
        adjoint = np.zeros(self.terms.inner.halves.sizes[0][0])
        means, squares = ([np.zeros(centre.shape) for centre in centres] for _ in "ab")
        for i, term, weight in self._each(numbers, x, find, keep=False):
            costs[i] = term.value
            adjoint += weight * term.adjoint.array_r
            values = [term.point.x.array_r, *term.setting.values.values()]
            for value, centre, mean, square in zip(values, centres, means, squares, strict=True):
                mean += weight * (value - centre)
                square += weight * (value - centre) ** 2
        return [costs, adjoint, *means, *squares]

    def solves(self) -> Arrays:
        counts = (passes.terms.solves for passes in (*self.below, self))
        return [np.array([sum(count.forward + count.adjoint for count in counts)])]

    def _count(self, numbers: Numbers) -> int:
        return len(self.whole or () if numbers is None else numbers)

    def _mean(
        self, numbers: Numbers, x: np.ndarray, of: Callable[[Any], np.ndarray], shape: tuple
    ) -> np.ndarray:
        found = self._each(numbers, x, _singly(of))
        return sum((weight * values for _, values, weight in found), np.zeros(shape))

    def _each[T](
        self,
        numbers: Numbers,
        x: np.ndarray,
        find: Find[T],
        keep: bool = True,
        wanted: np.ndarray | None = None,
    ) -> Iterator[tuple[int, T, float]]:
        """This group's samples: the position, what `find` makes of the term, and the weight."""
        if self._comm.allreduce(not np.array_equal(x, self._x), op=MPI.LOR):
            self._x, self._version = x.copy(), self._version + 1
        shelf = self._shelves.open(numbers) if keep else None
        names, read = self._samples(numbers)
        team, whole = self._team, self.whole if numbers is None else None
        own = (
            (i, name)
            for i, name in enumerate(names)
            if name % team.size == team.index and (wanted is None or wanted[i])
        )
        size = self.terms.block_size(x) if isinstance(self.terms, SteadyTerms) else 1
        for block in map(dict, batched(own, size)):
            self._visits += len(block)
            if self._visits >= _CLEANUP:  # in parallel, PETSc only queues what is dropped
                self._visits = 0
                PETSc.garbage_cleanup(self._comm)
            for (i, name), found in zip(
                block.items(), self._visit_block(block, read, shelf, find), strict=True
            ):
                yield i, found, float(whole.weights[name]) if whole else 1 / len(names)  # type: ignore[index]

    def _samples(self, numbers: Numbers) -> tuple[Sequence[int], Callable[[int], Any]]:
        """Their names, and the function that reads one."""
        source = self._source
        if isinstance(source, FiniteSum):
            names = source.term_numbers if numbers is None else source.picks(self.seed, numbers)
            return names, source.term
        assert numbers is not None
        if self._given is not None and self._given.numbers == numbers:
            return numbers, self._given.read
        return numbers, drawn(self._comm, source, self.seed, 0, 0).read

    def _visit_block[T](
        self, block: dict[int, int], read: Any, shelf: dict[int, Entry] | None, find: Find[T]
    ) -> Sequence[T]:
        """If the block fails, each sample goes alone, so that the message names the right one."""
        if len(block) > 1:
            with suppress(SampleFailure):
                return self._visit(block, read, shelf, find)
        return [self._visit({i: name}, read, shelf, find)[0] for i, name in block.items()]

    def _visit[T](
        self, block: dict[int, int], read: Any, shelf: dict[int, Entry] | None, find: Find[T]
    ) -> Sequence[T]:
        """`block` has the name of the sample at each position."""
        shelves, entries = self._shelves, dict[int, Entry]()
        try:
            check_time()
            for name in dict.fromkeys(block.values()):
                entries[name] = shelves.find(name) or self._entry(name, read)
            passing = (shelf is None or shelves.full) and not any(map(shelves.find, entries))
            with used_once(passing and self._own_operators):
                self._move([entry for entry in entries.values() if entry.version != self._version])
                found = find(list(block), [entries[name].term for name in block.values()])
        except Breakdown as cause:
            named = entries and cause.status != "max_seconds"
            subject = f"Sample {[*entries][-1]} fails{self.place}. " if named else ""
            raise SampleFailure(cause.status, subject + str(cause)) from None
        for name, entry in entries.items():
            if shelves.find(name):
                continue
            if shelf is not None and shelves.have_room(not self._pool.only_bands):
                shelf[name] = entry
            else:
                self.terms.discard(entry.term, self._x)
        return found

    def _entry(self, name: int, read: Any) -> Entry:
        [(values, _)] = self._slots.read(Batch(self._comm, read, [name]))
        inputs = dict(zip(self._slots.terminals, map(np.array, values), strict=True))
        return Entry(InputValues(inputs, self.terms.inner.setting))

    def _move(self, entries: list[Entry]) -> None:
        """Take their terms to the present point."""
        terms, settings = self.terms, [entry.setting for entry in entries]
        found: Sequence[object]
        if len(entries) > 1:
            assert isinstance(terms, SteadyTerms)
            found = terms.block_at(self._x, settings, [entry.term for entry in entries])
        else:
            found = [terms.at(self._x, entry.setting, entry.term) for entry in entries]
        for entry, term in zip(entries, found, strict=True):
            entry.term, entry.version = term, self._version


def _singly[T](function: Callable[[Any], T]) -> Find[T]:
    return lambda _, block: [function(term) for term in block]


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise Breakdown("not_finite")
    return number
