"""The tangential subproblem by GMRES on all of its unknowns at once.

That allows a preconditioner that is not symmetric, and two V-cycles per iteration make a good one.
GMRES does not notice negative curvature, so this is for convex problems.
"""

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Shell
from sisqo_pde.linalg.breakdown import Breakdown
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


def solve_by_gmres(
    subproblem: Subproblem, system: KktSystem, scales: PETSc.Vec, most: int, margin: float = 1.0
) -> Tangential:
    """It fails after `most` iterations.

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
    options = _OPTIONS | {"ksp_max_it": min(most, subproblem.max_iterations)}
    _, count, failure = run_krylov("sisqo_at_once_", options, scaled, precondition, rhs, stop)
    if failure and failure.status == "max_seconds":
        raise failure
    return Tangential(accepted, count, None if accepted else Breakdown("krylov_stalled"))
