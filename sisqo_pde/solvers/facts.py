"""Answers the planner's questions about a problem, and keeps the parts built for that."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Literal

from sisqo_pde.dofs.matrices import summed
from sisqo_pde.errors import InputError
from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.linalg.elimination import CONTROL
from sisqo_pde.plan import Samples, Storage
from sisqo_pde.plan.facts import Basis, OperatorFacts, StateSolvers
from sisqo_pde.precondition import control_metric, metrics, time_modes
from sisqo_pde.precondition.coarse import CoarseSpace
from sisqo_pde.precondition.coarse_problem import CoarseProblem
from sisqo_pde.precondition.curvatures import Curvatures
from sisqo_pde.precondition.flow_matching import FlowMatching
from sisqo_pde.precondition.impulses import Impulses
from sisqo_pde.precondition.linearized import LinearizedProblem
from sisqo_pde.precondition.matching import MatchingMetric, fits, is_possible
from sisqo_pde.spaces.base import ControlBlock, Cost
from sisqo_pde.spaces.series import SeriesSpace
from sisqo_pde.state_solvers.base import StateSolver
from sisqo_pde.state_solvers.operator import SolverPool
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric

_FEW_CYCLES = 8  # for two digits, where multigrid suits the operator


def solvers_in(solvers: Sequence[StateSolver]) -> StateSolvers:
    parts = solvers[0].inner if solvers[0].method == "sequence" else []
    coarsenings = {kind for solver in solvers for kind in solver.coarsenings}
    return StateSolvers(tuple("factor" if p.direct else p.method for p in parts), coarsenings)


class ProblemFacts:
    """`plan.Facts` says what each answer means."""

    def __init__(
        self,
        problem: LinearizedProblem,
        pool: SolverPool,
        coarse: CoarseSpace,
        samples: Samples | None,
        storage: Storage | None,
    ) -> None:
        self.problem = problem
        self.samples = samples
        self.storage = storage
        self.operator: OperatorFacts = problem.operator
        self._pool = pool
        self._rules = pool.planner.rules
        self._coarse = coarse
        self._structure = structure = problem.structure
        self._line = line = structure.timeline
        self.in_time = line is not None
        self.steps = line.steps if line else 1
        self.states = problem.operator.size
        self.controls = structure.control_layout.size[1]
        self.dim = structure.dim
        self.limited = not structure.limits.free
        self.state_bounds = structure.limits.state is not None
        self.own_metric = structure.own_metric is not None
        self.convex = structure.convex
        self.assembled = structure.assembled
        self.scalar_controls = all(
            s.one.scalars if isinstance(s, SeriesSpace) else s.scalars for s in structure.spaces
        )
        self._by_max_norm = self._rules.options.residual_norm == "max"

    @cached_property
    def blocks(self) -> list[ControlBlock]:
        problem, structure, blocks = self.problem, self._structure, []
        along = Curvatures(problem).along
        for part, (space, facts) in enumerate(
            zip(structure.spaces, structure.costs, strict=True), CONTROL
        ):
            terms = problem.diagonal(part)
            linked = any(link.row != link.column for link in problem.links_within(part))
            block = space.block(
                Cost(summed(terms) if terms else None, *facts, partial(along, part), linked)
            )
            trusted = block.pointwise or self._rules.allows("cost_hessian")
            blocks.append(block if trusted else block._replace(rest=None))
        return blocks

    @cached_property
    def metric(self) -> ProjectedMetric:
        control = control_metric.joined(self._structure.control_layout, self._pool, self.blocks)
        return metrics.projected_metric(self.problem, control)

    @property
    def definite(self) -> bool:
        return self.metric.control.definite and not self.problem.crossed

    @property
    def cost_hessian(self) -> bool:
        return any(block.rest and not block.pointwise for block in self.blocks)

    @cached_property
    def flow_matching(self) -> FlowMatching | None:
        """The metric of a large steady flow, if it fits."""
        operator = self.problem.operator
        large = not self.in_time and self._rules.splits(self.states, self.dim, False)
        if not (large and operator.flow) or self._by_max_norm:
            return None
        metric = FlowMatching(self.problem, self._pool, operator.flow)
        return metric if metric.fits() else None

    @property
    def condensable(self) -> bool:
        multiples = self._structure.mass_multiples is not None and not self._by_max_norm
        return multiples or bool(self.flow_matching)

    @cached_property
    def matching_fits(self) -> bool:
        return not self.in_time and (bool(self.flow_matching) or fits(self.problem))

    @cached_property
    def matching(self) -> FlowMatching | MatchingMetric:
        if not (self.matching_fits or is_possible(self.problem)):
            raise InputError(
                "step_solver=minres needs a metric of your own here: the derived one is for a "
                "symmetric state operator, a tracking term and a cost of the control."
            )
        return self.flow_matching or MatchingMetric(self.problem, self._pool)

    def state_solvers(self, matching: bool) -> StateSolvers:
        solvers = self.matching.solvers if matching else [self.problem.operator.solver()]
        return solvers_in(solvers)

    @cached_property
    def suits_coarse_space(self) -> bool:
        return not self.problem.crossed and self._coarse.applies(self.problem, self.blocks)

    @cached_property
    def coarse(self) -> tuple[CoarseProblem, Basis] | None:
        return self._coarse.coarse_problem(self.problem, self.metric)

    @property
    def coarse_space(self) -> Basis:
        return self.coarse[1] if self.coarse else ""

    def multigrid_is_quick(self) -> bool:
        solver = self.problem.operator.solver()  # so far it has done one rough solve
        return solver.method == "multigrid" and solver.iterations <= _FEW_CYCLES

    @cached_property
    def modes(self) -> Apply | None:
        structure, plain = self._structure, self.metric.control.precondition
        inverses = [
            s.step_inverse
            for s in structure.spaces
            if isinstance(s, SeriesSpace) and s.step_inverse
        ]
        if not structure.linear or self.limited or len(inverses) < len(structure.spaces):
            return None
        if not (march := self.problem.march()):
            return None
        return time_modes.preconditioner(
            self.problem, march, inverses, plain(None, 0.0), self._pool
        )

    @property
    def time_modes(self) -> Literal["", "tracking", "final"]:
        return "" if not self.modes else "final" if self._structure.has_final else "tracking"

    @property
    def acts_in_volume(self) -> bool:
        return self._structure.acts_in_cells and self.problem.operator.has_diagonal

    @cached_property
    def impulses(self) -> Impulses | None:
        line = self._line
        possible = line and self._structure.linear and self.scalar_controls and not any(line.fixed)
        if not (line and possible and (march := self.problem.march())):
            return None
        found = Impulses(line, march)
        return found if found.hold else None

    def response_entries(self) -> int:
        entries = self.controls * self.states // self._structure.comm.size
        return entries if self.impulses else entries * self.steps
