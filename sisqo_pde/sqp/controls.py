"""The part of x that the user chooses, and what limits it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, applied
from sisqo_pde.sqp.state_bounds import StateBounds

_MOST_NAMED = 5  # of the limits that are missed


@dataclass
class IntegralLimits:
    """On a few integrals. `scales` weigh their violations, and are set once in a run."""

    lower: np.ndarray
    upper: np.ndarray
    names: list[str]
    scales: np.ndarray
    places: list[int | slice]  # of each constraint among the integrals

    @classmethod
    def of(
        cls, constraints: Sequence[tuple[float, float, str, Sequence[float] | None]]
    ) -> Self | None:
        """Each has its limits, its name, and the times at which it holds if it is one per step."""
        rows: list[tuple[float, float, str]] = []
        places: list[int | slice] = []
        for i, (lower, upper, name, times) in enumerate(constraints):
            label = f"constraint {name!r}" if name else f"constraint {i}"
            places.append(len(rows) if times is None else slice(len(rows), len(rows) + len(times)))
            whens = [""] if times is None else [f" at the time {t:.10g}" for t in times]
            rows += [(lower, upper, label + when) for when in whens]
        if not rows:
            return None
        least, most, names = zip(*rows, strict=True)
        return cls(np.array(least), np.array(most), list(names), np.zeros(len(rows)), places)

    def by_constraint(self, values: np.ndarray) -> list[float | list[float]]:
        return [values[place].tolist() for place in self.places]

    def excess(self, values: np.ndarray) -> np.ndarray:
        return values - np.clip(values, self.lower, self.upper)

    def missed(self, values: np.ndarray, counted: np.ndarray) -> str:
        """In words, for the rows that `counted` marks."""
        excess, rows = self.excess(values), np.flatnonzero(counted)
        words = [
            f"{self.names[i]} is {values[i]:.6g}, {'above' if excess[i] > 0 else 'below'} its "
            f"limit of {values[i] - excess[i]:.6g}"
            for i in rows[:_MOST_NAMED]
        ]
        return "; ".join(
            words + [f"and {len(rows) - _MOST_NAMED} more"] * (len(rows) > _MOST_NAMED)
        )


class Controls(NamedTuple):
    entries: slice  # of this rank's entries of x
    mass: Apply  # W, where x'Wx is the squared L2 norm of the control
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    sparsity: np.ndarray | None = None  # the weight of each entry's size in the objective
    limits: IntegralLimits | None = None
    pieces: list[slice] | None = None  # the entries of each control, if there can be several
    state: StateBounds | None = None

    @property
    def free(self) -> bool:
        return all(a is None for a in (self.bounds, self.sparsity, self.limits, self.state))

    def clip(self, x: PETSc.Vec, origin: PETSc.Vec | None = None) -> PETSc.Vec:
        """x within the bounds. A step from `origin` that aimed at a bound or a zero lands on it."""
        if self.bounds is None and self.sparsity is None:
            return x
        x = x.copy()
        control, stops = x.array[self.entries], list(self.bounds or ())
        if self.sparsity is not None:
            stops.append(np.where(self.sparsity > 0, 0.0, np.inf))
        if origin is not None:
            rounding = 1e-14 * (abs(control) + abs(origin.array_r[self.entries]))
            for stop in stops:
                np.copyto(control, stop, where=abs(control - stop) <= rounding)
        if self.bounds is not None:
            np.clip(control, *self.bounds, out=control)
        return x

    def sparse_cost(self, x: PETSc.Vec, origin: PETSc.Vec | None = None) -> float:
        """The L1 cost, less that at `origin`."""
        if self.sparsity is None:
            return 0.0
        sizes = abs(x.array_r[self.entries]) - (
            0 if origin is None else abs(origin.array_r[self.entries])
        )
        return float(x.comm.tompi4py().allreduce(self.sparsity @ sizes))

    def relative_mass(self, x: PETSc.Vec) -> Apply:
        """Like `mass`, but each control's error counts as a share of that control in x."""
        if len(self.pieces or ()) < 2:
            return self.mass
        weights, products = x.duplicate(), (x * applied(self.mass, x)).array_r
        squares = [
            x.comm.tompi4py().allreduce(products[piece].sum()) for piece in self.pieces or ()
        ]
        for piece, square in zip(self.pieces or (), squares, strict=True):
            weights.array[piece] = sum(squares) / square if square else 1.0
        return lambda x, y: y.pointwiseMult(weights, applied(self.mass, x))
