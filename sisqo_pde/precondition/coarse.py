"""Which coarse space of states fits the problem, if any."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np
from petsc4py import PETSc

from sisqo_pde.fem.discretization import STATE, Discretization
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.looseness import solves_to
from sisqo_pde.precondition import prolongations
from sisqo_pde.precondition.coarse_problem import CoarseProblem
from sisqo_pde.precondition.control_metric import ControlBlock
from sisqo_pde.precondition.inverses import diagonal_sign
from sisqo_pde.precondition.operators import Operators
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric

# The coarse problem's curvature as a share of the true one: at least, for each basis, and at most.
_LEAST_SHARES, _MOST_SHARE = (0.6, 0.1), 2.0


class CoarseSpace:
    """`size` takes the states, the dimension and the stiffness to that of the basis, or to 0."""

    def __init__(self, forms: Discretization, size: Callable[[int, int, float], int]) -> None:
        self._forms = forms
        self._size = partial(size, forms.state.size[1], forms.mesh.topology.dim)
        space = forms.state.space
        self.possible = bool(
            self._size(np.inf)
            and not space.ufl_element().is_mixed
            and space.element.interpolation_ident
            and not all(control.scalars for control in forms.controls)
        )
        self._lattices: dict[int, PETSc.Mat] = {}

    def applies(self, operators: Operators, blocks: list[ControlBlock]) -> bool:
        tracking = operators.diagonal(STATE)
        return bool(
            self.possible
            and all(block.pointwise for block in blocks)
            and tracking
            and all(term.getDiagonal().min()[1] >= 0 for term in tracking)
            and diagonal_sign(operators.state.matrix)
        )

    def problem(
        self, operators: Operators, metric: ProjectedMetric
    ) -> tuple[CoarseProblem, Literal["lattice", "aggregates"]] | None:
        """With the kind of its basis. None where it would not pay."""
        control, tracking = metric.control, operators.diagonal(STATE)
        probe = control.vector(np.ones(control.diagonal.local_size)) / control.diagonal.sum() ** 0.5
        with solves_to(1e-2):
            state = metric.elimination.response(probe)
        curvature = sum(state.dot(term @ state) for term in tracking)
        if not (size := self._size(curvature / probe.dot(applied(control.matrix, probe)))):
            return None
        for basis, least in zip(self._bases(operators, size), _LEAST_SHARES, strict=True):
            coarse = basis and CoarseProblem(basis, operators, self._forms.control_layout)
            if coarse and least < coarse.curvature(probe) / curvature < _MOST_SHARE:
                return coarse, "lattice" if basis is self._lattices[size] else "aggregates"
        self.possible = False
        return None

    def _bases(self, operators: Operators, size: int) -> Iterator[PETSc.Mat | None]:
        if size not in self._lattices:
            self._lattices[size] = prolongations.lattice(self._forms.state, size)
        yield self._lattices[size]
        yield prolongations.aggregates(self._forms.state, operators.state.matrix, 2 * size)
