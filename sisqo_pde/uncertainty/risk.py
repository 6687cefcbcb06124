"""A risk measure as a function of the samples' costs, with its first and second derivatives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from petsc4py import PETSc

from sisqo_pde.models.interface import Relaxation
from sisqo_pde.process.json_text import JsonObject
from sisqo_pde.statement.risk import CVaR, MeanVariance, Risk, UnsmoothedCVaR

_GROWTH = 5.0  # of the penalty
_ENOUGH = 0.1  # the fall of the violation in one update that leaves the penalty as it is
_TAIL = 8  # samples that a drawn batch needs in the tail
# Events that n draws have missed can leave a relative error of so many over n (1 - level). Measured
# with a log-normal conductivity, where one sample in 1,000 carries most of the variance.
_UNSEEN = 20
_ROUNDING = 1e-14
_MOST_UPDATES = 20  # at one point


class Weighing(NamedTuple):
    """With the samples' gradients g and Hessians H, the risk has the gradient sum(slopes g).

    Its Hessian is sum(slopes H), plus the scatter of g around its mean, both weighted by `bends`.
    """

    value: float
    slopes: np.ndarray
    bends: np.ndarray


class Mean:
    """The base of the others. A batch that is not `whole` was drawn, and has equal weights."""

    least_batch = 8
    unseen_weight = 0.0
    relaxations: Sequence[Relaxation] = ()

    def weigh(self, costs: np.ndarray, weights: np.ndarray, whole: bool) -> Weighing:
        return Weighing(float(weights @ costs), weights, 0 * weights)

    def influences(self, costs: np.ndarray) -> np.ndarray:
        """Numbers whose mean scatters as the value on a drawn batch does."""
        return costs

    def stand_ins(self) -> tuple["Mean", "Mean"]:
        """For small drawn batches: one without bias, and one without kinks."""
        return self, self


class Variance(Mean):
    least_batch = 16

    def __init__(self, weight: float) -> None:
        self._weight = weight

    def weigh(self, costs: np.ndarray, weights: np.ndarray, whole: bool) -> Weighing:
        mean, count = weights @ costs, len(costs)
        # Bessel's correction makes the estimate from a drawn batch unbiased.
        shares = self._weight * weights * (1 if whole else count / max(count - 1, 1))
        value = float(mean + shares @ (costs - mean) ** 2)
        return Weighing(value, weights + 2 * shares * (costs - mean), 2 * shares)

    def influences(self, costs: np.ndarray) -> np.ndarray:
        return costs + self._weight * (costs - costs.mean()) ** 2


def quantile(costs: np.ndarray, weights: np.ndarray, level: float) -> float:
    return float(np.quantile(costs, level, weights=weights, method="inverted_cdf"))


def tail_weights(costs: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Those with which the mean of the costs is their CVaR."""
    edge = quantile(costs, weights, level)
    above, tied = weights * (costs > edge) / (1 - level), weights * (costs == edge)
    return above + tied * (max(1 - above.sum(), 0.0) / tied.sum())


class ExactTail(Mean):
    """CVaR as it is: piecewise linear in the costs."""

    def __init__(self, level: float) -> None:
        self._level = level

    def weigh(self, costs: np.ndarray, weights: np.ndarray, whole: bool) -> Weighing:
        slopes = tail_weights(costs, weights, self._level)
        return Weighing(float(slopes @ costs), slopes, 0 * weights)


class UnbiasedTail(ExactTail):
    """For n draws, whose CVaR and its gradient fall short by level / 2n times their slope by the
    level. A line through the samples near the level gives that slope."""

    def weigh(self, costs: np.ndarray, weights: np.ndarray, whole: bool) -> Weighing:
        level, count, ordered = self._level, len(costs), np.sort(costs)
        slopes = tail_weights(costs, weights, level)
        places = (ordered.searchsorted(costs) + ordered.searchsorted(costs, "right")) / (2 * count)
        near = abs(places - level) <= (min(level, 1 - level) + 1 / count) / 2
        if near.any() and np.ptp(places[near]):
            offsets = near * (places - places[near].mean())
            slopes += level / (2 * count) * offsets / (offsets @ offsets)
        return Weighing(float(slopes @ costs), slopes, 0 * weights)


class Tail(Mean):
    """CVaR, the greatest mean of the costs under densities between 0 and 1 / (1 - level).

    On a whole sum, the density pays a penalty for leaving the multipliers, which smooths the
    maximum. Their updates remove the bias (Kouri and Surowiec, 2022). The run starts with the mean.
    A drawn batch needs no smoothing, since its noise does that. Only its Hessian is smoothed.
    """

    def __init__(self, level: float, like: PETSc.Vec) -> None:
        self._level, self._cap, self._like = level, 1 / (1 - level), like
        self.least_batch, self.relaxations = math.ceil(_TAIL * self._cap), [self]
        self.unseen_weight = _UNSEEN * self._cap
        self._multipliers: np.ndarray | float = 1.0
        self._penalty, self._violation = 0.0, math.inf
        self.as_mean = False  # on drawn batches too

    def weigh(self, costs: np.ndarray, weights: np.ndarray, whole: bool) -> Weighing:
        if self.as_mean:
            return super().weigh(costs, weights, whole)
        if not whole:
            slopes = tail_weights(costs, weights, self._level)
            reach = min(self._level, 1 - self._level) / 2
            low, high = np.quantile(costs, [self._level - reach, self._level + reach])
            width = high - low if high - low > 1e-9 * abs(high) else math.inf
            near = (low <= costs) & (costs <= high)
            return Weighing(float(slopes @ costs), slopes, near * weights * self._cap / width)
        if not self._penalty:
            return super().weigh(costs, weights, whole)
        density, free = self._density(costs, weights)
        paid = (density - self._multipliers) ** 2 / (2 * self._penalty)
        value = float(weights @ (density * costs - paid))
        return Weighing(value, weights * density, weights * free * self._penalty)

    def influences(self, costs: np.ndarray) -> np.ndarray:
        return self._cap * np.maximum(costs - np.quantile(costs, self._level), 0)

    def stand_ins(self) -> tuple[Mean, Mean]:
        return UnbiasedTail(self._level), Mean()

    def _density(self, costs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The maximizer, and where it is strictly between its limits."""
        wanted = self._multipliers + self._penalty * (costs - quantile(costs, weights, self._level))

        def excess(shift: float) -> float:
            return float(weights @ np.clip(wanted - shift, 0, self._cap)) - 1

        shift = scipy.optimize.brentq(
            excess, wanted.min() - self._cap, wanted.max(), xtol=1e-14, maxiter=500
        )
        density = np.clip(wanted - shift, 0, self._cap)
        return density, (density > 0) & (density < self._cap)

    def _shortfall(self, costs: np.ndarray, weights: np.ndarray) -> float:
        """Of the smoothed mean below CVaR: the duality gap."""
        exact = tail_weights(costs, weights, self._level)
        return float((exact - self.weigh(costs, weights, True).slopes) @ (costs - weights @ costs))

    def shortfall(self, point: Any) -> float:
        """At a point whose costs on the whole sum are known."""
        return max(self._shortfall(*point.known_costs()), 0.0)

    def tighten(self, point: Any, allowed: float) -> None:
        """Update the multipliers there, until the shortfall is at most `allowed`."""
        for _ in range(_MOST_UPDATES):
            if self.shortfall(point) <= allowed:
                return
            self.update(point)

    def gap(self, point: Any, tol: float) -> tuple[float, bool]:
        if not (known := point.known_costs()):
            return 0.0, True
        costs, weights = known
        noise = _ROUNDING * self._cap * (weights @ abs(costs))
        shortfall = max(self._shortfall(costs, weights) - noise, 0.0)
        gap = math.sqrt(2 * shortfall)
        if self._penalty:
            change = self._density(costs, weights)[0] - self._multipliers
            gap = min(gap, math.sqrt(weights @ change**2 / self._penalty))
        return gap, shortfall <= tol * _deviation(costs, weights)

    def update(self, point: Any) -> None:
        costs, weights = point.known_costs()
        if not self._penalty:
            self._penalty = 1 / _deviation(costs, weights)
            return
        density = self._density(costs, weights)[0]
        violation = math.sqrt(weights @ (density - self._multipliers) ** 2) / self._penalty
        if violation > _ENOUGH * self._violation or math.isinf(self._violation):
            self._penalty *= _GROWTH
        self._multipliers, self._violation = density, violation

    def bias(self, point: Any) -> float:
        if not (known := point.known_costs()):
            return 0.0
        costs, weights = known
        exact = tail_weights(costs, weights, self._level) @ costs
        return float(self.weigh(costs, weights, True).value - exact)

    def identity(self) -> dict[str, list[PETSc.Vec]]:
        level = self._like.duplicate()
        level.set(self._cap)
        return {"level of CVaR": [level]}

    def save(self) -> tuple[JsonObject, dict[str, PETSc.Vec]]:
        multipliers = np.asarray(self._multipliers).tolist()
        numbers = {"penalty": self._penalty, "violation": self._violation}
        return numbers | {"multipliers": multipliers}, {}

    def restore(self, numbers: JsonObject, vectors: dict[str, PETSc.Vec]) -> None:
        self._penalty, self._violation = numbers["penalty"], numbers["violation"]
        self._multipliers = np.array(numbers["multipliers"])


def _deviation(costs: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(weights @ (costs - weights @ costs) ** 2)


def measure_of(risk: Risk | None, like: PETSc.Vec) -> Mean:
    """`like` is a vector of the variables."""
    if isinstance(risk, UnsmoothedCVaR):
        return ExactTail(risk.level)
    if isinstance(risk, CVaR):
        return Tail(risk.level, like)
    return Variance(risk.weight) if isinstance(risk, MeanVariance) else Mean()
