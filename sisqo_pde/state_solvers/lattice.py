"""Multigrid on box lattices, which costs a third of algebraic multigrid.

Lattices know nothing of slits, thin walls, graded cells or jumps in a coefficient. So a short
trial solve measures their pace, and if it is slow, algebraic multigrid takes their place.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from sisqo_pde.dofs.lattices import lattices
from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.krylov import run_krylov
from sisqo_pde.linalg.looseness import wanted_share
from sisqo_pde.plan.facts import Coarsening
from sisqo_pde.state_solvers.base import PetscOptions
from sisqo_pde.state_solvers.diagnosis import probe
from sisqo_pde.state_solvers.hierarchy import Hierarchy
from sisqo_pde.state_solvers.multigrid import Multigrid

_TRIAL_SHARE, _TRIAL_ITERATIONS = 1e-4, 8
_LEAD = 1.3  # that algebraic multigrid needs in pace, to make up for its set-up


@dataclass
class _Record:
    """What the trials have shown, for the matrices of one prefix on the same unknowns."""

    patience: float = 1.7  # iterations for a digit, beyond which the other method gets a trial
    trusted: bool = False
    beaten: bool = False


class Lattice(Multigrid):
    """As the preconditioner of CG or GMRES."""

    method = "multigrid"
    _on_lattices = False

    @property
    def _record(self) -> _Record:
        record: _Record = self.unknown.kept.setdefault((_Record, self.prefix), _Record())
        return record

    @property
    def coarsenings(self) -> set[Coarsening]:
        return {"lattices" if self._on_lattices else "slow" if self._record.beaten else "algebraic"}

    def set_up(self) -> None:
        record = self._record
        if record.beaten or self._overruled or not lattices(self.unknown):
            self._set_up_algebraic()
            return
        self._set_up_lattices()
        if not record.trusted:
            self._hold_trial()

    def _set_up_lattices(self) -> None:
        self.close()
        levels = Hierarchy.galerkin(smoothed := self._smoothed(), lattices(self.unknown))
        levels.make_regular()
        self._configure_levels(smoothed, levels)
        self._on_lattices = True

    def _set_up_algebraic(self) -> None:
        self.close()
        super().set_up()
        self._on_lattices = False

    def _hold_trial(self) -> None:
        # For one equation algebraic multigrid is always quick. For a system it may be no better.
        record, scalar = self._record, len(self.unknown.components) == 1
        pace = self._pace(record.patience if scalar else math.inf)
        record.trusted = True
        if pace <= record.patience:
            return
        self._set_up_algebraic()
        record.beaten = scalar or math.isinf(pace) or _LEAD * self._pace(math.inf) < pace
        if not record.beaten:
            record.patience = _LEAD * pace
            self._set_up_lattices()

    def _pace(self, hopeless: float) -> float:
        """Iterations for each digit of the residual. It gives up at the pace `hopeless`."""
        residuals: list[float] = []

        def stop(_: PETSc.KSP, iteration: int, residual: float) -> bool:
            residuals.append(residual)
            share = residual / residuals[0]
            behind = iteration > 1 and share > 10 ** ((1 - iteration) / hopeless)
            return behind or iteration >= _TRIAL_ITERATIONS or share <= _TRIAL_SHARE

        options: PetscOptions = {"ksp_type": "cg" if self.symmetric else "gmres"}
        with self._solver() as ksp:
            _, count, failure = run_krylov(
                "sisqo_trial_", options, self.matrix, ksp.pc.apply, probe(self.matrix), stop
            )
        if failure and failure.status == "max_seconds":
            raise failure
        if failure or not residuals[-1] < residuals[0]:
            return math.inf
        return count / -math.log10(max(residuals[-1] / residuals[0], 1e-16))

    def sweeps(self) -> list[Apply]:
        """The smoother of each level from the finest down, and then the solver of the coarsest."""
        levels = reversed(range(self._ksp.pc.getMGLevels()))
        return [self._ksp.pc.getMGSmoother(level).solve for level in levels]

    def solve(self, rhs: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        record, before = self._record, self.iterations
        try:
            solution = super().solve(rhs, transposed)
        except Breakdown as failure:
            if not self._on_lattices or failure.status == "not_finite":  # a bad right-hand side
                raise
            record.beaten = True
            self._set_up_algebraic()
            return super().solve(rhs, transposed)
        if self.iterations - before > 2 * record.patience * (1 - math.log10(wanted_share())):
            record.trusted = False  # the coefficients have changed since the trial
        return solution


class VCycle(Lattice):
    """A linear approximation of the inverse."""

    method = "cycle"

    def set_up(self) -> None:
        self._record.trusted = False  # no solve will show how good it is
        super().set_up()

    def _outer_options(self) -> PetscOptions:
        return {"ksp_type": "preonly"}

    def _smoothed(self) -> PETSc.Mat:
        return self.matrix
