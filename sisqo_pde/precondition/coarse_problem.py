"""The tangential subproblem with the state and the adjoint in the span of a basis P.

Its reduced Hessian is C + U'Ac^-T Tc Ac^-1 U, where C is the control's cost, U = P'B, Ac = P'AP and
Tc = P'TP for the Hessian T on the state. That has the modes which the data determine, and for each
of which CG would need an iteration. Every rank holds the small matrices whole.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from sisqo_pde.dofs.matrices import from_rows, local_rows
from sisqo_pde.linalg.blocks import Apply, Layout, applied, block_diagonal, filled
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.linalg.krylov import configure, quick_products
from sisqo_pde.precondition.control_metric import with_diagonal
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.process.runtime import direct_solver
from sisqo_pde.spaces.base import ControlBlock

# Woodbury's formula needs a diagonal C. Sweeps make up for lumping it: each removes the error in
# the modes where C is this share of its lumped form.
_SWEEPS = 0.65, 0.32
_MANY_ENTRIES = 100_000  # from which on MUMPS factors sooner than SuperLU
_PIVOT = 1e-4  # a low threshold keeps the symmetric ordering, which the strong diagonal allows
_SHIFT = 1e-10  # of the diagonal: basis functions that agree at all nodes would make Ac singular

type _Factor = Callable[[np.ndarray], np.ndarray]
# Takes the control's right-hand side, and this rank's share of the coarse ones of the PDE and its
# adjoint. Gives the control, and the coefficients of the state and the adjoint.
type _Solve = Callable[[PETSc.Vec, np.ndarray], tuple[PETSc.Vec, np.ndarray]]


def _factor(matrix: sparse.sparray, comm: MPI.Comm) -> _Factor | None:
    """Each rank factors for itself. None on all of them if one fails. Collective."""
    large = matrix.nnz >= _MANY_ENTRIES and direct_solver() == "mumps"
    factor = (_by_mumps(matrix) if large else None) or _by_superlu(matrix)
    return factor if comm.allreduce(factor is not None, op=MPI.LAND) else None


def _by_superlu(matrix: sparse.sparray) -> _Factor | None:
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True}).solve
    except (RuntimeError, MemoryError):  # the first is for a singular matrix
        return None


def _by_mumps(matrix: sparse.sparray) -> _Factor | None:
    rows, ksp = matrix.tocsr(), PETSc.KSP().create(MPI.COMM_SELF)
    rows.sort_indices()
    ksp.setOperators(
        from_rows(rows.indptr, rows.indices, rows.data, size=rows.shape, comm=MPI.COMM_SELF)
    )
    options = {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # percent of extra workspace, for pivoting
        "mat_mumps_cntl_1": _PIVOT,
    }
    configure(ksp, "sisqo_coarse_", {"ksp_type": "preonly", "pc_type": "lu"} | options)
    if ksp.pc.getFailedReason():  # PETSc sets it for each of MUMPS's error codes
        return None
    return lambda rhs: applied(
        ksp.solve, PETSc.Vec().createWithArray(rhs, comm=MPI.COMM_SELF)
    ).array_r.copy()


class CoarseProblem:
    """The Galerkin projection of the subproblem on `basis`. `layout` is that of the controls.

    `known` is Ac, if multigrid has made it already.
    """

    def __init__(
        self, basis: PETSc.Mat, problem: LinearizedProblem, layout: Layout, known: PETSc.Mat | None
    ) -> None:
        self._basis, self._layout, self._comm = basis, layout, layout.comm
        self._last: tuple[list[ControlBlock], object, _Solve] | None = None
        operator = self._whole(known) if known else self._projected(problem.operator.matrix)
        self._operator = operator + sparse.diags_array(_SHIFT * operator.diagonal())
        self._adjoint = self._operator.T.tocsr()
        self._tracking: sparse.sparray = sum(map(self._projected, problem.diagonal(STATE)))
        sources = [sparse.csr_array((size[0], basis.size[1])) for size in layout.sizes]
        for block in problem.coupling:
            sources[block.column - 1] += local_rows(block.matrix.transposeMatMult(basis))
        self._sources = sparse.vstack(sources, format="csr")  # U', on this rank's controls
        self._loads = self._sources.T.tocsr()  # U

    def _projected(self, matrix: PETSc.Mat) -> sparse.csr_array:
        with quick_products(matrix):
            return self._whole(matrix.ptap(self._basis))

    def _whole(self, matrix: PETSc.Mat) -> sparse.csr_array:
        return sparse.vstack(self._comm.allgather(local_rows(matrix)), format="csr")

    def curvature(self, control: PETSc.Vec) -> float:
        """The reduced Hessian's along `control`, without C. It is NaN if Ac is singular."""
        source = self._comm.allreduce(self._loads @ control.array_r)
        if not (factor := _factor(self._operator, self._comm)):
            return math.nan
        state = factor(source)
        return float(state @ (self._tracking @ state))

    def inverse(
        self,
        blocks: list[ControlBlock],
        held: np.ndarray | None,
        shift: float,
        diagonal: np.ndarray | None = None,
    ) -> Apply:
        """The reduced Hessian's inverse on the entries that no bound holds.

        The last one is kept, since the active set stops changing near the solution.
        """
        blocks = with_diagonal(self._layout, blocks, diagonal)
        key = shift, None if held is None else held.tobytes()
        if self._comm.allreduce(
            not (self._last and self._last[0] is blocks and self._last[1] == key)
        ):
            self._last = blocks, key, self._solver(blocks, held, shift)
        assert self._last
        solve, nothing = self._last[2], np.zeros(2 * self._basis.size[1])
        return lambda x, y: solve(x, nothing)[0].copy(y)

    def correction(self, blocks: list[ControlBlock]) -> Callable[..., list[PETSc.Vec]]:
        """Takes the KKT residuals by state, control and adjoint to changes of these three."""
        solve, basis = self._solver(blocks, None, 0.0), self._basis
        small, own = basis.createVecRight(), slice(*basis.getOwnershipRangeColumn())

        def correct(state: PETSc.Vec, control: PETSc.Vec, adjoint: PETSc.Vec) -> list[PETSc.Vec]:
            given = np.zeros((2, basis.size[1]))
            for row, residual in zip(given, (adjoint, state), strict=True):
                basis.multTranspose(residual, small)
                row[own] = small.array_r
            control, found = solve(control, given.ravel())
            state, adjoint = (basis @ filled(small, part[own]) for part in found.reshape(2, -1))
            return [state, control, adjoint]

        return correct

    def _solver(self, blocks: list[ControlBlock], held: np.ndarray | None, shift: float) -> _Solve:
        comm, sources, loads, count = self._comm, self._sources, self._loads, self._basis.size[1]
        costs = [block.hessian(shift) for block in blocks]
        lumps = np.concatenate([abs(local_rows(cost)).sum(axis=1) for cost in costs])
        weights = 1 / lumps if held is None else np.where(held, 0.0, 1 / lumps)
        scaled = loads.copy()
        scaled.data *= weights[scaled.indices]
        response: sparse.sparray = reduce(add, comm.allgather(scaled @ sources))
        operator, tracking = self._operator, self._tracking
        balance = math.sqrt(abs(response.data).max(initial=0) / abs(tracking.data).max()) or 1.0
        system = [[operator, response / -balance], [balance * tracking, self._adjoint]]
        # Without a factor there is no coarse correction, and C alone preconditions.
        factor = _factor(sparse.block_array(system, format="csr"), comm) or np.zeros_like
        cost = block_diagonal(self._layout, [matrix.mult for matrix in costs])

        def lumped(pull: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rhs = np.r_[given[:count] - loads @ (weights * pull), balance * given[count:]]
            comm.Allreduce(MPI.IN_PLACE, rhs)
            found = factor(rhs)
            found[count:] /= balance
            return weights * (pull - sources @ found[count:]), found

        def solve(rhs: PETSc.Vec, given: np.ndarray) -> tuple[PETSc.Vec, np.ndarray]:
            pull = rhs.array_r
            control, found = lumped(pull, given)
            for share in _SWEEPS:
                excess = lumps * control - applied(cost, filled(rhs, control)).array_r
                pull = pull + (rhs.array_r + excess - pull) / share
                control, found = lumped(pull, given)
            return filled(rhs, control), found

        return solve
