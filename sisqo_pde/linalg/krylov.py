"""A PETSc Krylov solver that is stopped by our test and by nothing else."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.linalg.breakdown import Breakdown, krylov_breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.process.garbage import PacedCleanUp

type Stop = Callable[[PETSc.KSP, int, float], bool]


class _Preconditioner:
    def __init__(self, action: Apply) -> None:
        self._action = action

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x, y)


@contextmanager
def _unless_given(prefix: str | None, defaults: dict[str, object]) -> Iterator[None]:
    options = PETSc.Options(prefix)
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]


def quick_products(matrix: PETSc.Mat) -> AbstractContextManager[None]:
    """On one rank, P'AP as P'(AP) takes half the time of PETSc's default. It has no prefix."""
    return _unless_given(None, {"matptap_via": "rap"} if matrix.comm.size == 1 else {})


def configure(ksp: PETSc.KSP, prefix: str, defaults: dict[str, object]) -> None:
    """Set a solver up from `defaults`, where the user's options under `prefix` say nothing."""
    ksp.setOptionsPrefix(prefix)
    with _unless_given(prefix, defaults), quick_products(ksp.getOperators()[0]):
        ksp.setFromOptions()
        ksp.setUp()


def run_krylov(
    prefix: str,
    defaults: dict[str, object],
    operator: PETSc.Mat,
    preconditioner: Apply | None,
    rhs: PETSc.Vec,
    stop: Stop,
) -> tuple[PETSc.Vec, int, Breakdown | None]:
    """Iterate from zero until `stop`. Returns the solution, the count and why it failed, if so.

    PETSc's own reason is never taken for success: MINRES reports a large solution as converged.
    """
    stopped, clean_up = False, PacedCleanUp(operator)
    raised: list[Breakdown] = []

    def callback(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        nonlocal stopped
        clean_up()
        try:
            check_time()
            stopped = stop(ksp, iteration, residual)
        except Breakdown as breakdown:
            raised.append(breakdown)
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if stopped or raised else 0

    ksp = PETSc.KSP().create(operator.comm)
    try:
        ksp.setOperators(operator)
        ksp.pc.setType("python" if preconditioner else "none")
        if preconditioner:
            ksp.pc.setPythonContext(_Preconditioner(preconditioner))
        configure(ksp, prefix, defaults)
        ksp.setConvergenceTest(callback)
        solution = rhs.duplicate()
        ksp.solve(rhs, solution)
        failure = None if stopped else raised.pop() if raised else krylov_breakdown(ksp)
        return solution, ksp.getIterationNumber(), failure
    finally:
        ksp.destroy()


def solve_definite(
    prefix: str,
    matrix: PETSc.Mat,
    preconditioner: Apply,
    rhs: PETSc.Vec,
    share: float,
    enough: float = 0.0,
) -> tuple[PETSc.Vec, int, Breakdown | None]:
    """CG until the residual, in the preconditioner's norm, is `enough` or `share` of the first."""
    if rhs.norm() == 0:
        return rhs.duplicate(), 0, None
    bound = 0.0

    def stop(_: PETSc.KSP, iteration: int, residual: float) -> bool:
        nonlocal bound
        bound = bound if iteration else max(share * residual, enough)
        return residual <= bound

    defaults = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 500}
    return run_krylov(prefix, defaults, matrix, preconditioner, rhs, stop)
