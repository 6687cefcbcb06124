"""Three solvers that an expert would write for the linear problems."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, minres

from experiments.benchmark.discrete import Answer, LinearSystem, Watch

MAX_ITERATIONS = 2000
# Where an iteration ends if its watch never stops it: the accuracy of a reference.
TIGHT = 1e-13

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
MUMPS = CHOLESKY | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_1": "0"}
INVERSES: dict[str, dict[str, str]] = {
    "petsc": CHOLESKY | {"pc_factor_mat_ordering_type": "metisnd"},
    "mumps-amf": MUMPS | {"mat_mumps_icntl_7": "2"},
    "mumps-metis": MUMPS | {"mat_mumps_icntl_7": "5"},
    "gamg": {"ksp_type": "preonly", "pc_type": "gamg"},
}


def to_petsc(matrix: sparse.csr_matrix) -> PETSc.Mat:
    matrix.sort_indices()
    csr = matrix.indptr, matrix.indices, matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=PETSc.COMM_SELF)


@contextmanager
def configured(solver: PETSc.KSP | PETSc.TAO, options: dict[str, Any]) -> Iterator[None]:
    # No prefix: TAO does not hand one on to its quasi-Newton matrix.
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    try:
        solver.setFromOptions()
        yield
    finally:
        for name in options:
            del database[name]


@contextmanager
def inverse(
    matrix: sparse.csr_matrix, options: dict[str, str], definite: bool = True
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Set up a PETSc solver for a symmetric matrix once, and give the function that applies it."""
    operator = to_petsc(matrix)
    operator.setOption(PETSc.Mat.Option.SPD if definite else PETSc.Mat.Option.SYMMETRIC, True)
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.setErrorIfNotConverged(True)
    with configured(solver, options):
        solver.setUp()
    solution, right = operator.createVecs()

    def apply(values: np.ndarray) -> np.ndarray:
        right.array[:] = values
        solver.solve(right, solution)
        return solution.array_r.copy()

    try:
        yield apply
    finally:
        for item in (solver, operator, solution, right):
            item.destroy()


def kkt(problem: str, mesh: Mesh, watch: Watch, factor: str) -> Answer:
    """One MUMPS factorization of the optimality system, with the control eliminated.

    MUMPS is told that each node's two unknowns form a block. It then orders a graph of half the
    size, and needs no pivoting even where the control mass is singular.
    """
    system = LinearSystem(problem, mesh)
    matrix, right = _optimality_system(system)
    by_node = np.arange(len(right)).reshape(2, -1).T.ravel()
    options = INVERSES[factor] | {"mat_mumps_icntl_15": "-2"}
    solution, residual = np.zeros_like(right), right
    with inverse(matrix[by_node][:, by_node], options, definite=False) as solve:
        for refinements in range(5):
            solution[by_node] += solve(residual[by_node])
            answer = _answer(system, solution, refinements)
            if watch(answer):
                break
            residual = right - matrix @ solution
    return answer


def reduced_cg(problem: str, mesh: Mesh, watch: Watch, factor: str) -> Answer:
    """CG on the control in its L² inner product, with one Cholesky factor of the PDE.

    The L² gradient is read off the adjoint, so no mass matrix is inverted. Keeping the residuals
    orthogonal costs less than the iterations it saves.
    """
    system = LinearSystem(problem, mesh)
    rows = system.controlled
    forcing = system.control_mass[:, rows] if problem == "boundary" else system.control_mass
    mass = forcing[rows] if problem == "boundary" else forcing
    with inverse(system.operator, INVERSES[factor]) as solve:
        residual = solve(system.load)[rows]
        direction = residual.copy()
        answer = Answer(system.points, np.zeros_like(residual), 0)
        square = first_square = residual @ (mass @ residual)
        basis = np.empty((100, len(residual)))  # rows take memory only once they are written
        while square > TIGHT**2 * first_square and answer.iterations < len(basis):
            basis[answer.iterations] = residual / np.sqrt(square)
            answer.iterations += 1
            force = forcing @ direction
            image = solve(system.mass @ solve(force))[rows] + system.regularization * direction
            step = square / (image @ force[rows])
            answer.control += step * direction
            if watch(answer):
                break
            residual -= step * image
            known = basis[: answer.iterations]
            residual -= (known @ (mass @ residual)) @ known
            previous, square = square, residual @ (mass @ residual)
            direction = residual + square / previous * direction
    return answer


def block_minres(problem: str, mesh: Mesh, watch: Watch, factor: str) -> Answer:
    """One MINRES solve of the optimality system, with a block diagonal preconditioner.

    Distributed control takes M + sqrt(regularization) A for both blocks (Zulehner), for which one
    multigrid cycle is enough. Boundary control takes Pearson and Wathen's Schur complement.
    """
    system = LinearSystem(problem, mesh)
    matrix, right = _optimality_system(system)
    ones = np.ones_like(system.load)
    lumped = system.mass @ ones
    shift = np.sqrt(lumped * (system.control_mass @ ones))
    shifted = np.sqrt(system.regularization) * system.operator + sparse.diags(shift)
    answer = _answer(system, np.zeros_like(right), 0)

    def observe(solution: np.ndarray) -> None:
        nonlocal answer
        answer = _answer(system, solution, answer.iterations + 1)
        if watch(answer):
            raise StopIteration

    with inverse(shifted.tocsr(), INVERSES[factor]) as solve, suppress(StopIteration):

        def precondition(residual: np.ndarray) -> np.ndarray:
            upper, lower = np.split(residual, 2)
            if problem == "boundary":
                return np.concatenate([upper / lumped, solve(lumped * solve(lower))])
            return np.concatenate([solve(upper), solve(lower)])

        blocks = LinearOperator(matrix.shape, precondition, dtype=float)
        minres(matrix, right, M=blocks, rtol=TIGHT, maxiter=MAX_ITERATIONS, callback=observe)
    return answer


def _optimality_system(system: LinearSystem) -> tuple[sparse.csr_matrix, np.ndarray]:
    """In the state and sqrt(regularization) times the control, which balances the blocks."""
    coupling = np.sqrt(system.regularization) * system.operator
    matrix = sparse.bmat([[system.mass, coupling], [coupling, -system.control_mass]], "csr")
    return matrix, np.concatenate([system.load, np.zeros_like(system.load)])


def _answer(system: LinearSystem, solution: np.ndarray, iterations: int) -> Answer:
    scaled = solution[len(system.load) :][system.controlled]
    return Answer(system.points, scaled / np.sqrt(system.regularization), iterations)
