"""Bounds on the state, as a model that wraps another: the method of multipliers.

The objective gains a penalty on the state's distance from its bounds, which the multipliers shift.
Each update of those removes more of the penalty's bias. The penalty grows only while they are slow.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import applied, transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.models.interface import PdeFields, Relaxation, RunModel
from sisqo_pde.sampling.estimators import Termwise
from sisqo_pde.sqp.model import Batch
from sisqo_pde.steps.reduced.bounded import BoundedSteps

_FIRST, _GROWTH = (
    10.0,
    10.0,
)  # of the penalty, which starts at a multiple of the problem's curvature
_ENOUGH = 0.1  # the fall of the violation in one update that leaves the penalty as it is
_HOPELESS = 6  # updates in a row, each with a larger penalty, that leave the violation


class StateBounds:
    """The penalty. `lower` and `upper` are on the state's entries of x, which come first."""

    def __init__(self, like: PETSc.Vec, lower: np.ndarray, upper: np.ndarray) -> None:
        self._comm, self._entries = like.comm.tompi4py(), slice(len(lower))
        self.lower, self.upper = lower, upper
        self.weights, self.multipliers = like.duplicate(), like.duplicate()
        self._violation, self._failures = math.inf, 0

    def _spread(self, values: np.ndarray) -> PETSc.Vec:
        vector = self.weights.duplicate()
        vector.array[self._entries] = values
        return vector

    def _shift(self) -> np.ndarray:
        weights = self.weights.array_r[self._entries]
        return self.multipliers.array_r[self._entries] / np.where(weights > 0, weights, 1)

    def _excess(self, x: PETSc.Vec, step: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the state over its shifted bounds."""
        state, shift = x.array_r[self._entries], self._shift() + step
        return np.maximum(state - self.upper + shift, 0) + np.minimum(state - self.lower + shift, 0)

    def force(self, x: PETSc.Vec) -> PETSc.Vec:
        """The penalty's gradient, which is also the best estimate of the multipliers."""
        return self.weights * self._spread(self._excess(x))

    def change(self, x: PETSc.Vec, step: PETSc.Vec) -> tuple[float, PETSc.Vec, PETSc.Vec]:
        moved = step.array_r[self._entries]
        old, new = self._excess(x), self._excess(x, moved)
        within = old * new > 0
        rise = np.where(within, moved, new - old)
        height = np.where(within, moved**2, new**2 - old**2 - 2 * old * moved) / 2
        forces = self.weights * self._spread(rise), self.weights * self._spread(new != 0)
        return self.weights.dot(self._spread(height)), *forces

    def bias(self, point: Any) -> float:
        return float(self.force(point.x).dot(self._spread(self._excess(point.x)))) / 2

    def _errors(self, x: PETSc.Vec) -> np.ndarray:
        """How far the state is beyond a bound, or short of one that pushes on it."""
        return self._excess(x) - self._shift()

    def gap(self, point: Any, tol: float) -> tuple[float, bool]:
        errors, state = self._errors(point.x), point.x.array_r[self._entries]
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        size = self._comm.allreduce(abs(state[bounded]).max(initial=0), op=MPI.MAX)
        # A bound of 0 that holds the whole state has no size of its own.
        size = max(size, self._comm.allreduce(abs(self._shift()).max(initial=0), op=MPI.MAX))
        beyond = abs(state - np.clip(state, self.lower, self.upper)).max(initial=0)
        holds = bool(self._comm.allreduce(beyond, op=MPI.MAX) <= tol * size)
        return math.sqrt(self.weights.dot(self._spread(errors**2))), holds

    def update(self, point: Any) -> None:
        errors = self._errors(point.x)
        violation = math.sqrt(self.weights.dot(self._spread(errors**2)) / self.weights.sum())
        self._failures = self._failures + 1 if violation > 0.9 * self._violation else 0
        if self._failures >= _HOPELESS:
            worst = self._comm.allreduce(abs(errors).max(initial=0), op=MPI.MAX)
            raise Breakdown("infeasible", f"The bounds on the state stay violated by {worst:.3g}.")
        self.multipliers = self.force(point.x)
        if violation > _ENOUGH * self._violation or math.isinf(self._violation):
            self.weights = self.weights * _GROWTH
        self._violation = violation

    def calibrate(self, steps: Any) -> None:
        """Start at the curvature with which the objective, or the control's cost, resists."""
        metric = steps.metric
        bounded, pull = (
            np.isfinite(self.lower) | np.isfinite(self.upper),
            metric.state_weights.copy(),
        )
        pull.array[~bounded] = 0
        gradient = transposed_product(
            steps.elimination.coupling, steps.elimination.state_solver.solve_transposed(pull)
        )
        control = applied(metric.control.inverse, gradient)
        response = metric.layout.part(steps.elimination.extend(control), 0)
        moved = response.dot(pull * response)
        factor = _FIRST * max(1.0, control.dot(gradient) / moved if moved else 0.0)
        self.weights = self._spread(factor * pull.array_r)

    def identity(self) -> dict[str, list[PETSc.Vec]]:
        sides = self.lower, self.upper, np.isfinite(self.lower), np.isfinite(self.upper)
        return {"bounds on the state": [self._spread(side) for side in sides]}

    def save(self) -> tuple[dict[str, Any], dict[str, PETSc.Vec]]:
        numbers = {"violation": self._violation, "failures": self._failures}
        return numbers, {"weights": self.weights, "multipliers": self.multipliers}

    def restore(self, numbers: dict[str, Any], vectors: dict[str, PETSc.Vec]) -> None:
        self._violation, self._failures = numbers["violation"], numbers["failures"]
        self.weights, self.multipliers = vectors["weights"], vectors["multipliers"]


class BoundedStateModel:
    """`inner` must use the projected step solver."""

    def __init__(self, inner: RunModel, lower: np.ndarray, upper: np.ndarray) -> None:
        self._inner, self.penalty = inner, StateBounds(inner.start, lower, upper)
        self.comm, self.source, self.start = inner.comm, inner.source, inner.start
        self.controls, self.close = inner.controls, inner.close
        if isinstance(inner, Termwise):
            self.least_batch = inner.least_batch
        self.traits = replace(inner.traits, quadratic=False)
        self.relaxations: Sequence[Relaxation] = [*inner.relaxations, self.penalty]
        self.solvers, self.fields = (
            _Solvers(inner, self.penalty),
            inner.fields,
        )

    def at(self, x: PETSc.Vec) -> "_Point":
        return _Point(self._inner.at(x), self.penalty)

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> dict[str, Any]:
        fields, force = self._inner.publish(x, y, held), y.duplicate()
        force.array[:] = self.penalty.force(x).array_r[: y.local_size]
        return fields | {"state_multiplier": cast(PdeFields, self.fields).density(force)}

    def solve_state(self, point: "_Point") -> tuple["_Point", bool]:
        solution, solved = self._inner.solve_state(point.inner)
        return _Point(solution, self.penalty), solved


class _Wrapper:
    """Offers all of `inner` that it does not define."""

    def __init__(self, inner: Any, penalty: StateBounds) -> None:
        self.inner, self._penalty = inner, penalty

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)


class _Point(_Wrapper):
    """Its Hessian leaves the penalty out, since the step solver keeps that exactly."""

    def value(self, batch: Batch) -> float:
        return float(self.inner.value(batch)) + self._penalty.bias(self)

    def gradient(self, batch: Batch) -> PETSc.Vec:
        return self.inner.gradient(batch) + self._penalty.force(self.x)


class _Solvers(_Wrapper):
    def __init__(self, model: RunModel, penalty: StateBounds) -> None:
        super().__init__(model.solvers, penalty)
        self._controls = model.controls

    def build(self, point: _Point, batch: Batch) -> BoundedSteps:
        inner = self.inner.build(point.inner, batch)
        if self._penalty.weights.norm() == 0:
            self._penalty.calibrate(inner)
        return BoundedSteps(inner.parts, inner.parameters, self._controls, self._penalty)

    def outdated(self, point: _Point, batch: Batch) -> bool:
        return bool(self.inner.outdated(point.inner, batch))
