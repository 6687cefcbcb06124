"""One chain of generalized pCN (Pinski, Simpson, Stuart and Weber, 2015).

It moves in the coordinates in which the Laplace approximation is standard normal. A proposal keeps
that law, so only the posterior's departure from it decides, and a finer mesh costs no more steps.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sisqo_pde.inference.densities import Normal
from sisqo_pde.inference.gaussian import Laplace
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import ReducedPoint

_ACCEPTANCE = 0.3  # that the warm-up aims at
_MOST_KEPT = 64  # controls of one chain
_MODES = 4  # leading eigenvectors whose coordinates are recorded
_STARTS = 30


class Position(NamedTuple):
    noise: np.ndarray
    control: np.ndarray
    excess: float  # of the objective over the Gaussian's; infinite where the density is 0
    record: np.ndarray


@dataclass
class Walk:
    """All that a chain remembers."""

    number: int
    noise: np.ndarray
    sums: np.ndarray  # of the control's distance from the best fit, and of its square
    done: int = 0  # steps, with the warm-up
    size: float = 1.0  # of a step. At 1, proposals are independent draws
    accepted: int = 0
    failed: int = 0
    stride: int = 1  # steps between the kept controls
    kept: list[np.ndarray] = field(default_factory=list)
    trace: list[np.ndarray] = field(default_factory=list)


class Walker:
    def __init__(
        self, gaussian: Laplace, reduced: ReducedModel, best: ReducedPoint, warmup: int, seed: int
    ) -> None:
        self._gaussian, self._reduced, self._best = gaussian, reduced, best
        self._prior, self._warmup, self._seed = gaussian.prior, warmup, seed
        self._modes = gaussian.vectors[:_MODES]
        self._scalars = [
            (i, part) for i, part in enumerate(self._prior.parts) if isinstance(part, Normal)
        ]
        self._at: tuple[Walk, Position] | None = None

    def shapes(self, listed: bool) -> dict[str, tuple[int, ...]]:
        """Of what a record holds, before the values of the forms."""
        shapes: dict[str, tuple[int, ...]] = {"objective": ()}
        shapes |= {f"control_{i}" if listed else "control": p.shape for i, p in self._scalars}
        return shapes | ({"modes": (len(self._modes),)} if len(self._modes) else {})

    def begin(self, number: int) -> Walk:
        """At a draw, or nearer to the best fit if the density vanishes there."""
        noise = self._prior.noise(np.random.default_rng([self._seed, number, 0, 3]))
        for _ in range(_STARTS):
            if math.isfinite(self._position(noise)[0].excess):
                break
            noise = noise / 2
        else:
            noise = 0 * noise
        return Walk(number, noise, np.zeros((2, len(noise))))

    def advance(self, walk: Walk) -> None:
        if self._at is None or self._at[0] is not walk:
            self._at = walk, self._position(walk.noise)[0]
        walk.done, here = walk.done + 1, self._at[1]
        rng = np.random.default_rng([self._seed, walk.number, walk.done, 3])
        proposal = math.sqrt(1 - walk.size**2) * here.noise + walk.size * self._prior.noise(rng)
        there, failed = self._position(proposal)
        chance = math.exp(min(here.excess - there.excess, 0.0))
        if accepted := rng.random() < chance:
            self._at, here, walk.noise = (walk, there), there, proposal
        if (count := walk.done - self._warmup) <= 0:
            walk.size = min(walk.size * math.exp(2 * (chance - _ACCEPTANCE) / walk.done**0.6), 1.0)
            return
        walk.accepted, walk.failed = walk.accepted + int(accepted), walk.failed + failed
        walk.trace.append(here.record)
        offset = here.control - self._gaussian.centre
        walk.sums += offset, offset**2
        if count % walk.stride == 0:
            walk.kept.append(here.control)
            if len(walk.kept) == _MOST_KEPT:
                walk.kept, walk.stride = walk.kept[1::2], 2 * walk.stride

    def _position(self, noise: np.ndarray) -> tuple[Position, bool]:
        """And whether the PDE or the objective failed there."""
        prior, controls = self._prior, self._reduced.inner.controls
        control = self._gaussian.at(noise) if prior.dot(noise, noise) else self._gaussian.centre
        nowhere = Position(noise, control, math.inf, np.zeros(0))
        if controls.bounds:
            outside = (control < controls.bounds[0]) | (control > controls.bounds[1])
            if prior.comm.allreduce(int(outside.any())):
                return nowhere, False
        try:
            point = self._reduced.at(control, earlier=self._best)
            value, forms = point.value, point.point.integrals if controls.limits else np.zeros(0)
        except Breakdown:
            return nowhere, True
        if not math.isfinite(value):
            return nowhere, True
        scalars = [p.published(control[prior.slices[i]], "").ravel() for i, p in self._scalars]
        record = np.concatenate([[value], *scalars, prior.dot(self._modes, noise), forms])
        return Position(noise, control, value - prior.dot(noise, noise) / 2, record), False
