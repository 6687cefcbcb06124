"""The tangential subproblem on a region of admissible controls.

It is solved by the primal-dual active set method of Hintermueller, Ito and Kunisch (2003), which
is a semismooth Newton method. That method can cycle when the regularization is small. Whenever
it stops finding lower points, interior points find it a better set, or else a watchdog damps it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.sqp.metric import root_of_product
from sisqo_pde.sqp.solver import EXHAUSTED, Tangential
from sisqo_pde.sqp.subproblem import (
    Candidate,
    NonsmoothChange,
    ResidualTarget,
    Subproblem,
)
from sisqo_pde.steps.reduced.feasible_set import FeasibleSet, Stationarity
from sisqo_pde.steps.reduced.interior import InteriorPoint
from sisqo_pde.steps.reduced.linear_constraints import NullSpace
from sisqo_pde.steps.reduced.projected_metric import ReducedParts
from sisqo_pde.steps.reduced.subproblem import ReducedSubproblem

# After a clip the residual sits in a few stiff modes, so a looser solve picks wrong sets.
_FACE_TOLERANCE = 1e-4
_COARSE_TOLERANCE = 1e-2  # a faithful coarse space solves for those modes
_DAMPED_TOLERANCE = 0.1  # for a step that is only one of many
_NEAR = 1e-3  # a distance from a limit, as a share of the residual
_MAX_FACES = 100
_PATIENCE = 2  # steps without a lower point before damping


class _Trial(NamedTuple):
    """An admissible change of the control, and the subproblem's gradient there."""

    step: np.ndarray
    gradient: np.ndarray
    found: Stationarity
    residual: float


class _Face(NamedTuple):
    found: Stationarity  # tells the held entries, and the side to which others leave a zero
    rows: np.ndarray  # those that stay at a limit


@dataclass
class _Watchdog:
    """One step uphill is often the way to the right set. After several, the steps are damped."""

    shift: float  # that of the subproblem
    misses: int = 0  # steps since the lowest point
    damping: float = 0.0
    most: float = 0.0  # the greatest damping so far

    def note_descent(self) -> None:
        self.misses = 0
        self.damping = self.damping / 3 if self.damping >= 0.3 * (1 + self.shift) else 0.0

    def turns_back(self) -> bool:
        """Whether to return to the lowest point, with more damping."""
        if self.misses % _PATIENCE:
            return False
        self.damping = 10 * max(self.damping, 1 + self.shift)
        self.most = max(self.most, self.damping)
        return True


class ActiveSetSolve:
    """`region` has the changes of the control from x. This solve starts after the normal step."""

    def __init__(self, parts: ReducedParts, subproblem: Subproblem, region: FeasibleSet) -> None:
        self._parts, self._subproblem, self._cost = parts, subproblem, parts.metric.control
        self._reduced = ReducedSubproblem(parts, subproblem)
        normal = subproblem.v.array_r[parts.metric.layout.slices[1]]
        self._region, self._normal_cost = (
            region.seen_from(normal),
            region.cost_rise(0 * normal, normal),
        )
        self._pull = subproblem.iterate.row_multipliers @ region.rows  # part of the Lagrangian
        self._gradient = self._reduced.gradient.array_r - self._pull
        self._iterations, self._was_inside = 0, False
        self._start = self._trial(np.zeros_like(self._gradient))

    def run(self) -> Tangential:
        accuracy, reduced = self._subproblem.accuracy, self._reduced
        best = trial = self._start
        face, first = self._face(best.step, best.found), best.residual
        target = ResidualTarget(self._subproblem, first)
        floor = max(accuracy.enough, accuracy.needed if math.isfinite(accuracy.needed) else 0.0)
        watchdog = _Watchdog(self._subproblem.shift)
        for _ in range(_MAX_FACES):
            step = partial(self._parts.metric.layout.join, None, best.step)
            if not watchdog.misses and target.is_met(best.residual, step):
                candidate = self._judge(best)
                if candidate.test or candidate.lacks_curvature or target.bound == 0:
                    return Tangential(candidate, self._iterations)
                target.lower_to(best.residual / 10)
            if (
                target.bound <= EXHAUSTED * first
                or self._iterations >= self._subproblem.max_iterations
            ):
                failure = Breakdown(
                    "krylov_stalled", "It reached its iteration limit, or rounding error."
                )
                return Tangential(self._judge(best), self._iterations, failure)
            enough = min(target.bound, floor if math.isnan(target.final) else target.final) / 2
            trial, face = self._newton_step(trial, face, watchdog.damping, enough)
            if reduced.too_slow:
                return Tangential(None, self._iterations, Breakdown("krylov_stalled"))
            if lower := self._rise(best, trial) < 0:
                best = trial
            if not reduced.convex:
                return self._unfinished(best)
            if lower:
                watchdog.note_descent()
                continue
            watchdog.misses += 1
            own = self._face(best.step, best.found)
            changes = self._region.comm.allreduce((own.found.held != face.found.held).sum())
            settled = not changes and np.array_equal(own.rows, face.rows)
            if settled and not watchdog.damping and (candidate := self._judge(best)).test:
                return Tangential(candidate, self._iterations)  # only rounding error is left
            if watchdog.misses == _PATIENCE and not settled and self._may_go_inside():
                trial, face = self._from_inside(trial)
                watchdog.misses, watchdog.damping = 1, 0.0
            elif watchdog.turns_back():
                trial, face = best, own
                if watchdog.misses >= 3 * _PATIENCE:
                    break
        # A more convex subproblem is an easier one.
        return Tangential(self._judge(best), self._iterations, shift=math.sqrt(watchdog.most))

    def _unfinished(self, best: _Trial) -> Tangential:
        """At negative curvature."""
        reduced, subproblem = self._reduced, self._subproblem
        shift = 2 * (reduced.lack + subproblem.shift)
        useful = subproblem.descent_suffices and best is not self._start
        return Tangential(
            None, self._iterations, None, shift, self._judge(best) if useful else None
        )

    def _trial(self, step: np.ndarray) -> _Trial:
        product = self._reduced.hessian(self._cost.vector(step), exact=True)
        gradient = self._gradient + product.array_r
        found = self._region.stationarity(step, gradient)
        left = self._cost.vector(found.residual)
        return _Trial(
            step, gradient, found, root_of_product(left, applied(self._cost.inverse, left))
        )

    def _rise(self, start: _Trial, end: _Trial) -> float:
        """Exact for a quadratic, and free of cancellation."""
        smooth = self._region.dot((start.gradient + end.gradient) / 2, end.step - start.step)
        return smooth + self._region.cost_rise(start.step, end.step)

    def _face(
        self, step: np.ndarray, found: Stationarity, pressed: np.ndarray | bool = False
    ) -> _Face:
        region, signs = self._region, np.sign(found.multipliers)
        if not len(signs):
            return _Face(found, np.zeros(0, dtype=bool))
        least, most = region.room(step)
        # The errors of solves leave a row that is at its limit with a little room.
        size = math.sqrt(region.dot(found.residual, found.residual / region.diagonal))
        near = np.where(signs > 0, most, -least) <= _NEAR * size * region.lengths
        return _Face(found, pressed | ((signs != 0) & near) | (region.least == region.most))

    def _judge(self, trial: _Trial) -> Candidate:
        forces = trial.found.residual - trial.gradient - self._pull
        rise = self._region.cost_rise(0 * trial.step, trial.step)
        kept = NonsmoothChange(self._normal_cost, rise)
        return self._reduced.judge(self._cost.vector(trial.step), forces, kept)

    def _newton_step(
        self, start: _Trial, face: _Face, damping: float, floor: float
    ) -> tuple[_Trial, _Face]:
        """Minimise on the face. Returns the nearest admissible point, and the next face."""
        cost, reduced, held, region = self._cost, self._reduced, face.found.held, self._region
        piece, slope = region.piece(start.step, face.found, face.rows)
        gradient = start.gradient
        inverse = self._parts.precondition(held, self._subproblem.shift + damping)

        def free(values: np.ndarray) -> PETSc.Vec:
            return cost.vector(np.where(held, 0.0, values))

        def damped(d: PETSc.Vec) -> np.ndarray:
            return (reduced.hessian(d) + damping * applied(cost.matrix, d)).array_r

        space = NullSpace([free(row) for row in region.rows[face.rows]], inverse)
        rhs, bound = free(-gradient - slope), 0.0
        noise = 1e-13 * root_of_product(rhs, applied(inverse, rhs)) if face.rows.any() else 0.0

        faithful = self._parts.plan.inexact_solves
        margin, share = (1e-3, _COARSE_TOLERANCE) if faithful else (0.0, _FACE_TOLERANCE)
        share = _DAMPED_TOLERANCE if self._subproblem.shift > 1e-3 else share

        def stop(_: PETSc.KSP, iteration: int, residual: float) -> bool:
            nonlocal bound
            if iteration == 0:
                bound = max(
                    share * residual,
                    min(floor, residual / 2),
                    noise,
                )
            reduced.looseness = margin * bound / (residual or 1.0)
            return residual <= bound

        d, iterations, failure = reduced.conjugate_gradients(
            lambda d: space.cleaned(free(damped(d))), space.precondition, space.cleaned(rhs), stop
        )
        self._iterations, reduced.looseness = self._iterations + iterations, margin * share
        if not reduced.convex:
            return start, face
        if failure and failure.status != "krylov_stalled":
            raise failure
        step, clipped, pressed = piece.project(start.step + d.array_r)
        # Multipliers come from before the clip; those after it are all disturbance.
        clipped, pressed = clipped & ~held, pressed & ~face.rows
        found = region.stationarity(step, gradient + damped(d), clipped, pressed)
        return self._trial(step), self._face(step, found, pressed)

    def _may_go_inside(self) -> bool:
        """Only a coarse space keeps CG short under the barrier's diagonal."""
        coarse = self._parts.plan.preconditioner == "coarse_space"
        return coarse and not (self._was_inside or len(self._region.rows))

    def _from_inside(self, last: _Trial) -> tuple[_Trial, _Face]:
        """The face that interior points tend to. `last` tells the size of a step."""
        region, shift = self._region, self._subproblem.shift
        search = InteriorPoint(
            self._reduced,
            self._cost,
            lambda diagonal, fixed: self._parts.precondition(fixed, shift, diagonal),
            region,
            math.sqrt(region.dot(last.step, region.diagonal * last.step)) or last.residual,
        )
        step, held = search.run(self._trial(search.step).gradient)
        self._iterations, self._was_inside = self._iterations + search.iterations, True
        trial = self._trial(step)
        return trial, self._face(step, region.stationarity(step, trial.gradient, held))
