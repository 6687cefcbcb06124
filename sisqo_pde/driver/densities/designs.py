"""A model as a function of its controls alone, with or without samples."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.elimination import CONTROL, STATE
from sisqo_pde.models.interface import PdeModel
from sisqo_pde.models.stationary import StationaryModel, StationaryPoint
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.reduced.point import ReducedPoint
from sisqo_pde.sampling.batches import Batch, whole_sum
from sisqo_pde.state_solvers.operator import StateOperator
from sisqo_pde.steps.mirror.step import Linear
from sisqo_pde.uncertainty.model import RandomModel, RandomPoint
from sisqo_pde.uncertainty.terms import SteadyTerms


class SolvedDesign:
    """Like a RandomPoint, for a problem without samples. Derivatives are by the controls alone."""

    def __init__(self, reduced: ReducedPoint, terms: ReducedModel) -> None:
        self._halves = terms.inner.halves
        self._solves = terms.solves
        self.reduced = reduced
        self.x = reduced.point.x

    def value(self, batch: Batch) -> float:
        return self.reduced.value

    def gradient(self, batch: Batch) -> PETSc.Vec:
        return self.reduced.gradient

    @property
    def integrals(self) -> np.ndarray:
        return self.reduced.point.integrals

    @cached_property
    def _reduced_integrals(self) -> list[tuple[PETSc.Vec, PETSc.Vec]]:
        return [*map(self._reduce, self.reduced.point.integral_gradients)]

    def _reduce(self, gradient: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Like that of a ReducedPoint, without the matrix of the controls' coupling."""
        point = self.reduced.point
        side, own = (self._halves.part(gradient, part) for part in (STATE, CONTROL))
        if side.size and side.norm() == 0:  # as for a volume
            return own, side
        if not isinstance(point, StationaryPoint):
            return self.reduced.reduce(gradient)
        self._solves.adjoint += 1
        adjoint = -point.operator.solve_transposed(side)
        return own + point.control_forces(adjoint), adjoint

    @property
    def integral_gradients(self) -> list[PETSc.Vec]:
        return [gradient for gradient, _ in self._reduced_integrals]

    def adjoint(self, prices: np.ndarray) -> PETSc.Vec:
        """That of the Lagrangian, with these multipliers of the constraints."""
        total = self.reduced.adjoint.copy()
        for price, (_, adjoint) in zip(prices, self._reduced_integrals, strict=True):
            total.axpy(price, adjoint)
        return total


type Design = SolvedDesign | RandomPoint


class Designs:
    """Arrays hold this rank's unknowns of the controls. `pde` is the model of one PDE.

    Each finite limit of a constraint is one row of `signs @ integrals <= limits`.
    """

    def __init__(self, model: PdeModel | RandomModel) -> None:
        self._model = model
        self.pde: PdeModel
        self._terms: ReducedModel
        if isinstance(model, RandomModel):
            self.pde, self._terms = model.nominal.inner, model.terms
        elif isinstance(model, StationaryModel):
            self.pde, self._terms = model, SteadyTerms(model, model.setting, [], False)
        else:
            self.pde, self._terms = model, ReducedModel(model, model.setting)
        given = model.controls.limits
        limits = np.r_[given.upper, -given.lower] if given else np.zeros(0)
        unit = np.eye(len(limits) // 2)
        self.signs = np.r_[unit, -unit][np.isfinite(limits)]
        self.limits = limits[np.isfinite(limits)]

    def at(self, z: np.ndarray, earlier: Design | None = None) -> Design:
        """A nonlinear PDE starts from the state of `earlier`."""
        if isinstance(self._model, RandomModel):
            return self._model.at(filled(self._model.start, z))
        start = earlier.reduced if isinstance(earlier, SolvedDesign) else None
        return SolvedDesign(self._terms.at(z, earlier=start), self._terms)

    def again(self, x: PETSc.Vec) -> Design:
        """At the controls of x, from its state."""
        if self.pde is self._model:
            self._terms.begin_at(self.pde.halves.part(x, 0))
        return self.at(x.array_r[self._model.controls.entries].copy())

    def excess(self, design: Design) -> np.ndarray:
        return np.asarray(self.signs @ design.integrals - self.limits)

    def linearized(self, design: Design, batch: Batch) -> Linear:
        z = design.x.array_r[self._model.controls.entries].copy()
        rows = [gradient.array_r for gradient in design.integral_gradients]
        jacobian = self.signs @ np.reshape(rows, (len(rows), len(z)))
        return Linear(z, design.gradient(batch).array_r.copy(), self.excess(design), jacobian)

    def operator(self, z: np.ndarray) -> StateOperator:
        """At the state that the problem holds. With time, that of the first step."""
        pde = self.pde
        x = pde.halves.join(pde.halves.part(pde.start, 0), z)
        if isinstance(pde, StationaryModel):
            return pde.at(x, self._model.setting).operator
        return pde.at(x, self._model.setting).linearized(whole_sum(pde.comm, None)).operator

    def solves_per_operator(self, samples: int) -> int:
        """Roughly, if each step takes so many samples."""
        line, terms = self.pde.solvers.structure.timeline, self._terms
        if line:
            return 2 * line.steps
        return samples if isinstance(terms, SteadyTerms) and terms.one_operator else 1

    def by_control(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each control's part."""
        controls = self.pde.controls
        first = controls.entries.start
        return [values[piece.start - first : piece.stop - first] for piece in controls.pieces or ()]

    def volumes(self) -> np.ndarray:
        """Of each unknown, as a fraction of all of its control."""
        parts = self.by_control(self.pde.fields.control_lumps())
        return np.concatenate([part / self.pde.comm.allreduce(part.sum()) for part in parts])

    @property
    def solves(self) -> int:
        """With the state operator or its transpose, in this group of ranks."""
        return self._terms.solves.forward + self._terms.solves.adjoint
