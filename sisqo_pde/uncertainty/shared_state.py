"""The risk of a random objective under a deterministic PDE, whose state all samples share."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell
from sisqo_pde.options import Options
from sisqo_pde.process.groups import Team
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.statement.risk import MeanVariance
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.objective import Objective, ObjectiveAt
from sisqo_pde.uncertainty.passes import Passes
from sisqo_pde.uncertainty.risk import measure_of
from sisqo_pde.uncertainty.terms import Terms


class RiskModel:
    def __init__(self, nominal: Nominal, options: Options) -> None:
        self._nominal, inner = nominal, nominal.inner
        self.comm, self.source, self.close = inner.comm, nominal.source, nominal.close
        self.start, self.controls, self.state_limits = (
            inner.start,
            inner.controls,
            inner.state_limits,
        )
        self.traits = replace(inner.traits, quadratic=False, shared_hessian=False)
        self.terms, measure = Terms(inner), measure_of(nominal.risk, inner.start)
        team = Team(self.comm)
        passes = Passes(self.terms, nominal.slots, self.source, self.start, options, team)
        self.objective = Objective(passes, measure, False, self.start)
        self.relaxations, self.least_batch = measure.relaxations, measure.least_batch
        convex = not isinstance(nominal.risk, MeanVariance)
        self.solvers: Any = _Solvers(self.terms, self.objective, convex)
        self.fields: Any = _Fields(inner.fields, self.objective)

    def at(self, x: PETSc.Vec) -> "_Point":
        return _Point(self, self._nominal.inner.at(x, self._nominal.setting))

    def solve_state(self, point: "_Point") -> tuple["_Point", bool]:
        solution, solved = self._nominal.inner.solve_state(point.shared)
        return _Point(self, solution), solved


class _Point(ObjectiveAt):
    """All but the objective is that of `shared`."""

    def __init__(self, model: RiskModel, shared: Any) -> None:
        super().__init__(model.objective, shared.x)
        self.shared, self._terms = shared, model.terms

    def __getattr__(self, name: str) -> Any:
        return getattr(self.shared, name)

    def hessian(self, y: PETSc.Vec | None, batch: Batch) -> PETSc.Mat:
        risk = self.curvature(batch, newton=False)
        if y is None or self._terms.inner.traits.linear:
            return risk
        both, own = (self.shared.hessian(given, self._terms.only) for given in (y, None))

        def product(d: PETSc.Vec, result: PETSc.Vec) -> None:
            result.waxpy(1.0, risk @ d, both @ d - own @ d)

        return Shell.of(self._terms.inner.comm, self.x.sizes, self.x.sizes, product)


class _Solvers:
    """Those of the nominal objective."""

    def __init__(self, terms: Terms, objective: Objective, convex: bool) -> None:
        self._inner, self._only = terms.inner.solvers, terms.only
        self._objective, self._convex = objective, convex

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def build(self, point: _Point, batch: Batch) -> Any:
        steps: Any = self._inner.build(point.shared, self._only)
        steps.residual_bounds_error &= self._convex
        metric = steps.metric
        self._objective.scale = metric.layout.join(metric.state_weights, metric.cost.diagonal)
        return steps

    def outdated(self, point: _Point, batch: Batch) -> bool:
        return self._inner.outdated(point.shared, self._only)


class _Fields:
    def __init__(self, inner: Any, objective: Objective) -> None:
        self._inner, self._objective = inner, objective

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def publish(self, x: PETSc.Vec, y: PETSc.Vec, held: np.ndarray | None) -> dict[str, Any]:
        return dict(self._inner.publish(x, y, held)) | self._objective.findings()
