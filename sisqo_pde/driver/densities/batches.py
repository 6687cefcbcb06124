"""The gradients of mirror descent: from all terms, or from small batches and a memory.

A step is judged on the batch that gave its gradient, which also shows how the gradient changes
along it. So the estimate is carried to the next design, and blended there with a fresh batch, as in
STORM (Cutkosky and Orabona, 2019). The two are weighted by their variances.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sisqo_pde.errors import InputError
from sisqo_pde.models.interface import RunModel
from sisqo_pde.options import Options
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sampling.estimators import Estimator
from sisqo_pde.steps.mirror.box import Box
from sisqo_pde.steps.mirror.step import Linear

_FIRST = 8  # samples in a batch
_FIRST_TAIL = 2  # and in its tail, under CVaR
_TRUSTED = 128  # samples that an estimate must be worth before it may end a run
_TRUSTED_TAIL = 8  # samples in the tail of each batch by then, since a smaller one is biased
_CREEP = 1.02  # the growth of a batch in any step
_GROWTH = 1.3  # and where it has proved too small
_UNLIKE = 1.0  # the relative difference from the carried gradient that proves it so
_CAUTION = 4.0  # the change of a gradient scatters more between samples than the gradient does
_FORGETTING = 0.3


@dataclass(frozen=True)
class Carried:
    """An estimate of the gradient, and how to get the next one."""

    gradient: np.ndarray
    size: float  # of the next batch
    variance: float = math.inf  # as a fraction of that of one sample
    scatter: float = 0.0  # the stationarity that the noise of one sample would feign
    exact_next: bool = False

    @property
    def noise(self) -> float:
        """The stationarity that this estimate may hide."""
        return self.scatter * math.sqrt(self.variance)

    def blended(self, fresh: np.ndarray, count: float) -> Self:
        """With the mean of so many samples, which are infinitely many for a whole sum."""
        if math.isinf(count) or math.isinf(self.variance):
            return replace(self, gradient=fresh, variance=1 / count, exact_next=False)
        weight = self.variance / (self.variance + 1 / count)
        gradient = self.gradient + weight * (fresh - self.gradient)
        return replace(self, gradient=gradient, variance=weight / count)

    def seeing(self, stationarity: float, count: int) -> Self:
        """That of one fresh batch alone. Near the answer all of it is noise."""
        scatter = stationarity * math.sqrt(count)
        kept = self.scatter or scatter
        return replace(self, scatter=kept + _FORGETTING * (scatter - kept))

    def moved(self, box: Box, old: Linear, new: Linear, count: float) -> Self:
        """Along a step, at whose ends so many samples have these gradients."""
        change, size = new.gradient - old.gradient, box.dual_norm(old.gradient, new.z)
        added = _CAUTION * (box.dual_norm(change, new.z) / size) ** 2 / count if size else 0.0
        return replace(self, gradient=self.gradient + change, variance=self.variance + added)


class Batches(Estimator):
    """`tail` is the fraction of the samples that the risk looks at."""

    def __init__(self, model: RunModel, options: Options, tail: float) -> None:
        super().__init__(model, model.source, options.seed, options.batch_size)
        name = options.estimator
        if self.terms > 1 and (name == "svrg" or (name == "full" and self.whole is None)):
            raise InputError(
                f"The estimator {name} does not suit this problem with a Density. Use adaptive or "
                "sample, or full for a FiniteSum."
            )
        self._grows = name != "sample"
        self._unbiased = round(_TRUSTED_TAIL / tail) if tail < 1 else 1
        least = round(_FIRST_TAIL / tail) if self._grows else self._unbiased
        self.first_size = options.batch_size or max(_FIRST, least)
        # A constraint on the mean of the states takes every term in every step anyway.
        few = self.terms <= 4 * self.first_size or getattr(model, "random_limits", False)
        self.noisy = self.terms > 1 and not (name == "full" or (name == "auto" and few))
        if self.noisy and tail < 1 and self.first_size < least:
            raise InputError(
                f"This risk needs a batch_size of at least {least}, not {options.batch_size}: a "
                "smaller batch does not show it."
            )

    def cost(self) -> float:
        return self.memory.batch_size

    def is_exact(self, carried: Carried) -> bool:
        """For good. A step solves its batch twice, so half of a sum costs as much as all of it."""
        return not self.noisy or (self._grows and 2 * carried.size >= self.terms)

    def drawn_batch(self, carried: Carried) -> Batch:
        self.memory.batch_size = round(carried.size)
        return self._draw(self.memory.batch_size)

    def next_batch(self, carried: Carried) -> Batch:
        if self.whole is not None and (carried.exact_next or self.is_exact(carried)):
            return self.whole
        return self.drawn_batch(carried)

    def is_trusted(self, carried: Carried) -> bool:
        """Whether an estimate from endless samples has seen enough of them."""
        return carried.variance <= 1 / _TRUSTED and carried.size >= self._unbiased

    def resized(self, carried: Carried, settled: bool, difference: float = 0.0) -> Carried:
        """`difference` is that of the last batch from the carried gradient, relative to it.

        A run that has `settled` without having ended needs more accuracy.
        """
        growth = _GROWTH if settled or difference > _UNLIKE else _CREEP
        return replace(carried, size=growth * carried.size) if self._grows else carried
