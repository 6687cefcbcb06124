"""The tangential subproblem by GMRES on state, control and adjoint at once.

Projected CG needs two solves with A per iteration. Where those are by multigrid, this needs two
V-cycles in their place. It does not notice negative curvature, so it is for convex problems.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Shell
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.linalg.looseness import LOOSEST, solves_to
from sisqo_pde.optimizer.solver import Tangential
from sisqo_pde.optimizer.subproblem import Candidate, Subproblem
from sisqo_pde.steps.minres import kkt_system

_TIGHTEST = 1e-12
_OPTIONS: dict[str, object] = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 40,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
_MOST = 60  # iterations, beyond which projected CG is the better choice


class TwoLevel(NamedTuple):
    precondition: Apply
    scales: PETSc.Vec  # bring the entries of x and y to one unit
    give_up: Callable[[], None]  # tells its owner that solves with A will be needed after all


def solve_at_once(subproblem: Subproblem, two_level: TwoLevel) -> Tangential:
    """Without a candidate if it has failed."""
    (kkt, rhs, _, unpack), (inverse, scales, _) = kkt_system(subproblem), two_level
    accuracy, initial = subproblem.accuracy, subproblem.point.residual
    share = accuracy.bound(initial, subproblem.parameters.krylov_tolerance) / initial
    first, final = 0.0, accuracy.final
    accepted: Candidate | None = None

    def precondition(residual: PETSc.Vec, change: PETSc.Vec) -> None:
        inverse(residual, change)
        change.pointwiseMult(change, scales)

    def stop(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
        nonlocal first, share, final, accepted
        first = first or residual
        if not iteration or residual > max(share, _TIGHTEST) * first:
            return False
        u, delta = unpack(ksp.buildSolution() / scales)
        if final:  # by now the control's size is known
            share, final = min(share, final(subproblem.v + u) / initial), None
            if residual > max(share, _TIGHTEST) * first:
                return False
        with solves_to(LOOSEST):  # only for the size of Ju
            candidate = subproblem.judge(u, delta)
        accepted, share = candidate if candidate.test else None, residual / first / 10
        return accepted is not None or share < _TIGHTEST / 10

    size = rhs.sizes
    scaled = Shell.of(rhs.comm.tompi4py(), size, size, lambda x, y: kkt.mult(x / scales, y))
    options = _OPTIONS | {"ksp_max_it": min(_MOST, subproblem.max_iterations)}
    _, count, failure = run_krylov("sisqo_at_once_", options, scaled, precondition, rhs, stop)
    if failure and failure.status == "max_seconds":
        raise failure
    return Tangential(accepted, count)
