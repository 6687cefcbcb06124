"""How far a design is from meeting the optimality conditions, in numbers without a unit."""

from typing import NamedTuple

import numpy as np

from sisqo_pde.steps.mirror.box import Box
from sisqo_pde.steps.mirror.pace import Pace
from sisqo_pde.steps.mirror.step import Linear, frank_wolfe_gap, mirror_step

_STUCK = 0.1  # the fraction of a violation that the linearized problem could still remove


class Optimality(NamedTuple):
    linear: Linear
    multipliers: np.ndarray
    most: np.ndarray  # that the multipliers may be
    sizes: np.ndarray  # of the constraints
    gap: float  # of Frank and Wolfe, relative to the scale of the objective
    violation: float  # the greatest, relative to its limit or to its size, whichever is less
    needs_penalty: bool  # the elastic problem is solved, and yet a constraint is missed
    is_infeasible: bool  # no design nearby misses them by much less
    noise: float = 0.0  # what an estimated gradient may hide of the gap


def judge(
    linear: Linear,
    box: Box,
    limits: np.ndarray,
    pace: Pace,
    scale: float,
    penalty: float,
    tol: float,
) -> Optimality:
    """A constraint may weigh `penalty` times as much as the objective, of the size `scale`."""
    z, excess = linear.z, linear.excess
    sizes = np.maximum(box.sizes(linear.jacobian, z), abs(excess))
    sizes[sizes == 0] = 1.0  # it is flat, and just met
    units = np.where(limits != 0, np.minimum(sizes, abs(limits)), sizes)
    violation = float((excess / units).max(initial=0))
    most = penalty * scale / sizes
    multipliers = mirror_step(box, linear, pace.restarted(), most).multipliers
    owed = multipliers @ np.maximum(excess, 0) if violation > tol else 0.0
    gains = box.gains(
        np.array([linear.lagrangian_gradient(multipliers), multipliers @ linear.jacobian]), z
    )
    return Optimality(
        linear,
        multipliers,
        most,
        sizes,
        gap=frank_wolfe_gap(box, linear, multipliers) / scale,
        violation=violation,
        needs_penalty=bool(owed and gains[0] < _STUCK * owed),
        is_infeasible=bool(owed and gains[1] < _STUCK * (multipliers @ excess)),
    )
