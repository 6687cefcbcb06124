"""The values of the constants that the PDE leaves free, where the objective sees them.

They are unknowns of the problem. Each evaluation eliminates them by minimizing the objective along
them, as in variable projection (Golub and Pereyra, 1973). That leaves the gradient as it is, and
takes a term of low rank from the Hessian.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from sisqo_pde.dofs.components import simplified
from sisqo_pde.errors import InputError
from sisqo_pde.fem.functional import Functional
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.fem.null_space import FreeConstant, with_arguments
from sisqo_pde.linalg.blocks import Block, Layout, block_matrix, low_rank
from sisqo_pde.linalg.scales import terms_of
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.state_solvers.diagnosis import advice_on_supports
from sisqo_pde.statement.analysis import differentiate
from sisqo_pde.statement.integrals import flattened

_ROUNDING = 1e-12  # of a sum, relative to its terms
_MAX_STEPS = 50
_MAX_HALVINGS = 60


def may_see(form: ufl.Form, constant: FreeConstant, states: Collection[fem.Function]) -> bool:
    """False if the form is the same by its symbols when the constant is added to these states."""
    for part in flattened(form):
        for state in set(states).intersection(part.coefficients()):
            slopes = with_arguments(differentiate([part], state), [constant.one])
            if not all(simplified(slope).empty() for slope in slopes):
                return True
    return False


def sees(gradient: PETSc.Vec, mode: PETSc.Vec) -> bool:
    return bool(abs(gradient.dot(mode)) > _ROUNDING * abs(gradient).dot(mode))


class Levels:
    """`batch` has all terms of the objective. `shift` adds multiples of the constants to the state
    that the forms hold."""

    def __init__(
        self,
        objective: Functional,
        constants: Sequence[FreeConstant],
        layout: Layout,
        batch: Batch,
        shift: Callable[[Sequence[FreeConstant], np.ndarray], None],
    ) -> None:
        self._objective = objective
        self._constants = constants
        self._layout = layout
        self._modes = [layout.join(constant.mode) for constant in constants]
        self._batch = batch
        self._shift = shift
        self._last = np.zeros(len(constants))

    def minimize(self, setting: InputValues) -> None:
        """By Newton's method, from a state of mean zero."""
        objective, batch = self._objective, self._batch
        if not self._is_sloped(gradient := objective.gradient(batch)):
            return
        levels = np.zeros(len(self._modes))
        if not objective.quadratic:
            self._shift(self._constants, levels := self._last)
            gradient = objective.gradient(batch)
        for _ in range(_MAX_STEPS):
            slopes = gradient.mDot(self._modes)
            if not (np.isfinite(slopes).all() and self._is_sloped(gradient)):
                return
            step = -self._curvature(objective.plain_hessian(batch, setting))[1] @ slopes
            if not step @ slopes < 0:
                break
            if objective.quadratic:
                self._shift(self._constants, step)
                return
            if not (step := self._descend(step)).any():
                return
            self._last = levels = levels + step
            if (abs(step) <= _ROUNDING * abs(levels)).all():
                return
            gradient = objective.gradient(batch)
        raise InputError(
            f"The PDE leaves a constant in {self._constants[0].name} free. The objective changes "
            "with it, and no least value along it was found. Fix the constant by a Dirichlet "
            "condition or a term of order zero, or subtract the mean in the objective."
            + advice_on_supports(self._constants[0].space)
        )

    def _is_sloped(self, gradient: PETSc.Vec) -> bool:
        return any([sees(gradient, mode) for mode in self._modes])

    def _descend(self, step: np.ndarray) -> np.ndarray:
        """Move by as much of the step as does not raise the objective, and return that."""
        before = self._objective.value(self._batch)
        for _ in range(_MAX_HALVINGS):
            self._shift(self._constants, step)
            if self._objective.value(self._batch) <= before + _ROUNDING * abs(before):
                return step
            self._shift(self._constants, -step)
            step = step / 2
        return 0 * step

    def _curvature(self, blocks: list[Block]) -> tuple[list[PETSc.Vec], np.ndarray]:
        """The Hessian times each constant, and the inverse of its positive part on them."""
        hessian = block_matrix(self._layout, self._layout, blocks)
        images = [hessian @ mode for mode in self._modes]
        terms = np.array([mode.dot(abs(terms_of(hessian, mode))) for mode in self._modes])
        units = np.outer(*[np.sqrt(np.where(terms > 0, terms, 1))] * 2)
        curvatures = np.array([image.mDot(self._modes) for image in images]) / units
        values, vectors = np.linalg.eigh(np.nan_to_num(curvatures))
        kept = values > _ROUNDING
        return images, (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / units

    def correction(self, blocks: list[Block]) -> list[Block]:
        """What the elimination adds to the objective's Hessian."""
        images, inverse = self._curvature(blocks)
        return low_rank(self._layout, images, -inverse) if inverse.any() else []
