"""Gradient estimators: sample, svrg, full and adaptive."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, runtime_checkable

from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.process.json_text import JsonObject
from sisqo_pde.sampling.batches import Batch, drawn, whole_sum
from sisqo_pde.sampling.sources import MOST_SAMPLES, FiniteSum, Source, Stream
from sisqo_pde.sqp.model import Model, ModelPoint

_COSTLY_PASS = 500  # terms, from which on `auto` means adaptive
_FEW = 16  # terms, up to which curvature comes from all of them
_CURVATURE_SHARE = 16  # gradient samples per curvature sample
_LEAST_CURVATURE = 8
_MOST_STORED = 128
_GROWTH = 1.3
_NOISE_SHARE = 0.25  # of the KKT residual, above which the batch grows
_SVRG_EPOCH = 4
FINAL_SAMPLES = 64
_TERMWISE_SHARE = 8  # as _CURVATURE_SHARE, where the terms' Hessians differ widely


@runtime_checkable
class Termwise(Protocol):
    """A model that evaluates each term by itself: one with a random PDE, or a risk."""

    least_batch: int  # that gives an estimate worth having
    unseen_weight: float  # over n, the error that events missing from n draws may leave
    relaxations: Sequence[object]  # they make the whole sum differ from drawn batches


@dataclass(frozen=True)
class Estimate:
    gradient: PETSc.Vec
    size: int
    exact: bool
    error: PETSc.Vec | None = None  # distributed like the gradient's error


class Seen(NamedTuple):
    """What the run has found out with an estimate."""

    residual: float  # of the KKT conditions
    noise: float  # of the estimate, in the same norm
    small: bool  # the residual meets the tolerance
    ample: bool  # the average of the iterates will meet it with batches of this size


@dataclass
class Memory:
    """All that an estimator remembers, so that a run can be resumed."""

    batch_size: int
    drawn: int = 0
    curvature_boost: int = 1
    epoch_left: int = 0
    last_residual: float = math.inf  # from an exact gradient
    last_estimate: float = math.inf  # from any gradient
    estimates: int = 0  # multilevel ones
    levels: list[JsonObject] = field(default_factory=list)
    vectors: dict[str, PETSc.Vec] = field(default_factory=dict)


class Estimator:
    """The `full` estimator, and the base of the others."""

    noisy = False  # iterates scatter around the optimum for good

    def __init__(
        self, model: Model, source: Source | None, seed: int, batch_size: int | None
    ) -> None:
        self.model, self.source, self.seed = model, source, seed
        finite = source is None or isinstance(source, FiniteSum)
        self.whole = whole_sum(model.comm, source) if finite else None  # type: ignore[arg-type]
        self.terms = math.inf if self.whole is None else len(self.whole)
        self.termwise = model if isinstance(model, Termwise) else None
        self._least = self.termwise.least_batch if self.termwise else 1
        if batch_size and batch_size > MOST_SAMPLES:
            raise InputError(f"batch_size can be at most {MOST_SAMPLES:,}, not {batch_size:,}.")
        self.memory = Memory(batch_size or self._default_size())
        # A mean is right on a batch of any size. A risk of one sample is that sample's cost.
        if self.noisy and self.memory.batch_size < self._least > _LEAST_CURVATURE:
            raise InputError(
                f"This risk needs a batch_size of at least {self._least}, not {batch_size}: "
                "a smaller batch does not show it."
            )

    def _default_size(self) -> int:
        return self._least

    def levels(self) -> list[JsonObject]:
        """As a Result has them."""
        return []

    def final_batch(self) -> Batch:
        """For the objective of the result: all terms, or fresh samples."""
        if self.whole is not None:
            return replace(self.whole, final=True)
        assert self.source is not None
        count = max(FINAL_SAMPLES, 2 * int(self.cost()) if self.termwise else 0)
        batch = drawn(self.model.comm, self.source, self.seed, self.memory.drawn, count)
        return replace(batch, final=True)

    def cost(self) -> float:
        """Term gradients that the next estimate takes."""
        return self.terms

    def estimate(self, point: ModelPoint) -> Estimate:
        assert self.whole is not None
        return Estimate(point.gradient(self.whole), len(self.whole), exact=True)

    def observe(self, estimate: Estimate, seen: Seen) -> None:
        memory = self.memory
        if estimate.exact:
            # Slow progress on true gradients points at a poorly sampled Hessian.
            if seen.residual > memory.last_residual / 2 and self.curvature_size() < self.terms:
                memory.curvature_boost *= 2
            memory.last_residual = seen.residual

    def forget(self) -> None:
        """The objective has changed."""
        memory = self.memory
        memory.epoch_left, memory.last_residual, memory.last_estimate = 0, math.inf, math.inf

    def curvature_size(self) -> int:
        if self.termwise:
            return self._termwise_size(smoothed=bool(self.termwise.relaxations))
        if self.terms <= _FEW:
            return int(self.terms)
        if self.model.traits.shared_hessian:
            return 1
        size = max(_LEAST_CURVATURE, int(self.cost()) // _CURVATURE_SHARE)
        most = _MOST_STORED if isinstance(self.source, Stream) else self.terms
        return int(min(size * self.memory.curvature_boost, most))

    def _termwise_size(self, smoothed: bool) -> int:
        """A `smoothed` sum lends its curvature to its own gradient, and to no other."""
        exact, cost = self.cost() == self.terms or not self.noisy, int(self.cost())
        if exact and (smoothed or self.terms < _COSTLY_PASS):
            return int(self.terms)
        size = max(2 * self._least, min(cost // _TERMWISE_SHARE, _MOST_STORED))
        if self.whole is not None:
            size = max(size, cost // _CURVATURE_SHARE) * self.memory.curvature_boost
        return int(min(size, self.terms - smoothed))

    def curvature_batch(self) -> Batch:
        """The terms for the Hessian, independent of the gradient's."""
        size = self.curvature_size()
        self.memory.drawn += size
        return self.batch_at(self.memory.drawn - size, size)

    def judging_batch(self, curvature: Batch) -> Batch:
        """The terms for the step size.

        Newton's step goes farthest where its own terms see nothing, so under a nonlinear PDE they
        must not judge it: it could leave the region in which the others can be solved.
        """
        apart = self.termwise and not self.model.traits.linear and curvature is not self.whole
        return self.curvature_batch() if apart else curvature

    def batch_at(self, first: int, size: int) -> Batch:
        """The curvature batch that starts with sample number `first`."""
        if self.whole is not None and size >= self.terms:
            return self.whole
        assert self.source is not None
        batch = drawn(self.model.comm, self.source, self.seed, first, size)
        small = size <= _MOST_STORED or isinstance(self.source, Stream)
        return batch.stored() if self.whole is None and small else batch

    def _draw(self, count: int) -> Batch:
        assert self.source is not None
        first = self.memory.drawn
        self.memory.drawn += count
        return drawn(self.model.comm, self.source, self.seed, first, count)


class Sample(Estimator):
    """The mean over a fresh batch of fixed size, as in the paper."""

    noisy = True

    def cost(self) -> float:
        return self.memory.batch_size

    def estimate(self, point: ModelPoint) -> Estimate:
        size = self.memory.batch_size
        return Estimate(point.gradient(self._draw(size)), size, exact=False)


class Adaptive(Estimator):
    """A batch that grows while its noise is a large share of the KKT residual.

    This is the norm test of Byrd, Chin, Nocedal and Wu (2012). A batch that nears the size of
    a finite sum gives way to the whole sum.
    """

    noisy = True

    def _default_size(self) -> int:
        return max(8, 2 * self._least)

    def cost(self) -> float:
        size = max(self.memory.batch_size, 2)
        return self.terms if 2 * size >= self.terms else size

    def estimate(self, point: ModelPoint) -> Estimate:
        size = int(self.cost())
        if size == self.terms:
            return super().estimate(point)
        half = size // 2
        first = point.gradient(self._draw(half))
        second = point.gradient(self._draw(size - half))
        mean = (half * first + (size - half) * second) / size
        error = (math.sqrt(half * (size - half)) / size) * (first - second)
        return Estimate(mean, size, exact=False, error=error)

    def observe(self, estimate: Estimate, seen: Seen) -> None:
        super().observe(estimate, seen)
        noisy = seen.small or seen.noise > _NOISE_SHARE * seen.residual
        if noisy and not (estimate.exact or seen.ample):
            self._grow(estimate)

    def _grow(self, estimate: Estimate) -> None:
        self.memory.batch_size = math.ceil(_GROWTH * estimate.size)


class Svrg(Estimator):
    """The full gradient at an anchor plus a sampled change since (Johnson and Zhang, 2013)."""

    def _default_size(self) -> int:
        size = max(math.ceil(math.sqrt(self.terms)), 8 * self._least if self.termwise else 1)
        return 1 if self.model.traits.shared_hessian else size

    def cost(self) -> float:
        return 2 * self.memory.batch_size if self.memory.epoch_left else self.terms

    def estimate(self, point: ModelPoint) -> Estimate:
        memory, shared = self.memory, self.model.traits.shared_hessian
        if not memory.epoch_left:
            estimate = super().estimate(point)
            memory.vectors = {"anchor": point.x, "anchor_gradient": estimate.gradient}
            # With a few unlike terms, a step costs a full pass anyway.
            few = self.curvature_size() == self.terms if self.termwise else self.terms <= _FEW
            memory.epoch_left = _SVRG_EPOCH if shared or not few else 0
            return estimate
        batch, anchor = self._draw(memory.batch_size), memory.vectors["anchor"]
        if self.model.traits.quadratic:
            change = point.hessian(None, batch) @ (point.x - anchor)
        else:
            change = point.gradient(batch) - self.model.at(anchor).gradient(batch)
        # Terms with one Hessian have one change of gradient, so the estimate is exact.
        memory.epoch_left -= not shared
        return Estimate(memory.vectors["anchor_gradient"] + change, len(batch), exact=shared)

    def observe(self, estimate: Estimate, seen: Seen) -> None:
        memory = self.memory
        if not estimate.exact and (seen.small or seen.residual > memory.last_estimate / 4):
            memory.epoch_left = 0  # the noise of this anchor is reached
        memory.last_estimate = seen.residual
        super().observe(estimate, seen)


def resolved(name: str, source: Source | None, termwise: bool) -> str:
    """The estimator that an option's value means for this source."""
    if source is None or (isinstance(source, FiniteSum) and len(source) == 1):
        return "full"
    if name == "auto":
        few = isinstance(source, FiniteSum) and len(source) < _COSTLY_PASS
        return "adaptive" if not few else "full" if termwise else "svrg"
    if name in ("full", "svrg") and not isinstance(source, FiniteSum):
        raise InputError(
            f"The estimator {name} needs a full gradient, which a {type(source).__name__} does "
            "not have. Use adaptive or sample."
        )
    return name


def choose_estimator(
    name: str, model: Model, source: Source | None, seed: int, batch_size: int | None
) -> Estimator:
    kinds = {"full": Estimator, "sample": Sample, "svrg": Svrg, "adaptive": Adaptive}
    return kinds[resolved(name, source, isinstance(model, Termwise))](
        model, source, seed, batch_size
    )
