"""One factor for many time steps. Their operators are alike, so it preconditions its neighbours."""

import math
import weakref
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.linalg.looseness import wanted_share
from sisqo_pde.linalg.scales import noise_like
from sisqo_pde.state_solvers.operator import SolverPool, StateOperator

_FACTORIZATION = 20  # costs about as much as so many solves with it
_SLOW = 0.4  # a correction, as a share of the one before
_ROUNDING = 1e-14


class MovingFactor:
    """It is renewed once a solve takes longer than the mean since the last factorization, that
    included. This minimizes the mean if the solves grow longer from step to step."""

    def __init__(self, unknown: Unknown, pool: SolverPool) -> None:
        self._unknown, self._pool = unknown, pool
        self._own: StateOperator | None = None
        self._source: Callable[[], StateOperator | None] = lambda: None
        self._solves = self._work = self._last = 0

    def exact(self, operator: StateOperator) -> StateOperator:
        """A twin of the operator, which takes over the factor and its symbolic analysis."""
        if self._own is None or self._source() is not operator:
            if self._own:
                self._own.retire()
            self._own = StateOperator(operator.matrix, self._unknown, self._pool)
            self._own.solver()
            self._source = weakref.ref(operator)
            self._solves, self._work, self._last = 1, _FACTORIZATION, 0
        return self._own

    def solve(self, operator: StateOperator, rhs: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        matrix = operator.matrix

        def residual(x: PETSc.Vec) -> PETSc.Vec:
            return (transposed_product(matrix, x) if transposed else matrix @ x) - rhs

        if self._source() is not operator:
            found = self.root(residual, rhs.duplicate(), wanted_share(), transposed)
            if found is not None:
                return found
        return self.exact(operator).solve(rhs, transposed)

    def root(
        self,
        residual: Callable[[PETSc.Vec], PETSc.Vec],
        x: PETSc.Vec,
        share: float,
        transposed: bool = False,
    ) -> PETSc.Vec | None:
        """By defect correction from x, to the relative error `share`. None if that is too slow."""
        own, before = self._own, math.inf
        if own is None or not own.solver().direct or self._last * self._solves > self._work:
            return None
        for count in range(1, _FACTORIZATION):
            defect = residual(x)
            if not defect.norm() < 1e150:
                break
            correction = own.solve(defect, transposed)
            size, x = correction.norm(), x - correction
            # The first correction of a linear solve is the whole solution, and tells no rate.
            rate = size / before if count > 2 else _SLOW
            allowed = share if count > 1 else _ROUNDING
            if self._is_below(correction, allowed / (rate or 1.0), x, transposed):
                self._solves, self._work, self._last = self._solves + 1, self._work + count, count
                return x
            if not size < _SLOW * before:
                break
            before = size
        return None

    def _is_below(self, change: PETSc.Vec, bound: float, x: PETSc.Vec, transposed: bool) -> bool:
        """Whether it is at most `bound` times x, in each part."""
        if not change.norm() <= bound * x.norm():
            return False
        parts, own = self._unknown.parts, self._own
        assert own
        left = parts.norms(change) > bound * parts.norms(x)
        if not left.any():
            return True
        product = partial(transposed_product, own.matrix) if transposed else own.matrix.__matmul__
        solve = partial(own.solve, transposed=transposed)
        floors = parts.floors(x, lambda: product(x * noise_like(x, 2)), solve)
        return bool((parts.norms(change) <= bound * floors)[left].all())
