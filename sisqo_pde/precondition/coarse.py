"""Whether a coarse space of states pays, and which one fits the problem."""

from collections.abc import Iterator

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
from sisqo_pde.steps.reduced.projected import ProjectedSteps

# Below these numbers of states the set-up costs more than it saves. Bounds need many solves.
_LEAST_STATES, _LEAST_IN_PLANE = 3000, 10_000
_MOST = {2: 1700, 3: 4100}  # coarse unknowns
_COARSENING = {2: 16, 3: 32}  # fine unknowns for each coarse one, at least
_STIFF = 20.0  # the least ratio of the data's curvature to the cost's that is worth it
# From this ratio on, a bounded problem with the first number of states gets up to the second.
_VERY_STIFF, _VERY_STIFF_SIZES = 1e4, (200, 600)
# The coarse problem's curvature as a share of the true one: at least, for each basis, and at most.
_LEAST_SHARES, _MOST_SHARE = (0.6, 0.1), 2.0


class CoarseSpace:
    def __init__(self, forms: Discretization, bounded: bool) -> None:
        self._forms, self._bounded, self.used = forms, bounded, False
        self.faithful = False  # enough so that CG needs no long memory
        space = forms.state.space
        self.possible = bool(
            self._size(np.inf)
            and not space.ufl_element().is_mixed
            and space.element.interpolation_ident
            and not all(control.scalars for control in forms.controls)
        )
        self._lattices: dict[int, PETSc.Mat] = {}

    def _size(self, stiffness: float) -> int:
        """Of the basis. 0 where it would not pay."""
        states, dim = self._forms.state.size[1], self._forms.mesh.topology.dim
        if dim not in _MOST or not stiffness > _STIFF:
            return 0
        least = _LEAST_IN_PLANE if dim == 2 and not self._bounded else _LEAST_STATES
        size = min(_MOST[dim], states // _COARSENING[dim]) if states >= least else 0
        if self._bounded and stiffness > _VERY_STIFF and states >= _VERY_STIFF_SIZES[0]:
            return max(size, min(states, _VERY_STIFF_SIZES[1]))
        return size

    def applies(self, operators: Operators, pieces: list[ControlBlock]) -> bool:
        tracking = operators.diagonal(STATE)
        return bool(
            self.possible
            and all(piece.pointwise for piece in pieces)
            and tracking
            and all(term.getDiagonal().min()[1] >= 0 for term in tracking)
            and diagonal_sign(operators.state.matrix)
        )

    def problem(self, operators: Operators, steps: ProjectedSteps) -> CoarseProblem | None:
        """None where it would not pay."""
        cost, tracking = steps.metric.cost, operators.diagonal(STATE)
        probe = cost.vector(np.ones(cost.diagonal.local_size)) / cost.diagonal.sum() ** 0.5
        with solves_to(1e-2):
            state = operators.state.solve(steps.coupling @ probe)
        curvature = sum(state.dot(term @ state) for term in tracking)
        if not (size := self._size(curvature / probe.dot(applied(cost.matrix, probe)))):
            return None
        for basis, least in zip(self._bases(operators, size), _LEAST_SHARES, strict=True):
            coarse = basis and CoarseProblem(basis, operators, self._forms.control_layout)
            if coarse and least < coarse.curvature(probe) / curvature < _MOST_SHARE:
                self.used, self.faithful = True, basis is self._lattices[size]
                return coarse
        self.possible = False
        return None

    def _bases(self, operators: Operators, size: int) -> Iterator[PETSc.Mat | None]:
        if size not in self._lattices:
            self._lattices[size] = prolongations.lattice(self._forms.state, size)
        yield self._lattices[size]
        yield prolongations.aggregates(self._forms.state, operators.state.matrix, 2 * size)
