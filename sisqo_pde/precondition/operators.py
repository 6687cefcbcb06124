"""The matrices of a PDE at a point, and the exact solver with its state operator."""

import math
from typing import NamedTuple

from petsc4py import PETSc

from sisqo_pde.fem.unknowns import Unknown
from sisqo_pde.linalg.blocks import Block, Shell
from sisqo_pde.precondition.inverses import Inverse, Method, Use, diagonal_sign, is_symmetric

# The most unknowns to factor, by dimension: as a preconditioner, and where solves must be exact.
_FACTOR_LIMITS = {False: {2: 100_000, 3: 5_000}, True: {2: 2_500_000, 3: 50_000}}
_BY_CYCLES = {2: 50_000, 3: 5_000}  # where some 60 V-cycles solve the whole problem


class Policy:
    """Chooses between factors and multigrid for a whole run, and counts the latter's work."""

    def __init__(self, linear_solver: str, use: Use) -> None:
        self.linear_solver, self.use, self.iterations = linear_solver, use, 0
        self.chose_multigrid = False  # for a state operator, unasked
        self.by_cycles = False  # the step solver hopes to need little more of A than V-cycles
        self.spare: Inverse | None = None  # of a retired operator

    def method(self, unknown: Unknown, exact: bool) -> Method:
        limits = _BY_CYCLES if self.by_cycles else _FACTOR_LIMITS[exact]
        limit = limits.get(unknown.space.mesh.topology.dim, math.inf)
        choice = self.linear_solver
        if choice == "factor" or (choice == "auto" and unknown.size[1] <= limit):
            return "factor"
        return "multigrid" if exact else "cycle"


class StateOperator:
    """A. It owns its solver, which is built when it is first needed and goes when A does."""

    def __init__(self, matrix: PETSc.Mat, unknown: Unknown, policy: Policy) -> None:
        self.matrix, self._unknown, self._policy = matrix, unknown, policy
        self._inverse: Inverse | None = None

    def inverse(self) -> Inverse:
        policy, known = self._policy, self._inverse
        method = policy.method(self._unknown, exact=True)
        if known and known.method in ("factor", method):
            return known
        self._inverse = known = None
        PETSc.garbage_cleanup(self._unknown.comm)  # frees the factors of earlier points
        if method == "multigrid" and policy.linear_solver == "auto":
            scalar = not self._unknown.function.ufl_shape  # then convection does no harm
            elliptic = diagonal_sign(self.matrix) and (scalar or is_symmetric(self.matrix))
            method, policy.chose_multigrid = method if elliptic else "factor", bool(elliptic)
        spare, policy.spare = policy.spare, None
        if not (spare and method == "factor" and spare.refactor(self.matrix)):
            spare = Inverse(self.matrix, "sisqo_state_", method, self._unknown, policy.use)
        self._inverse = spare
        return spare

    def retire(self) -> None:
        """Its owner has no more use for it or its matrix. The next one may take over its factor."""
        self._policy.spare, self._inverse = self._inverse, None

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        inverse = self.inverse()
        before = inverse.iterations
        try:
            return inverse.solve_transposed(rhs) if transposed else inverse.solve(rhs)
        finally:
            self._policy.iterations += inverse.iterations - before

    def solve_transposed(self, rhs: PETSc.Vec) -> PETSc.Vec:
        return self.solve(rhs, transposed=True)

    def cycle(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        """One V-cycle, where it solves by multigrid."""
        self._policy.iterations += 1
        return self.inverse().cycle(rhs, transposed)


class Operators(NamedTuple):
    """A, B and the objective's Hessian. Rows and columns of blocks are parts of x."""

    state: StateOperator
    coupling: list[Block]
    hessian: list[Block]

    def diagonal(self, part: int) -> list[PETSc.Mat]:
        """The assembled terms of the Hessian on the state, or on one control."""
        blocks = (block for block in self.hessian if block.row == block.column == part)
        return [block.matrix for block in blocks if not isinstance(block.matrix, Shell)]
