"""The samples of a random PDE as functions of the control. Those with one operator form blocks."""

import math
from collections.abc import Generator, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.linalg.looseness import EXACT, solves_to
from sisqo_pde.models.stationary import StationaryModel, StationaryPoint
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import FullPoint, Origin, ReducedPoint
from sisqo_pde.statement.terminals import Terminal, reads

# It yields each right-hand side, with whether A is transposed, and is sent minus the solution.
type Solving = Generator[tuple[PETSc.Vec, bool], PETSc.Vec]

_ROUNDING = 1e-12  # of a right-hand side, in each part


class SteadyTerm(ReducedPoint):
    """One sample. Its derivatives pause at each solve, so that a block of samples can share it."""

    point: StationaryPoint
    load: PETSc.Vec | None = None  # until the adjoint is known: minus A times the state

    @property
    def has_gradient(self) -> bool:
        return "_first" in vars(self)

    @cached_property
    def _first(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        _in_lockstep(self, [self.find_gradient()])
        return self._first

    def find_gradient(self) -> Solving:
        if self._quadratic:
            slope, hessian = self.origin.derivatives
            gradient = slope + hessian @ self.point.x
        else:
            gradient = self.point.gradient(self._batch)
        if (adjoint := self._multiple_of_state(side := self._halves.part(gradient, STATE))) is None:
            self._solves.adjoint += 1
            adjoint = yield side, True
        reduced = self.point.control_forces(adjoint)
        reduced.array[:] += gradient.array_r[self._halves.slices[CONTROL]]
        self._first, self.load = (reduced, adjoint), None

    def _multiple_of_state(self, side: PETSc.Vec) -> PETSc.Vec | None:
        """The adjoint, if A is symmetric and `side` a multiple of the load, as for compliance."""
        load, operator = self.load, self.point.operator
        if load is None or not 0 < (square := load.dot(load)) < math.inf:
            return None
        factor, parts = side.dot(load) / square, operator.unknown.parts
        if not factor * factor * square >= 0.99 * side.dot(side):  # far cheaper than the next test
            return None
        fits = (parts.norms(side - factor * load) <= _ROUNDING * parts.norms(side)).all()
        return factor * self.state if fits and operator.solver().symmetric else None

    def find_product(self, direction: PETSc.Vec, newton: bool, image: PETSc.Vec) -> Solving:
        """It writes the Hessian's product with `direction` into `image`."""
        curved = newton and not self._model.traits.linear
        self._solves.forward += 1
        response = yield self.elimination.coupling @ direction, False
        step = self._halves.join(response, direction)
        forces = (self._lagrangian if curved else self._hessian) @ step
        self._solves.adjoint += 1
        adjoint = yield self._halves.part(forces, STATE), True
        self.elimination.reduce(forces, adjoint).copy(image)


def _in_lockstep(first: SteadyTerm, tasks: list[Solving]) -> None:
    """Run tasks of one kind to their end, all with the operator of the term `first`."""
    solutions: list[Any] = [None] * len(tasks)
    while requests := _resumed(tasks, solutions):
        tasks, (sides, transposed) = list(requests), zip(*requests.values(), strict=True)
        solutions = _negated(first.point.operator.solve_block(list(sides), transposed[0]))


def _resumed(tasks: list[Solving], solutions: list[Any]) -> dict[Solving, tuple[PETSc.Vec, bool]]:
    """The next request of each task that has one."""
    requests = {}
    for task, solution in zip(tasks, solutions, strict=True):
        with suppress(StopIteration):
            requests[task] = task.send(solution)
    return requests


def _negated(vectors: list[PETSc.Vec]) -> list[PETSc.Vec]:
    for vector in vectors:
        vector.scale(-1.0)
    return vectors


def gradients(block: Sequence[Any]) -> list[PETSc.Vec]:
    """`block` has one term of any kind, or steady ones with one operator."""
    if len(block) > 1 and (due := [t for t in dict.fromkeys(block) if not t.has_gradient]):
        _in_lockstep(due[0], [term.find_gradient() for term in due])
    return [term.gradient for term in block]


def products(block: Sequence[Any], direction: PETSc.Vec, newton: bool) -> list[PETSc.Vec]:
    """With the Hessian of each term of such a block."""
    if len(block) <= 1:
        return [term.product(direction, newton) for term in block]
    images = [direction.duplicate() for _ in block]
    pairs = zip(block, images, strict=True)
    _in_lockstep(block[0], [term.find_product(direction, newton, i) for term, i in pairs])
    return images


class _Rest(NamedTuple):
    """What samples share at the controls z and a state of zero. The nominal setting keeps it."""

    z: np.ndarray
    x: PETSc.Vec
    load: PETSc.Vec | None  # the residual there, if it is the same for all


class SteadyTerms(ReducedModel):
    """`random` are the inputs that the samples set."""

    inner: StationaryModel

    def __init__(
        self,
        inner: StationaryModel,
        nominal: InputValues,
        random: Sequence[Terminal],
        one_objective: bool,
    ) -> None:
        super().__init__(inner, nominal, None, one_objective)
        forms = inner.forms
        self.one_operator = inner.affine and forms.jacobian_inputs[STATE].isdisjoint(random)
        self._one_load = (
            inner.affine
            and not self.one_operator
            and not reads(forms.problem.bcs, list(random), inner.comm)
            and all(term.inputs.isdisjoint(random) for term in forms.loads.terms)
        )

    def block_size(self, z: np.ndarray) -> int:
        """How many samples to solve at once."""
        if self.one_operator:
            with suppress(Breakdown):  # a sample will meet it again, and be named
                point = self.inner.at(self._rest_at(z).x, self._setting)
                return point.operator.solver().block_size
        return 1

    def at(
        self, z: np.ndarray, setting: InputValues | None = None, earlier: ReducedPoint | None = None
    ) -> ReducedPoint:
        if not self.inner.affine:
            return super().at(z, setting, earlier)
        return self.block_at(z, [setting or self._setting], [earlier])[0]

    def block_at(
        self, z: np.ndarray, settings: Sequence[InputValues], earlier: Sequence[ReducedPoint | None]
    ) -> list[SteadyTerm]:
        """Of samples with one operator. The PDE is affine in the state, so one solve gives it."""
        inner, rest = self.inner, self._rest_at(z)
        starts = [inner.at(rest.x, setting) for setting in settings]
        operator = starts[0].operator
        loads = [start.constraints if rest.load is None else rest.load for start in starts]
        self.solves.forward += len(starts)
        # The derivatives of a nonlinear PDE depend on the state, also where they may be rough.
        with nullcontext() if inner.traits.linear else solves_to(EXACT):
            states = _negated(operator.solve_block(loads))
        terms = []
        for start, state, load, before in zip(starts, states, loads, earlier, strict=True):
            terms.append(term := self._point(start.with_state_moved(state), start.setting, before))
            term.load = load
        return terms

    def discard(self, point: FullPoint, z: np.ndarray) -> None:
        if isinstance(point, SteadyTerm) and not self.one_operator:
            point.point.retire()

    def _rest_at(self, z: np.ndarray) -> _Rest:
        inner, kept = self.inner, self._setting.kept
        last: _Rest | None = kept.get(_Rest)
        if last and inner.comm.allreduce(np.array_equal(last.z, z), op=MPI.LAND):
            return last
        x, load = inner.halves.join(None, z), None
        if self._one_load:
            residual = inner.residual(x, self._setting)
            load = residual if inner.is_at_rest() else None  # else the operator acts on it
        kept[_Rest] = rest = _Rest(z.copy(), x, load)
        return rest

    def _point(self, point: Any, setting: InputValues, earlier: ReducedPoint | None) -> SteadyTerm:
        inner, batch = self.inner, self.batch
        origin = earlier.origin if earlier else self._origin or Origin(inner, batch, setting)
        return SteadyTerm(inner, point, batch, setting, self.solves, origin)
