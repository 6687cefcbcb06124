"""What a control costs over many samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy

from sisqo_pde.errors import InputError
from sisqo_pde.statement.risk import CVaR
from sisqo_pde.uncertainty.risk import quantile, tail_weights


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The `costs` of the samples, with `weights` that add up to 1. The same on every rank."""

    costs: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    _solver: Callable[[Any], Any] = field(repr=False)
    _comm: MPI.Comm = field(repr=False)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.costs)

    @property
    def std(self) -> float:
        """The standard deviation of the costs, without Bessel's correction."""
        return math.sqrt(self.weights @ (self.costs - self.mean) ** 2)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the mean, if the samples are independent draws."""
        freedom = 1 / (self.weights @ self.weights) - 1
        if freedom <= 0:
            return -math.inf, math.inf
        half = float(scipy.special.stdtrit(freedom, 0.975)) * self.std / math.sqrt(freedom)
        return self.mean - half, self.mean + half

    def quantile(self, level: float) -> float:
        """The least cost that the share `level` of the samples does not exceed."""
        if not 0 <= level <= 1:
            raise InputError(f"The level of a quantile must be from 0 to 1, not {level!r}.")
        return quantile(self.costs, self.weights, level)

    def cvar(self, level: float) -> float:
        """The mean of the costs beyond the quantile at `level`."""
        return float(tail_weights(self.costs, self.weights, CVaR(level).level) @ self.costs)

    def histogram(self, bins: Any = 30) -> tuple[np.ndarray, np.ndarray]:
        """The share of the samples in each bin, and the bins' edges. `bins` is NumPy's."""
        return np.histogram(self.costs, bins, weights=self.weights)

    def state_for(self, sample: Any) -> Any:
        """The state for the index of a term of a FiniteSum, or for a dictionary of values."""
        return self._solver(sample)

    def __repr__(self) -> str:
        if len(self.costs) == 1:
            return f"objective {self.mean:.6g}"
        low, high = self.interval
        return (
            f"{len(self.costs)} samples: mean {self.mean:.4g} (95%: {low:.4g} to {high:.4g}), "
            f"median {self.quantile(0.5):.4g}, 90% quantile {self.quantile(0.9):.4g}, "
            f"CVaR(0.9) {self.cvar(0.9):.4g}"
        )
