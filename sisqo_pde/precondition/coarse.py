"""Which coarse space of states fits the problem, if any."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.linalg.looseness import solves_to
from sisqo_pde.plan.facts import Basis
from sisqo_pde.precondition import prolongations
from sisqo_pde.precondition.coarse_problem import CoarseProblem
from sisqo_pde.precondition.linearized import LinearizedProblem, Structure
from sisqo_pde.spaces.base import ControlBlock
from sisqo_pde.state_solvers.lattice import Lattice
from sisqo_pde.state_solvers.properties import diagonal_sign
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric

# The coarse problem's curvature as a share of the true one: at least, for each basis, and at most.
_LEAST_SHARES, _MOST_SHARE = (0.6, 0.1), 2.0


class CoarseSpace:
    """`size` takes the states, the dimension and the stiffness to that of the basis, or to 0."""

    def __init__(self, structure: Structure, size: Callable[[int, int, float], int]) -> None:
        self._structure = structure
        self._size = partial(size, structure.state.size[1], structure.dim)
        space = structure.state.space
        self.possible = bool(
            self._size(np.inf)
            and not space.ufl_element().is_mixed
            and structure.assembled
            and not structure.timeline
            and space.element.interpolation_ident
            and not all(own.scalars for own in structure.spaces)
        )
        self._lattices: dict[int, PETSc.Mat | None] = {}

    def applies(self, problem: LinearizedProblem, blocks: list[ControlBlock]) -> bool:
        tracking = problem.diagonal(STATE)
        return bool(
            self.possible
            and all(block.pointwise for block in blocks)
            and tracking
            and all(term.getDiagonal().min()[1] >= 0 for term in tracking)
            and diagonal_sign(problem.operator.matrix)
        )

    def coarse_problem(
        self, problem: LinearizedProblem, metric: ProjectedMetric
    ) -> tuple[CoarseProblem, Basis] | None:
        """With the kind of its basis. None where it would not pay."""
        control, tracking = metric.control, problem.diagonal(STATE)
        probe = control.vector(np.ones(control.diagonal.local_size)) / control.diagonal.sum() ** 0.5
        with solves_to(1e-2):
            state = metric.elimination.response(probe)
        curvature = sum(state.dot(term @ state) for term in tracking)
        if not (size := self._size(curvature / probe.dot(applied(control.matrix, probe)))):
            return None
        for basis, least in zip(self._bases(problem, size), _LEAST_SHARES, strict=True):
            if not basis:
                continue
            on_lattice = basis is self._lattices[size]
            known = _multigrid_level(problem, basis) if on_lattice else None
            coarse = CoarseProblem(basis, problem, self._structure.control_layout, known)
            if least < coarse.curvature(probe) / curvature < _MOST_SHARE:
                return coarse, "lattice" if on_lattice else "aggregates"
        self.possible = False
        return None

    def _bases(self, problem: LinearizedProblem, size: int) -> Iterator[PETSc.Mat | None]:
        if size not in self._lattices:
            self._lattices[size] = prolongations.lattice(self._structure.state, 3 * size // 2)
        yield self._lattices[size]
        yield prolongations.aggregates(self._structure.state, problem.operator.matrix, 2 * size)


def _multigrid_level(problem: LinearizedProblem, lattice: PETSc.Mat) -> PETSc.Mat | None:
    """The state operator on this lattice, if its solver has that as a level."""
    solver = problem.operator.solver()
    if not (isinstance(solver, Lattice) and solver.coarsenings == {"lattices"}):
        return None
    return next((m for _, m in solver.hierarchy() if m.size[0] == lattice.size[1]), None)
