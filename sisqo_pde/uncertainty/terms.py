"""One sample at one point: its cost, with derivatives by the variables of the outer model."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.models.interface import PdeModel
from sisqo_pde.process.groups import Shared
from sisqo_pde.sampling.batches import whole_sum


class SampleFailure(Breakdown, Shared):
    """A Breakdown whose message names a sample."""

    def __init__(self, status: str, message: str) -> None:
        Exception.__init__(self, message)
        self.status = status

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleFailure, (self.status, str(self))


class Terms:
    """Makes the terms of a problem whose state is a variable, and the same for all samples."""

    def __init__(self, inner: PdeModel) -> None:
        self.inner, self.solves = inner, 0
        self.only = whole_sum(inner.comm, None)  # the inner model has no samples of its own

    def at(self, x: np.ndarray, setting: InputValues, earlier: Any) -> "Term":
        vector = self.inner.start.duplicate()
        vector.array[:] = x
        return Term(self, self.inner.at(vector, setting))

    def discard(self, term: Any, x: np.ndarray) -> None:
        """The term at x and its setting are not needed again."""


class Term:
    def __init__(self, terms: Terms, point: Any) -> None:
        self._terms, self.point = terms, point

    @cached_property
    def cost(self) -> float:
        return float(self.point.value(self._terms.only))

    @cached_property
    def gradient(self) -> PETSc.Vec:
        return self.point.gradient(self._terms.only)

    @cached_property
    def _hessian(self) -> PETSc.Mat:
        return self.point.hessian(None, self._terms.only)

    def product(self, direction: PETSc.Vec, newton: bool) -> PETSc.Vec:
        """With the Hessian. Unless `newton`, without the curvature of the PDE."""
        return self._hessian @ direction


class ReducedTerms(Terms):
    """Makes the terms of a random PDE, whose variables are the controls."""

    def __init__(self, inner: PdeModel, nominal: InputValues) -> None:
        super().__init__(inner)
        self._setting, self._start = nominal, inner.halves.part(inner.start, 0)
        self._nominal: tuple[np.ndarray | None, Reduced | None] = None, None

    def nominal(self, x: np.ndarray) -> "Reduced":
        """The term of the nominal PDE. Where that has no solution, it has its last state."""
        known, term = self._nominal
        same = known is not None and np.array_equal(known, x)
        if term is None or self.inner.comm.allreduce(not same):
            state = self._start if term is None else term.state
            point, solved = self._solved(state, x, self._setting)
            point = (
                point if solved else self.inner.at(self.inner.halves.join(state, x), self._setting)
            )
            self._nominal = x.copy(), (term := Reduced(self, point, term))
        return term

    def at(self, x: np.ndarray, setting: InputValues, earlier: "Reduced | None") -> "Reduced":
        """Starts from the sample's last state, then from the nominal one, then from the user's."""
        inner = self.inner
        if inner.traits.linear:
            point = inner.at(inner.halves.join(None, x), setting)
            self.solves += 1
            state = -point.operator.solve(point.constraints)
            term = Reduced(self, inner.at(inner.halves.join(state, x), setting), earlier)
            vars(term).setdefault("_linearized", (point.operator, point.jacobian))
            return term
        starts = [lambda: self.nominal(x).state, lambda: self._start]
        for start in [lambda: earlier.state, *starts] if earlier else starts:
            point, solved = self._solved(start(), x, setting)
            if solved:
                return Reduced(self, point, earlier)
        check_time()
        point.operator.solve(point.constraints)  # a singular operator names its cause
        raise SampleFailure("infeasible", "Newton's method found no state that solves its PDE.")

    def discard(self, term: "Reduced", x: np.ndarray) -> None:
        operator: Any = vars(term).get("_linearized", [None])[0]
        if hasattr(operator, "retire") and operator is not self.nominal(x).point.operator:
            operator.retire()

    def _solved(self, state: PETSc.Vec, x: np.ndarray, setting: InputValues) -> tuple[Any, bool]:
        self.solves += 1
        point = self.inner.at(self.inner.halves.join(state, x), setting)
        with suppress(Breakdown):
            return self.inner.solve_state(point)
        return point, False


class Reduced(Term):
    """`point` solves the PDE. `earlier` is the same sample at another control."""

    def __init__(self, terms: Terms, point: Any, earlier: "Reduced | None") -> None:
        super().__init__(terms, point)
        self._halves, traits = terms.inner.halves, terms.inner.traits
        self._integral: tuple[np.ndarray | None, list[tuple[float, PETSc.Mat]]] = None, []
        constant = ["_linearized"] * traits.linear + ["_hessian", "_slope"] * traits.quadratic
        if earlier:
            vars(self).update({name: v for name, v in vars(earlier).items() if name in constant})

    @property
    def state(self) -> PETSc.Vec:
        return self._halves.part(self.point.x, 0)

    @cached_property
    def _linearized(self) -> tuple[Any, PETSc.Mat]:
        return self.point.operator, self.point.jacobian

    def reduce(self, gradient: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The gradient by the controls alone, and its adjoint."""
        operator, jacobian = self._linearized
        self._terms.solves += 1
        adjoint = -operator.solve_transposed(self._halves.part(gradient, 0))
        return self._halves.part(gradient + transposed_product(jacobian, adjoint), 1), adjoint

    def _extend(self, direction: PETSc.Vec) -> PETSc.Vec:
        operator, jacobian = self._linearized
        self._terms.solves += 1
        step = self._halves.join(None, direction)
        step.array[self._halves.slices[0]] = -operator.solve(jacobian @ step).array_r
        return step

    @cached_property
    def _first(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        if self._terms.inner.traits.quadratic:  # cheaper than an assembly at each point
            return self.reduce(self._slope + self._hessian @ self.point.x)
        return self.reduce(self.point.gradient(self._terms.only))

    @cached_property
    def _slope(self) -> PETSc.Vec:
        origin = self._terms.inner.at(self._halves.join(), self.point.setting)
        return origin.gradient(self._terms.only)

    @property
    def gradient(self) -> PETSc.Vec:  # type: ignore[override]
        return self._first[0]

    @property
    def adjoint(self) -> PETSc.Vec:
        return self._first[1]

    @cached_property
    def _lagrangian(self) -> PETSc.Mat:
        return self.point.hessian(self.adjoint, self._terms.only)

    def product(self, direction: PETSc.Vec, newton: bool) -> PETSc.Vec:
        curved = newton and not self._terms.inner.traits.linear
        hessian = self._lagrangian if curved else self._hessian
        return self.reduce(hessian @ self._extend(direction))[0]

    def integral_product(self, direction: PETSc.Vec, weights: np.ndarray) -> PETSc.Vec:
        """With the Hessian of a weighted sum of the limited integrals."""
        if not np.array_equal(self._integral[0], weights):  # type: ignore[arg-type]
            own = self.point.integral_hessian(weights)
            parts = [] if own is None else [(1.0, own)]
            if not self._terms.inner.traits.linear:
                gradient = self._halves.join()
                gradient.maxpy(weights, self.point.integral_gradients)
                both = self.point.hessian(self.reduce(gradient)[1], self._terms.only)
                parts += [(1.0, both), (-1.0, self._hessian)]
            self._integral = weights, parts
        if not (parts := self._integral[1]):
            return direction.duplicate()
        step = self._extend(direction)
        return self.reduce(sum(sign * (matrix @ step) for sign, matrix in parts))[0]
