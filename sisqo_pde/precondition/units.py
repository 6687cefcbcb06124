"""A unit for each variable and each constraint of a program, and for its objective.

Every formula scales as the quantity that it measures, so the user's own units drop out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sisqo_pde.linalg.least_squares import row_norms, scaled

_LEAST = 1e-2  # a variable below this share of its way downhill says nothing about its unit
_HIGHEST = 4.0  # power
_ROUNDS = 30  # how many constraints away from a known length another is still inferred


class Derivatives(NamedTuple):
    """What the units are read from."""

    x: np.ndarray
    constraints: np.ndarray
    jacobian: sparse.csr_array
    gradient: np.ndarray
    hessian: sparse.csr_array  # of the objective


def objective_unit(at: Derivatives, lengths: np.ndarray) -> float:
    """By how much a typical variable changes the objective over its length. It may be 0."""
    curvature = np.linalg.norm(lengths * row_norms(at.hessian, lengths))
    return float(np.hypot(np.linalg.norm(at.gradient * lengths), curvature) / len(lengths) ** 0.5)


def constraint_units(at: Derivatives, lengths: np.ndarray) -> np.ndarray:
    """The size of each constraint's terms. It may be 0."""
    return np.hypot(at.constraints, row_norms(at.jacobian, lengths))


def variable_lengths(
    at: Derivatives, hessian: Callable[[np.ndarray], sparse.csr_array]
) -> np.ndarray:
    """A variable's size, or how far it has to move to matter if that is more.

    Its size alone would freeze a variable that starts at or near zero. `hessian` is that of the
    Lagrangian, for given multipliers.
    """
    lengths = least = np.maximum(abs(at.x), _LEAST * _downhill(at))
    unit = objective_unit(at, lengths) or 1.0
    # Unlike weights, so that the curvatures of two constraints do not cancel.
    weights = (1 + np.cos(np.arange(len(at.constraints))) / 3) * _inverse(
        constraint_units(at, lengths)
    )
    bends = abs(hessian(unit * weights) - at.hessian) / unit
    lengths = np.maximum(lengths, _reach(at, lengths, bends.diagonal()))
    for _ in range(_ROUNDS):
        if lengths.all():
            break
        lengths = np.where(lengths > 0, lengths, _reach(at, lengths, bends.diagonal()))
    # Two variables near zero each look idle in their product.
    products = lengths * ((bends + abs(at.hessian) / unit) @ lengths) if least.any() else 0
    lengths = np.maximum(least, lengths / np.sqrt(np.maximum(_LEAST * products, 1)))
    known = lengths[lengths > 0]
    return np.where(lengths > 0, lengths, np.exp(np.log(known).mean()) if len(known) else 1.0)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 1e-150)


def _downhill(at: Derivatives) -> np.ndarray:
    """Each variable's own Newton step on the objective, cut to the gain of a typical one."""
    slopes = abs(at.gradient)
    steps = slopes * _inverse(abs(at.hessian.diagonal()))
    gains = np.sort((slopes * steps)[steps > 0])
    return (
        np.minimum(steps, gains[(len(gains) - 1) // 2] * _inverse(slopes)) if len(gains) else steps
    )


def _reach(at: Derivatives, lengths: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """How far each variable has to move to change some function by its unit, or 0 if unknown.

    `bend` is its curvature in the constraints, per unit of those.
    """
    rows = scaled(at.jacobian, _inverse(constraint_units(at, lengths)), np.ones(len(lengths)))
    slope = np.sqrt(np.bincount(rows.indices, rows.data**2, len(lengths)))
    if unit := objective_unit(at, lengths):
        slope, bend = np.hypot(slope, at.gradient / unit), bend + abs(at.hessian.diagonal()) / unit
    # Near zero a higher power has neither slope nor curvature, but their ratio gives it away.
    size = abs(at.x)
    power = np.minimum(1 + size * bend * _inverse(slope), _HIGHEST)
    steepness = (size * slope) ** (1 / power) * _inverse(size)
    return _inverse(np.maximum(np.sqrt(slope**2 + bend), steepness))
