"""The tangential subproblem by GMRES on all of its unknowns at once.

That allows a preconditioner that is not symmetric, and two V-cycles per iteration make a good one.
GMRES does not notice negative curvature, so this is for convex problems.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Shell
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.linalg.looseness import LOOSEST, solves_to
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import Candidate, Subproblem
from sisqo_pde.steps.full_space.minres import KktSystem

_TIGHTEST = 1e-12
_OPTIONS: dict[str, object] = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 40,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
_MOST = 60  # iterations, beyond which the other solvers are the better choice


class TwoLevel(NamedTuple):
    precondition: Apply
    scales: PETSc.Vec  # bring the entries of x and y to one unit
    give_up: Callable[[], None]  # tells its owner that solves with A will be needed after all


def solve_by_gmres(
    subproblem: Subproblem, system: KktSystem, scales: PETSc.Vec, margin: float = 1.0
) -> Tangential:
    """Without a candidate if it has failed.

    `scales` bring the unknowns to one unit. Their error has to fall `margin` times further than
    the residual that is asked for.
    """
    kkt, rhs, inverse, unpack = system
    assert inverse
    accuracy, initial = subproblem.accuracy, subproblem.iterate.residual
    unit = initial * margin
    share = accuracy.bound(initial, subproblem.parameters.krylov_tolerance) / unit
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
            share, final = min(share, final(subproblem.v + u) / unit), None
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
