"""Small samples of a linear PDE with a quadratic objective, whose operator is random.

Making their PETSc objects would take longer than their arithmetic. So all that they share is made
once, and a sample only maps its inputs to a band, factors that and solves with it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from sisqo_pde.dofs.matrices import merged
from sisqo_pde.fem.affine_operator import AffineOperator, Inputs
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.blocks import Block, Layout, Shell, filled
from sisqo_pde.linalg.elimination import CONTROL, STATE, Elimination
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.reduced.point import ReducedPoint
from sisqo_pde.state_solvers.band import BandFactor, BandLayout
from sisqo_pde.state_solvers.properties import is_symmetric
from sisqo_pde.statement import analysis
from sisqo_pde.statement.terminals import Terminal
from sisqo_pde.uncertainty.terms import SteadyTerms


def _as_sparse(rows: Layout, columns: Layout, blocks: list[Block]) -> sparse.csr_array:
    matrix = merged(rows, columns, blocks)
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.size)


class _Common:
    """What all samples share. It is `usable` if their operators are symmetric, and if B and the
    Hessian are sparse matrices."""

    def __init__(self, terms: "BandedTerms", nominal: InputValues) -> None:
        inner, forms = terms.inner, terms.inner.forms
        point = inner.at(inner.layout.join(), nominal)
        hessian = point.hessian_blocks(None, terms.batch)
        self.usable = not any(isinstance(b.matrix, Shell) for b in (*hessian, *point.coupling))
        if not self.usable:
            return

        def assemble(values: Inputs) -> PETSc.Mat:
            matrix = inner.at(point.x, InputValues(values, inner.setting)).operator.matrix
            self.usable = self.usable and is_symmetric(matrix, forms.state.parts)
            return matrix

        self.operator = AffineOperator(assemble, terms.in_operator, forms.state)
        self.layout = BandLayout(assemble(nominal.values))
        self.coupling = point.elimination.coupling
        rows = Layout(inner.comm, [forms.state.size])
        self.by_adjoint = sparse.csr_array(_as_sparse(rows, inner.layout, point.coupling).T)
        self.hessian = _as_sparse(inner.layout, inner.layout, hessian)
        self.slope = point.gradient(terms.batch).array_r.copy()
        self.like = [inner.halves.part(point.x, part) for part in (STATE, CONTROL)]


class BandedTerm(ReducedPoint):
    """One sample. It keeps its adjoint as an array, since few callers ask for that."""

    common: _Common
    factor: BandFactor

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self._halves, self.factor, self.common.coupling)

    def _reduced(self, gradient: np.ndarray) -> tuple[PETSc.Vec, np.ndarray]:
        (state, control), common = self._halves.slices, self.common
        self._solves.adjoint += 1
        adjoint = self.factor.inverse(-gradient[state])
        reduced = gradient[control] + (common.by_adjoint @ adjoint)[control]
        return filled(common.like[CONTROL], reduced), adjoint

    @cached_property
    def _first(self) -> tuple[PETSc.Vec, Any]:
        return self._reduced(self.common.slope + self.common.hessian @ self.point.x.array_r)

    @property
    def adjoint(self) -> PETSc.Vec:
        return filled(self.common.like[STATE], self._first[1])

    def product(self, direction: PETSc.Vec, newton: bool = True) -> PETSc.Vec:
        self._solves.forward += 1
        response = self.factor.inverse(-(self.common.coupling @ direction).array_r)
        return self._reduced(self.common.hessian @ np.concatenate([response, direction.array_r]))[0]


class BandedTerms(SteadyTerms):
    """Other problems go the general way, as does a sample that is not clearly definite."""

    def __init__(
        self,
        inner: StationaryModel,
        nominal: InputValues,
        random: Sequence[Terminal],
        one_objective: bool,
    ) -> None:
        super().__init__(inner, nominal, random, one_objective)
        forms = inner.forms
        self.in_operator = [given for given in random if given in forms.jacobian_inputs[STATE]]
        self._suits = (
            inner.comm.size == 1
            and inner.traits.linear
            and inner.traits.quadratic
            and one_objective
            and bool(self.in_operator)
            and len(forms.variables[STATE].lifts) == 1  # no Dirichlet control
            and all(inputs.isdisjoint(random) for inputs in forms.jacobian_inputs[CONTROL:])
            and all(_is_local(term.form, self.in_operator) for term in forms.jacobian[STATE])
        )

    @cached_property
    def _common(self) -> _Common:
        return _Common(self, self._setting)

    @cached_property
    def _like(self) -> PETSc.Mat:
        return self.inner.at(self.inner.start, self._setting).operator.matrix

    def _factor(self, setting: InputValues, earlier: ReducedPoint | None) -> BandFactor | None:
        if earlier:
            return earlier.factor if isinstance(earlier, BandedTerm) else None
        pool, state = self.inner.solvers.pool, self.inner.forms.state
        planned = pool.planner.factors(state.size[1], state.space.mesh.topology.dim, exact=True)
        if not (planned and pool.tries_band(self._like, state)):
            return None
        if not (common := self._common).usable:
            return None
        return common.layout.factor(common.operator.entries(setting.values))

    def at(
        self, z: np.ndarray, setting: InputValues | None = None, earlier: ReducedPoint | None = None
    ) -> ReducedPoint:
        if not (self._suits and setting and (factor := self._factor(setting, earlier))):
            return super().at(z, setting, earlier)
        assert self._origin
        inner, rest = self.inner, self._rest_at(z)
        load = inner.residual(rest.x, setting) if rest.load is None else rest.load
        self.solves.forward += 1
        x = filled(inner.start, np.concatenate([factor.inverse(-load.array_r), z]))
        term = BandedTerm(
            inner, inner.at(x, setting), self.batch, setting, self.solves, self._origin
        )
        term.common, term.factor = self._common, factor
        return term


def _is_local(form: ufl.Form, inputs: Sequence[Terminal]) -> bool:
    """Whether an AffineOperator can stand for the form."""
    domain = form.arguments()[0].ufl_function_space().ufl_domain()
    fields = [given for given in form.coefficients() if given in set(inputs)]
    return (
        analysis.is_affine(form, set(inputs))
        and all(i.integral_type() in ("cell", "exterior_facet") for i in form.integrals())
        and all(i.ufl_domain() == domain for i in form.integrals())
        and all(field.ufl_function_space().ufl_domain() == domain for field in fields)
    )
