"""The tangential subproblem by GMRES on all of its unknowns at once.

That allows a preconditioner that is not symmetric, and two V-cycles per iteration make a good one.
GMRES does not notice negative curvature, so this is for convex problems.
"""

from functools import cache
from typing import NamedTuple

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import Apply, Shell
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.linalg.looseness import LOOSEST, solves_to
from sisqo_pde.sqp.solver import Tangential
from sisqo_pde.sqp.subproblem import Candidate, ResidualTarget, Subproblem
from sisqo_pde.steps.full_space.minres import KktSystem

_TIGHTEST = 1e-12
_OPTIONS: dict[str, object] = {
    "ksp_type": "gmres",
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}


class KktPreconditioner(NamedTuple):
    apply: Apply
    scales: PETSc.Vec  # bring the unknowns to one unit
    restart: int = 40  # each iteration up to it keeps a vector
    margin: float = 1.0  # by so much the scaled error has to fall further than the residual


def solve_by_gmres(
    subproblem: Subproblem, system: KktSystem, preconditioner: KktPreconditioner, most: int
) -> Tangential:
    """It fails after `most` iterations."""
    (kkt, rhs, _, unpack), (inverse, scales, restart, margin) = system, preconditioner
    initial = subproblem.iterate.residual
    target, unit, first = ResidualTarget(subproblem, initial, least=0.0), initial * margin, 0.0
    accepted: Candidate | None = None

    def precondition(residual: PETSc.Vec, change: PETSc.Vec) -> None:
        inverse(residual, change)
        change.pointwiseMult(change, scales)

    def stop(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
        nonlocal first, accepted
        first = first or residual
        fall = residual / (first or 1.0)
        solution = cache(lambda: unpack(ksp.buildSolution() / scales))
        if not iteration or not (
            fall <= _TIGHTEST or target.is_met(fall * unit, lambda: solution()[0])
        ):
            return False
        with solves_to(LOOSEST):  # only for the size of Ju
            candidate = subproblem.judge(*solution())
        accepted = candidate if candidate.test else None
        target.lower_to(fall * unit / 10)
        return accepted is not None or fall < _TIGHTEST

    size = rhs.sizes
    scaled = Shell.of(rhs.comm.tompi4py(), size, size, lambda x, y: kkt.mult(x / scales, y))
    options = _OPTIONS | {
        "ksp_gmres_restart": restart,
        "ksp_max_it": min(most, subproblem.max_iterations),
    }
    _, count, failure = run_krylov("sisqo_at_once_", options, scaled, precondition, rhs, stop)
    if failure and failure.status == "max_seconds":
        raise failure
    return Tangential(accepted, count, None if accepted else Breakdown("krylov_stalled"))
