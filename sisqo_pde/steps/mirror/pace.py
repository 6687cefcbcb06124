"""How far a step of mirror descent goes, as learned from the steps before it.

The step size is the geometric mean of the last one and Barzilai and Borwein's, as in SiMPL. Each
entry has a factor of its own that falls when its slope changes sign, much as an asymptote does in
Svanberg's MMA. The momentum is Nesterov's, and it restarts after a step that was refused.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from sisqo_pde.steps.mirror.box import Box

_RISE, _FALL = 1.1, 0.8  # of an entry's factor
_WIDEST = 100.0  # a factor, or its inverse
_MOST_GROWTH = 100.0  # of the step size, where the problem is linear


@dataclass(frozen=True)
class Pace:
    size: float
    factors: np.ndarray
    momentum: np.ndarray  # is added to the latent variables
    streak: int = 0  # of steps since one was refused

    @classmethod
    def first(cls, box: Box, gradient: np.ndarray, scale: float) -> Self:
        """It moves no latent variable by more than 1. `scale` is that of the objective."""
        slopes = abs(gradient) * box.width / box.volumes
        steepest = box.comm.allreduce(slopes.max(initial=scale), op=MPI.MAX)
        return cls(1 / steepest, np.ones(len(slopes)), np.zeros(len(slopes)))

    def restarted(self, cut: float = 1.0) -> Self:
        return replace(self, size=cut * self.size, momentum=0 * self.momentum, streak=0)

    def after(
        self,
        box: Box,
        ends: tuple[np.ndarray, np.ndarray],
        slopes: tuple[np.ndarray, np.ndarray],
        heaviest: float,
    ) -> Self:
        """After a step between these `ends`, at which the Lagrangian has these `slopes`.

        `heaviest` limits the fraction of it that is carried into the next.
        """
        (old, new), latent = ends, box.latent(ends[1])
        move, change = latent - box.latent(old), box.fractions(new) - box.fractions(old)
        divergence = float(box.total(box.volumes / self.factors * change * move))
        curvature = abs(float(box.total((slopes[1] - slopes[0]) * (new - old))))
        size = _MOST_GROWTH * self.size if divergence else self.size
        if divergence and curvature:
            size = min(size, math.sqrt(self.size * divergence / curvature))
        rises = np.where(abs(latent) < 0.999 * box.reach, _RISE, 1.0)
        factors = self.factors * np.where((slopes[0] > 0) == (slopes[1] > 0), rises, _FALL)
        streak = self.streak + 1
        weight = min(streak / (streak + 3), heaviest)
        return type(self)(size, factors.clip(1 / _WIDEST, _WIDEST), weight * move, streak)
