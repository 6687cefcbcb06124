"""From a control to the point at which the state solves the PDE."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.models.interface import EliminableModel
from sisqo_pde.reduced.point import FullPoint, Origin, ReducedPoint, SolveCount
from sisqo_pde.sampling.batches import Batch, whole_sum
from sisqo_pde.sqp.model import PdePoint


class NoState(Breakdown):
    def __init__(self, detail: str = "") -> None:
        Exception.__init__(self, f"Newton's method found no state that solves its PDE.{detail}")
        self.status = "infeasible"


class FullModel:
    """Keeps the state as a variable. The objective is taken on `batch`, or without samples."""

    def __init__(self, inner: EliminableModel, batch: Batch | None = None) -> None:
        self.inner, self.solves = inner, SolveCount()
        self.batch = batch or whole_sum(inner.comm, None)

    def at(self, x: np.ndarray, setting: InputValues, earlier: None = None) -> FullPoint:
        return FullPoint(self.inner.at(filled(self.inner.start, x), setting), self.batch, setting)

    def discard(self, point: FullPoint, x: np.ndarray) -> None:
        """The point at x and its inputs are not needed again."""


class ReducedModel:
    """Eliminates the state. Arrays hold this rank's entries of the controls."""

    def __init__(
        self,
        inner: EliminableModel,
        nominal: InputValues,
        batch: Batch | None = None,
        one_objective: bool = False,
    ) -> None:
        """`one_objective`: as a function of the state and the control, all inputs have the same."""
        self.inner, self.solves = inner, SolveCount()
        self.batch = batch or whole_sum(inner.comm, None)
        self._setting, self._start = nominal, inner.halves.part(inner.start, 0)
        self._nominal: tuple[np.ndarray, ReducedPoint] | None = None
        self._origin = Origin(inner, self.batch, nominal) if one_objective else None

    def at(
        self, z: np.ndarray, setting: InputValues | None = None, earlier: ReducedPoint | None = None
    ) -> ReducedPoint:
        """`earlier` has the same inputs. Newton's method starts from its state, then from that of
        the nominal inputs, then from the user's."""
        inner, sampled, setting = self.inner, setting is not None, setting or self._setting
        if inner.traits.linear:
            rest = inner.at(inner.halves.join(None, z), setting)
            elimination = earlier.elimination if earlier else rest.elimination
            self.solves.forward += 1
            state = -elimination.state_solver.solve(rest.constraints)
            found = self._point(inner.at(inner.halves.join(state, z), setting), setting, earlier)
            found.elimination = elimination
            return found
        starts = [lambda: self.nominal(z).state] * sampled + [lambda: self._start]
        for start in [lambda: earlier.state, *starts] if earlier else starts:
            point, solved = self._solved(start(), z, setting)
            if solved:
                return self._point(point, setting, earlier)
        check_time()
        point.elimination.state_solver.solve(point.constraints)  # if singular, it names the cause
        raise NoState(point.failure)

    def begin_at(self, state: PETSc.Vec) -> None:
        """In place of the user's start."""
        self._start = state

    def nominal(self, z: np.ndarray) -> ReducedPoint:
        """With the nominal inputs. Where that PDE has no solution, it has its last state."""
        inner, setting = self.inner, self._setting
        known, last = self._nominal or (None, None)
        if last is None or inner.comm.allreduce(known is None or not np.array_equal(known, z)):
            state = self._start if last is None else last.state
            point, solved = self._solved(state, z, setting)
            point = point if solved else inner.at(inner.halves.join(state, z), setting)
            self._nominal = z.copy(), (last := self._point(point, setting, last))
        return last

    def discard(self, point: ReducedPoint, z: np.ndarray) -> None:
        """A march has no factor that the next sample could take over."""

    def _point(
        self, point: PdePoint, setting: InputValues, earlier: ReducedPoint | None
    ) -> ReducedPoint:
        """It takes over from `earlier` what does not depend on the control."""
        inner, batch = self.inner, self.batch
        origin = earlier.origin if earlier else self._origin or Origin(inner, batch, setting)
        found = ReducedPoint(inner, point, batch, setting, self.solves, origin)
        if earlier and inner.traits.linear and "elimination" in vars(earlier):
            found.elimination = earlier.elimination
        return found

    def _solved(
        self, state: PETSc.Vec, z: np.ndarray, setting: InputValues
    ) -> tuple[PdePoint, bool]:
        self.solves.forward += 1
        point = self.inner.at(self.inner.halves.join(state, z), setting)
        with suppress(Breakdown):
            return self.inner.solve_state(point)
        return point, False
