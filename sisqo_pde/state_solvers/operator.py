"""The state operator of a PDE at one point, and the solver that the plan gives it."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.dofs.flow import SaddleFields
from sisqo_pde.dofs.matrices import same_entries
from sisqo_pde.dofs.stages import Stage, stages
from sisqo_pde.dofs.unknowns import Unknown
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.looseness import wanted_share
from sisqo_pde.plan import Planner
from sisqo_pde.state_solvers import build_solver
from sisqo_pde.state_solvers.band import Band
from sisqo_pde.state_solvers.base import StateSolver, Use
from sisqo_pde.state_solvers.properties import diagonal_sign, is_symmetric, without_zeros
from sisqo_pde.state_solvers.sequence import InSequence

_PREFIX = "sisqo_state_"
_RECYCLED = 3  # factors: those of an iterate, a refused trial point and the next trial
_once: ContextVar[bool] = ContextVar("once", default=False)


@contextmanager
def used_once(once: bool) -> Iterator[None]:
    """Whether the factors that are made meanwhile will be dropped after a few solves."""
    token = _once.set(once)
    try:
        yield
    finally:
        _once.reset(token)


class _Solved(NamedTuple):
    solver: weakref.ref[StateSolver]
    rhs: PETSc.Vec
    share: float
    solution: PETSc.Vec

    def answers(self, solver: StateSolver, rhs: PETSc.Vec) -> bool:
        return self.solver() is solver and self.share <= wanted_share() and self.rhs.equal(rhs)


class SolverPool:
    """What the solvers with A share in one run: recycled factors, and the count of iterations."""

    def __init__(self, planner: Planner, use: Use, in_time: bool = False) -> None:
        self.planner = planner
        self.use = use
        self.in_time = in_time
        self.only_bands = True  # so far. Other solvers may hold MPI communicators
        self.last: _Solved | None = None  # of the iterative solves
        self._iterations = 0
        self._stages: dict[tuple[int, ...], tuple[SolverPool, StateOperator]] = {}
        self._lent: list[tuple[weakref.ref[StateOperator], StateSolver]] = []

    @property
    def iterations(self) -> int:
        return self._iterations + sum(pool.iterations for pool, _ in self._stages.values())

    def count(self, iterations: int) -> None:
        self._iterations += iterations

    def stage(self, stage: Stage, whole: PETSc.Mat) -> "StateOperator":
        """A diagonal block. One that has not changed keeps its solver, as a linear part does."""
        indices, (pool, last) = stage.part.indices, self._stages.get(stage.fields, (None, None))
        matrix = without_zeros(whole.createSubMatrix(indices, indices), one_unit=False)
        if last and same_entries(last.matrix, matrix):
            return last
        pool = pool or SolverPool(self.planner, self.use, self.in_time)
        self._stages[stage.fields] = pool, StateOperator(matrix, stage.unknown, pool)
        return self._stages[stage.fields][1]

    def rough_method(self, unknown: Unknown) -> str:
        """For an elliptic matrix in a preconditioner."""
        factored = self.planner.factors(unknown.size[1], unknown.space.mesh.topology.dim, False)
        return "factor" if factored else "cycle"

    def rough_solver(self, matrix: PETSc.Mat, prefix: str, unknown: Unknown) -> StateSolver:
        return build_solver(matrix, prefix, self.rough_method(unknown), unknown)

    @cached_property
    def _allows_bands(self) -> bool:
        """They pay where there are many operators. A user's PETSc options need a KSP."""
        return self.planner.rules.random and not PETSc.Options(_PREFIX).getAll()

    @property
    def _present_use(self) -> Use:
        return "once" if _once.get() else self.use

    def tries_band(self, matrix: PETSc.Mat, unknown: Unknown) -> bool:
        """If the plan is to factor the matrix."""
        return self._allows_bands and Band.fits(matrix, unknown, self._present_use)

    def factor(self, operator: "StateOperator") -> StateSolver:
        use = self._present_use
        if self.tries_band(operator.matrix, operator.unknown):
            band = Band(operator.matrix, _PREFIX, operator.unknown, use)
            if band.factor:
                return band
        return self._sparse_factor(operator, use)

    def _sparse_factor(self, operator: "StateOperator", use: Use) -> StateSolver:
        """With the ordering and symbolic analysis of one that its operator no longer needs."""
        unknown = operator.unknown
        owners = ((reference(), solver) for reference, solver in self._lent)
        used = [owner is not None and owner.uses(solver) for owner, solver in owners]
        # Python's collector runs at other times on each rank.
        used = [any(votes) for votes in zip(*unknown.comm.allgather(used), strict=True)]
        found = None if all(used) else self._lent.pop(used.index(False))[1]
        if not (found and found.use == use and found.refactor(operator.matrix)):
            found = None
            PETSc.garbage_cleanup(unknown.comm)  # before its successor takes memory
            # On a copy, since `refactor` overwrites it and others may still read the original.
            found = build_solver(operator.matrix.copy(), _PREFIX, "factor", unknown, use)
        self._lent = [*self._lent, (weakref.ref(operator), found)][-_RECYCLED:]
        return found


class StateOperator:
    """A, with the `OperatorFacts` that the plan asks for.

    Its solver is built when it is first needed, and is its own for as long as A lives.
    """

    def __init__(self, matrix: PETSc.Mat, unknown: Unknown, pool: SolverPool) -> None:
        self.matrix = matrix
        self.unknown = unknown
        self.size, self.dim = unknown.size[1], unknown.space.mesh.topology.dim
        self.in_time = pool.in_time
        self._pool = pool
        self._solver: StateSolver | None = None

    @cached_property
    def flow(self) -> SaddleFields | None:
        """Its velocity and pressure, if it has them and the user has chosen no preconditioner."""
        chosen = PETSc.Options(_PREFIX).hasName("pc_type")
        return None if chosen else SaddleFields.of(self.unknown, self.matrix)

    @cached_property
    def stages(self) -> list[Stage]:
        """Its parts that can be solved in turn, unless the user has chosen a preconditioner."""
        chosen = PETSc.Options(_PREFIX).hasName("pc_type")
        return [] if chosen else stages(self.unknown, self.matrix)

    @cached_property
    def has_diagonal(self) -> bool:
        return bool(diagonal_sign(self.matrix))

    @cached_property
    def suits_multigrid(self) -> bool:
        scalar = not self.unknown.function.ufl_shape  # then convection does no harm
        return self.has_diagonal and (scalar or is_symmetric(self.matrix, self.unknown.parts))

    @property
    def factored(self) -> bool:
        return self._solver is not None and self._solver.method in ("factor", "band")

    def uses(self, solver: StateSolver) -> bool:
        return self._solver is solver

    def solver(self) -> StateSolver:
        if self._solver and self.factored:
            return self._solver
        pool = self._pool
        method = pool.planner.state_method(self)
        if not (self._solver and self._solver.method == method):
            self._solver = None
            PETSc.garbage_cleanup(self.unknown.comm)  # frees the factors of earlier points
            if method == "factor":
                self._solver = pool.factor(self)
            elif method == "sequence":
                blocks = [(stage, pool.stage(stage, self.matrix)) for stage in self.stages]
                self._solver = InSequence(self.matrix, _PREFIX, self.unknown, blocks)
            else:
                self._solver = build_solver(self.matrix, _PREFIX, method, self.unknown)
            pool.only_bands &= isinstance(self._solver, Band)
        return self._solver

    def retire(self) -> None:
        """The next operator may take over its factor, even if this one lives on."""
        self._solver = None

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        solver, pool = self.solver(), self._pool
        if solver.direct or transposed or pool.in_time:
            return self._solve(solver, rhs, transposed)
        # An iterate's residual is solved for to measure it, and again to move onto the PDE.
        if not (pool.last and pool.last.answers(solver, rhs)):
            pool.last = None
            solution = self._solve(solver, rhs, transposed)
            pool.last = _Solved(weakref.ref(solver), rhs.copy(), wanted_share(), solution)
        return pool.last.solution.copy()

    def _solve(self, solver: StateSolver, rhs: PETSc.Vec, transposed: bool) -> PETSc.Vec:
        before = solver.iterations
        try:
            return solver.solve(rhs, transposed)
        except Breakdown as failure:
            # No driver stands above a ReducedProblem or a posterior to try again.
            stalled = solver.method == "blocks" and failure.status == "krylov_stalled"
            if not (stalled and self._pool.planner.give_up("blocks")):
                raise
        finally:
            self._pool.count(solver.iterations - before)
        return self.solve(rhs, transposed)

    def solve_transposed(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return self.solve(rhs, transposed=True)

    def solve_block(self, sides: list[PETSc.Vec], transposed: bool = False) -> list[PETSc.Vec]:
        if len(sides) == 1 or self.solver().block_size == 1:
            return [self.solve(rhs, transposed) for rhs in sides]
        columns = np.array([rhs.array_r for rhs in sides]).T
        return [*map(self.unknown.vector, self.solver().solve_several(columns, transposed).T)]

    def cycle(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        """One V-cycle, where it solves by multigrid."""
        self._pool.count(1)
        return self.solver().cycle(rhs, transposed)
