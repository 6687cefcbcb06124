"""A random PDE, as a model that wraps another. Each sample's state is eliminated.

x holds the controls alone, and c is empty. What is left is an expectation, or a risk, under
deterministic constraints.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Layout, Shell, applied, block_matrix, filled
from sisqo_pde.linalg.elimination import without_state
from sisqo_pde.models.interface import Published
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.process.groups import Team
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.sampling.batches import Batch, drawn
from sisqo_pde.sampling.sources import Source
from sisqo_pde.sqp.controls import Controls
from sisqo_pde.sqp.model import PdePoint
from sisqo_pde.statement.analysis import depends
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.terminals import reads
from sisqo_pde.uncertainty.banded import BandedTerms
from sisqo_pde.uncertainty.failure import FAILURES, SampleFailure
from sisqo_pde.uncertainty.fields import RandomFields
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.objective import Objective, ObjectiveAt, weights_of
from sisqo_pde.uncertainty.passes import Passes
from sisqo_pde.uncertainty.risk import Mean, measure_of
from sisqo_pde.uncertainty.state_bounds import SampleBounds
from sisqo_pde.uncertainty.steps import RandomSolvers

_EVALUATED = 1000  # samples, by default


class RandomModel:
    source: Source | None

    def __init__(self, nominal: Nominal, team: Team, solved: bool = True) -> None:
        """Unless it is to be `solved`, its constraints may have samples without an exact mean."""
        options = nominal.planner.options
        problem, inner, risk = nominal.problem, nominal.inner, nominal.risk
        self.comm, self.source, self.close = inner.comm, nominal.source, nominal.close
        self.nominal, self.team, halves = nominal, team, inner.halves
        self.halves, self.setting = Layout(self.comm, [(0, 0), halves.sizes[1]]), nominal.setting
        self.elimination = without_state(self.halves)
        self.start, self.controls = halves.part(inner.start, 1), _controls(inner.controls, halves)
        self.traits = replace(
            inner.traits,
            quadratic=inner.traits.linear and inner.traits.quadratic and risk is None,
            shared_hessian=False,
            state_matters=False,
        )
        random = nominal.slots.terminals
        varies = reads(problem.bcs, random, self.comm) or depends(problem.objective, random)
        self.terms = (
            BandedTerms(inner, nominal.setting, random, one_objective=not varies)
            if isinstance(inner, StationaryModel)
            else ReducedModel(inner, nominal.setting)
        )
        self.passes = Passes(self.terms, nominal.slots, nominal.source, self.start, options, team)
        measure = measure_of(risk, self.start)
        self.objective = Objective(self.passes, measure, self.traits.quadratic, self.start)
        self.objective.one_hessian = _has_one_hessian(nominal)
        if inner.controls.state and self.passes.whole:
            each = SampleBounds(inner.controls.state, self.passes, self.passes.whole)
            self.controls = self.controls._replace(state=each)
        self.relaxations, self.least_batch = measure.relaxations, measure.least_batch
        self.unseen_weight = measure.unseen_weight
        parts = self.terms, self.objective, self.elimination, self.controls
        self.solvers = RandomSolvers(nominal, *parts)
        self.fields = RandomFields(nominal, self.terms, self.objective, team, options)
        self.no_rows = block_matrix(Layout(self.comm, [(0, 0)]), self.halves, [])
        self.random_limits = _has_random_limits(problem, nominal)
        if solved and self.random_limits and self.passes.whole is None:
            raise InputError(
                "A constraint on a random state or input holds in the mean, and the method needs "
                f"that mean exactly, which a {type(self.source).__name__} does not have. "
                "Draw a FiniteSum from it, or constrain the controls alone."
            )

    def at(self, x: PETSc.Vec, setting: InputValues | None = None) -> "RandomPoint":
        return RandomPoint(self, x)

    def solve_state(self, point: "RandomPoint") -> tuple["RandomPoint", bool]:
        return point, True

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> Published:
        return self.fields.publish(x, held)

    def outcomes(self, x: np.ndarray, count: int | None, seed: int) -> list[np.ndarray]:
        """Of so many draws, or of the whole sum: the costs, weights and constrained integrals."""
        vector, batch = filled(self.start, x), self.passes.whole
        if count or batch is None:
            batch = drawn(self.comm, self.nominal.source, seed, 0, count or _EVALUATED)
        try:
            rows = len(self.controls.limits.lower) if self.controls.limits else 0
            costs, integrals = self.passes.run("outcomes", batch, vector, rows)
        except SampleFailure as failure:
            raise InputError(str(failure)) from None
        return [costs + self.controls.sparse_cost(vector), weights_of(batch), integrals]


def _controls(inner: Controls, halves: Layout) -> Controls:
    first = halves.slices[1].start

    def mass(x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = applied(inner.mass, halves.join(None, x)).array_r[first:]

    pieces = inner.pieces and [slice(p.start - first, p.stop - first) for p in inner.pieces]
    return inner._replace(entries=slice(0, halves.sizes[1][0]), mass=mass, pieces=pieces)


def _has_one_hessian(nominal: Nominal) -> bool:
    """Whether the reduced Hessian is the same for every sample, and at every control."""
    inner: Any = nominal.inner
    if not (inner.traits.linear and inner.traits.quadratic):
        return False
    forms = inner.forms
    objective = [forms.objective, *filter(None, [getattr(forms, "final", None)])]
    groups = [*forms.jacobian, *(functional.second for functional in objective)]
    return all(t.inputs.isdisjoint(nominal.slots.terminals) for terms in groups for t in terms)


def _has_random_limits(problem: ControlProblem, nominal: Nominal) -> bool:
    random = [problem.state, *problem.observed, *nominal.slots.terminals]
    random += problem.time.previous_states if problem.time else []
    return any(depends(constraint.form, random) for constraint in problem.constraints)


class RandomPoint(ObjectiveAt):
    failure = ""

    def __init__(self, model: RandomModel, x: PETSc.Vec, measure: Mean | None = None) -> None:
        super().__init__(model.objective, x, measure)
        self._model, self.jacobian, self.elimination = model, model.no_rows, model.elimination
        self.constraints = model.halves.part(x, 0)

    def value(self, batch: Batch) -> float:
        if batch.final:  # one pass serves the objective and the state's moments
            self._costs[batch.numbers if batch.weights is None else None] = (
                self._model.fields.survey(self.x, batch)
            )
        return super().value(batch)

    def hessian(self, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        self._model.solvers.expect(self.x, 1 if self._objective.one_hessian else len(batch))
        return self.curvature(batch, newton=y is not None)

    @cached_property
    def _stateless(self) -> PdePoint:
        """Enough for integrals of the controls alone."""
        nominal = self._model.nominal
        return nominal.inner.at(nominal.inner.halves.join(None, self.x), nominal.setting)

    def _mean(self, method: str, *arguments: object) -> list[np.ndarray]:
        passes = self._model.passes
        assert passes.whole is not None
        means = passes.run(method, passes.whole, self.x, *arguments)
        self._objective.latest = self.x  # or its products would move every sample back
        return means

    @property
    def _count(self) -> int:
        limits = self._model.controls.limits
        return len(limits.lower) if limits else 0

    @cached_property
    def integrals(self) -> np.ndarray:
        if not self._model.random_limits:
            return self._stateless.integrals
        try:
            return self._mean("integrals", self._count)[0]
        except SampleFailure as failure:
            if failure.status not in FAILURES:
                raise
            return np.full(self._count, math.nan)

    @cached_property
    def integral_gradients(self) -> list[PETSc.Vec]:
        if self._model.random_limits:
            return [filled(self.x, row) for row in self._mean("integral_gradients", self._count)]
        halves = self._model.nominal.inner.halves
        return [halves.part(gradient, 1) for gradient in self._stateless.integral_gradients]

    def integral_hessian(self, weights: np.ndarray) -> PETSc.Mat | None:
        model, halves = self._model, self._model.nominal.inner.halves
        own = None if model.random_limits else self._stateless.integral_hessian(weights)
        if own is None and not model.random_limits:
            return None

        def product(d: PETSc.Vec, y: PETSc.Vec) -> None:
            if own is None:
                y.array[:] = self._mean("integral_product", d.array_r, weights)[0]
            else:
                halves.part(own @ halves.join(None, d), 1).copy(y)

        return Shell.of(model.comm, self.x.sizes, self.x.sizes, product)
