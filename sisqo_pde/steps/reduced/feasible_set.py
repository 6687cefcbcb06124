"""The changes of the control that its bounds and a few linear rows admit, and its L1 cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from sisqo_pde.steps.reduced.linear_constraints import row_multipliers

_ROUNDING = 1e-12


class Stationarity(NamedTuple):
    """What the limits leave of a gradient at a point."""

    residual: np.ndarray  # the least subgradient of the Lagrangian
    multipliers: np.ndarray  # of the rows
    held: np.ndarray  # by a bound or at a zero


@dataclass(frozen=True)
class FeasibleSet:
    """lower <= d <= upper and least <= rows d <= most, at the cost of weights |d - zero|.

    Arrays hold this rank's entries. Distances are measured with `diagonal`. Methods are collective.
    """

    comm: MPI.Comm
    diagonal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    zero: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def image(self, d: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(self.rows @ d) if len(self.rows) else np.zeros(0)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Of the rows: their greatest change over a unit distance."""
        return np.sqrt(self.comm.allreduce(self.rows**2 @ (1 / self.diagonal)))

    def room(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`least` and `most` as seen from d. A limit that d meets to rounding is 0."""
        if not len(self.rows):
            return self.least, self.most
        image, noise = self.image(d), _ROUNDING * self.comm.allreduce(abs(self.rows) @ abs(d))
        least, most = (
            np.where(abs(a - image) <= noise, 0, a - image) for a in (self.least, self.most)
        )
        return least, most

    def excess(self, d: np.ndarray) -> np.ndarray:
        return -np.clip(0, *self.room(d))

    def seen_from(self, d: np.ndarray) -> Self:
        """The changes beyond d. A row that d violates may stay as violated."""
        least, most = self.room(d)
        moved = {name: getattr(self, name) - d for name in ("lower", "upper", "zero")}
        return replace(self, **moved, least=np.minimum(least, 0), most=np.maximum(most, 0))

    def frozen(self) -> Self:
        """Entries that are at a bound or a zero stay there."""
        still = (self.lower >= 0) | (self.upper <= 0) | ((self.zero == 0) & (self.weights > 0))
        return replace(
            self, lower=np.where(still, 0, self.lower), upper=np.where(still, 0, self.upper)
        )

    def cost_rise(self, start: np.ndarray, end: np.ndarray) -> float:
        side = np.sign(start - self.zero)
        rise = abs(end - self.zero) - abs(start - self.zero)
        exact = np.where(side == np.sign(end - self.zero), side * (end - start), rise)
        return self.dot(self.weights, exact)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(self.comm.allreduce(a @ b))

    def cost_slopes(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the left and to the right of d."""
        left = np.where(d > self.zero, self.weights, -self.weights)
        return left, np.where(d >= self.zero, self.weights, -self.weights)

    def stationarity(
        self,
        d: np.ndarray,
        gradient: np.ndarray,
        held: np.ndarray | bool = False,
        tied: np.ndarray | bool = False,
    ) -> Stationarity:
        """The entries `held` and the rows `tied` count as fixed at d."""
        left, right = self.cost_slopes(d)
        left[(d <= self.lower) | held], right[(d >= self.upper) | held] = -np.inf, np.inf

        def respond(pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residual = gradient + pull + np.clip(-(gradient + pull), left, right)
            return -residual / self.diagonal, (residual != 0) | (left == right)

        least, most = self.room(d)
        tied = tied | (self.least == self.most)
        limits = np.where(tied, 0, np.minimum(least, 0)), np.where(tied, 0, np.maximum(most, 0))
        multipliers = self._multipliers(respond, *limits)
        descent, free = respond(multipliers @ self.rows)
        return Stationarity(-descent * self.diagonal, multipliers, ~free)

    def piece(
        self, d: np.ndarray, found: Stationarity, tied: np.ndarray | bool = False
    ) -> tuple[Self, np.ndarray]:
        """The part around d where held entries and `tied` rows stay, and the cost's slope there."""
        side = np.where(d == self.zero, -np.sign(found.residual), np.sign(d - self.zero))
        side[self.weights == 0] = 0
        lower = np.where(side > 0, np.maximum(self.lower, self.zero), self.lower)
        upper = np.where(side < 0, np.minimum(self.upper, self.zero), self.upper)
        lower[found.held] = upper[found.held] = d[found.held]
        least, most = (np.where(tied, self.image(d), limit) for limit in (self.least, self.most))
        return replace(self, lower=lower, upper=upper, least=least, most=most), side * self.weights

    def project(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest point, the entries that it clips, and the rows that it presses on.

        If the rows cannot be met, it violates them least.
        """

        def respond(pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            aim = d - pull / self.diagonal
            clipped = np.clip(aim, self.lower, self.upper)
            return clipped, (clipped == aim) & (self.lower < self.upper)

        multipliers = self._multipliers(respond, self.least, self.most)
        nearest, free = respond(multipliers @ self.rows)
        return nearest, ~free, multipliers != 0

    def _multipliers(
        self,
        respond: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        least: np.ndarray,
        most: np.ndarray,
    ) -> np.ndarray:
        multipliers = np.zeros(len(self.rows))
        if len(self.rows) and (used := self.lengths > 0).any():
            size = self.lengths[used]
            unit_rows, limits = (
                self.rows[used] / size[:, None],
                (least[used] / size, most[used] / size),
            )
            multipliers[used] = (
                row_multipliers(self.comm, unit_rows, self.diagonal, respond, *limits) / size
            )
        return multipliers
