"""The responses to a few curves in time, from one impulse for each where all steps are alike."""

from collections.abc import Callable
from typing import Self

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import CONTROL, STATE
from sisqo_pde.fem.time.timeline import Link, Timeline
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.elimination import Elimination

_ALIKE = 1e-9  # the relative difference of a convolution from a march


class Impulses:
    """A later impulse has the same response, only later. So a response is a convolution."""

    def __init__(self, line: Timeline, elimination: Elimination) -> None:
        self._line, self._elimination, self._like = (
            line,
            elimination,
            elimination.coupling.createVecRight(),
        )
        self._mine = slice(*self._like.owner_range)
        # For each entry of all controls: its step, and the entry of its curve in the first step.
        own = line.rows(np.arange(*self._like.owner_range), range(CONTROL, len(line.sizes)))
        pairs = [np.broadcast_arrays(np.arange(len(part))[:, None], part[0]) for part in own]
        steps, firsts = (
            np.concatenate(line.comm.allgather(np.concatenate([p[i].ravel() for p in pairs])))
            for i in (0, 1)
        )
        heads, self._curves = np.unique(firsts, return_inverse=True)
        self._steps, self._count = steps, len(heads)
        units = (self._vector(np.arange(len(steps)) == head) for head in heads)
        responses = np.array([elimination.response(unit).array_r.copy() for unit in units])
        self._basis = responses.reshape(len(heads) * line.steps, line.sizes[STATE][0])

    @classmethod
    def of(cls, line: Timeline, elimination: Elimination) -> Self | None:
        """None unless a convolution gives the response to an irregular control."""
        found = cls(line, elimination)
        probe = np.sin(np.arange(1.0, len(found._steps) + 1) ** 2)
        sizes = line.comm.allreduce((found._basis**2).reshape(found._count, -1).sum(axis=1))
        probe /= np.sqrt(np.where(sizes > 0, sizes, 1))[found._curves]
        true = elimination.response(found._vector(probe))
        return (
            found
            if (true - filled(true, found.image(probe))).norm() <= _ALIKE * true.norm()
            else None
        )

    def _vector(self, control: np.ndarray) -> PETSc.Vec:
        return filled(self._like, control[self._mine])

    def _lags(self, step: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of the basis that each control adds to a step, and whether it adds any."""
        lags = step - self._steps
        return self._curves * self._line.steps + np.maximum(lags, 0), lags >= 0

    def image(self, control: np.ndarray) -> np.ndarray:
        steps = np.arange(self._line.steps)[:, None]
        rows, felt = self._lags(steps)
        shares = np.zeros((len(steps), len(self._basis)))
        np.add.at(shares, (steps, rows), felt * control)
        return (shares @ self._basis).ravel()

    def extend(self, control: np.ndarray) -> PETSc.Vec:
        return self._elimination.layout.join(self.image(control), control[self._mine])

    def rows(self, entries: np.ndarray) -> np.ndarray:
        steps, nodes = np.divmod(entries, max(self._basis.shape[1], 1))
        rows, felt = self._lags(steps[:, None])
        return felt * self._basis[rows, nodes[:, None]]

    def reduced(self, hessian: PETSc.Mat) -> np.ndarray:
        count = len(self._steps)
        if not (links := getattr(hessian, "blocks", ())) or not isinstance(links[0], Link):
            images = (hessian @ self.extend(unit) for unit in np.eye(count))
            return self._line.comm.allreduce(np.array([self._pulled(image) for image in images]))
        total, grams = np.zeros((count, count)), {}
        for link in links:
            (left, rows), (right, columns) = map(self._part, (link.row, link.column))
            if (
                key := (id(link.matrix), link.transposed, link.row[0], link.column[0])
            ) not in grams:
                grams[key] = (
                    left() @ np.array([self._line.product(link, u).copy() for u in right()]).T
                )
            total[np.ix_(rows[1], columns[1])] += (
                link.weight * grams[key][np.ix_(rows[0][rows[1]], columns[0][columns[1]])]
            )
        return self._line.comm.allreduce(total)

    def _part(
        self, place: tuple[int, int]
    ) -> tuple[Callable[[], np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """A basis of one part of x in one step, and which of its rows each control adds."""
        part, step = place
        if part == STATE:
            return lambda: self._basis, self._lags(step)
        line = self._line
        firsts = line.rows(self._curves[self._mine], range(CONTROL, len(line.sizes)))[
            part - CONTROL
        ][0]
        return lambda: (np.arange(self._count)[:, None] == firsts) * 1.0, (
            self._curves,
            self._steps == step,
        )

    def _pulled(self, gradient: PETSc.Vec) -> np.ndarray:
        """This rank's share of Z' times a gradient."""
        states, controls = (gradient.array_r[where] for where in self._elimination.layout.slices)
        steps = np.arange(self._line.steps)[:, None]
        rows, felt = self._lags(steps)
        total = (felt * (states.reshape(len(steps), -1) @ self._basis.T)[steps, rows]).sum(axis=0)
        total[self._mine] += controls
        return total
