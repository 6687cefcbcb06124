"""Builds the step solver that the plan names, for a PDE that is steady or in time."""

from contextlib import nullcontext
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from sisqo_pde.errors import InputError
from sisqo_pde.linalg.blocks import Apply
from sisqo_pde.linalg.elimination import STATE
from sisqo_pde.linalg.krylov import solve_definite
from sisqo_pde.linalg.looseness import EXACT, correcting, solves_to
from sisqo_pde.plan import Planner, Samples, SolverPlan, Storage
from sisqo_pde.precondition import barrier, matching, metrics
from sisqo_pde.precondition.coarse import CoarseSpace
from sisqo_pde.precondition.flow_matching import FlowMatching
from sisqo_pde.precondition.linearized import LinearizedProblem, Structure
from sisqo_pde.precondition.two_level import two_level
from sisqo_pde.solvers.facts import ProblemFacts
from sisqo_pde.sqp.model import Batch, PdePoint
from sisqo_pde.sqp.solver import StepSolver
from sisqo_pde.state_solvers.base import Use
from sisqo_pde.state_solvers.diagnosis import refuse_floating
from sisqo_pde.state_solvers.march import March, naming
from sisqo_pde.state_solvers.operator import SolverPool, StateOperator
from sisqo_pde.steps.full_space.minres import KrylovSteps
from sisqo_pde.steps.reduced.bounded import projected_steps
from sisqo_pde.steps.reduced.projected_metric import ReducedParts, ReducedPreconditioner
from sisqo_pde.steps.state_bounds.dense import DenseQp, StoredResponses
from sisqo_pde.steps.state_bounds.interior import InteriorPoints
from sisqo_pde.steps.state_bounds.program import ProgramSolver
from sisqo_pde.steps.state_bounds.steps import StateBoundedSteps


@runtime_checkable
class Linearizable(PdePoint, Protocol):
    def linearized(self, batch: Batch) -> LinearizedProblem: ...


class PdeSolvers:
    """`use` says how many solves an operator has to serve."""

    def __init__(self, structure: Structure, planner: Planner, use: Use) -> None:
        rules = planner.rules
        if structure.timeline:
            rules.require_reduced("A problem with time needs", own_metric=False)
        elif not structure.limits.free:
            rules.require_reduced(
                "Bounds, constraints and sparsity need", bool(structure.own_metric)
            )
        plain = len(structure.spaces) == 1 and structure.assembled
        if planner.options.metric == "euclidean" and (
            structure.nested or structure.dirichlet_control or not plain
        ):
            raise InputError(
                "The paper's preset is for a single control outside the Dirichlet conditions, "
                "and an objective without functions of integrals."
            )
        self.structure = structure
        self.planner = planner
        self.pool = SolverPool(planner, use, in_time=structure.timeline is not None)
        self.storage: Storage | None = None  # a model on the controls alone measures it
        self._coarse = CoarseSpace(
            structure, partial(rules.coarse_size, limited=not structure.limits.free)
        )
        if structure.convex and self._coarse.possible:
            planner.expect_few_solves()
        self._built: LinearizedProblem | None = None
        self._matching: matching.MatchingMetric | FlowMatching | None = None
        self._lasting = True  # the metric depends on the record's matrices alone

    @property
    def inner_iterations(self) -> int:
        return self.pool.iterations

    def build(self, point: Linearizable, batch: Batch) -> StepSolver:
        facts, options = self._facts(point, batch), self.planner.options
        plan = self.planner.plan_for(facts)
        if plan.preconditioner == "own":
            return KrylovSteps(metrics.own_metric(self.structure, self.pool), options)
        if plan.preconditioner != "matching":
            return projected_steps(self._parts(facts, plan), options, self.structure.limits)
        self._matching = facts.matching
        return self._matching.steps(plan)

    def parts(self, point: Linearizable, batch: Batch, samples: Samples) -> ReducedParts:
        """Like `build`, for a model with samples, which makes its own step solver from them."""
        facts = self._facts(point, batch, samples)
        return self._parts(facts, self.planner.plan_for(facts))

    def _facts(
        self, point: Linearizable, batch: Batch, samples: Samples | None = None
    ) -> ProblemFacts:
        problem, line = point.linearized(batch), self.structure.timeline
        operator, built = problem.operator, self._built
        if built is None or not (line or operator is built.operator):
            with naming(line, 0) if line else nullcontext():
                refuse_floating(operator.unknown, operator.matrix, not self.structure.linear)
        self._built, self._matching = problem, None
        return ProblemFacts(problem, self.pool, self._coarse, samples, self.storage)

    def _parts(self, facts: ProblemFacts, plan: SolverPlan) -> ReducedParts:
        structure, metric = self.structure, facts.metric
        if structure.states_are_variables:
            self._lasting = metric.control.definite or structure.quadratic
        else:  # nothing cheap tells whether the matrices have changed
            constant = metric.control.definite and all(cost.constant for cost in structure.costs)
            self._lasting = constant or (structure.linear and structure.quadratic)
        whole = bounded = None
        if plan.step_solver == "gmres" and facts.coarse:
            whole = two_level(facts.coarse[0], facts.problem, facts.blocks, metric)
        if structure.limits.state:
            bounded = partial(StateBoundedSteps, self._program_solver(facts, plan))
        return ReducedParts(plan, metric, _preconditioner(facts, plan), whole, bounded)

    def _program_solver(self, facts: ProblemFacts, plan: SolverPlan) -> ProgramSolver:
        """For the subproblem under bounds on the state."""
        problem, metric, bounds = facts.problem, facts.metric, self.structure.limits.state
        assert bounds
        if plan.step_solver == "dense_qp":
            responses = facts.impulses or StoredResponses(metric, bounds, problem.point)
            return DenseQp(bounds.comm, responses)
        if plan.barrier_solver == "factor":
            factored = barrier.Factored(metric, problem, facts.blocks)
            return InteriorPoints(plan, metric.elimination, factored)
        line, march = self.structure.timeline, problem.march()
        steps = [
            barrier.Shifted(a, self.pool)
            for a in (march.operators if march else [problem.operator])
        ]

        def shifted(values: np.ndarray) -> barrier.Shifted | March[barrier.Shifted]:
            if not (line and march):
                return steps[0].shift(values)
            pairs = zip(steps, line.rows(values, [STATE])[0], strict=True)
            return March(line, [step.shift(row) for step, row in pairs], march.links)

        matched = barrier.Matching(metric, problem.point.jacobian, problem.diagonal(STATE), shifted)
        return InteriorPoints(plan, metric.elimination, matched)

    def outdated(self, point: Linearizable, batch: Batch) -> bool:
        if self.structure.own_metric:
            return False
        if self._matching:
            return self._matching.outdated(point.linearized(batch))
        if self._built is None or not self._lasting:
            return True
        if not self.structure.states_are_variables:
            return False
        return not point.linearized(batch).same_operators(self._built)

    def adjoint(
        self, point: Linearizable, gradient: PETSc.Vec, tolerance: float
    ) -> PETSc.Vec | None:
        if isinstance(self._matching, matching.MatchingMetric):  # A is symmetric
            operator, pull = (
                point.elimination.state_solver,
                self.structure.layout.part(gradient, STATE),
            )
            assert isinstance(operator, StateOperator)
            return -self.solve_linearized(operator, pull, tolerance=tolerance)
        if not (self._matching or self.structure.own_metric):
            return None
        with solves_to(tolerance if self._matching else EXACT):
            return point.elimination.adjoint(gradient)

    def solve_linearized(
        self,
        operator: StateOperator,
        rhs: PETSc.Vec,
        state: PETSc.Vec | None = None,
        tolerance: float = EXACT,
    ) -> PETSc.Vec:
        """A^-1 rhs. As a correction of `state` it is only as accurate as that needs."""
        matrix = operator.matrix
        if isinstance(self._matching, matching.MatchingMetric) and operator.has_diagonal:
            # The metric's solver is at hand and preconditions A well.
            enough = 0.0 if state is None else EXACT * abs(state.dot(matrix @ state)) ** 0.5
            solution, count, failure = solve_definite(
                "sisqo_polish_", matrix, self._matching.inverse.apply, rhs, tolerance, enough
            )
            self.pool.count(count)
            if not failure:
                return solution
            if failure.status == "max_seconds":
                raise failure
        if state is None:
            return operator.solve(rhs)
        with correcting((matrix @ state).norm(), rhs.norm()):
            return operator.solve(rhs)


def _preconditioner(facts: ProblemFacts, plan: SolverPlan) -> ReducedPreconditioner:
    plain = facts.metric.control.precondition
    if plan.preconditioner == "coarse_space" and facts.coarse:
        return partial(facts.coarse[0].inverse, facts.blocks)
    if not (plan.preconditioner == "time_modes" and (modes := facts.modes)):
        return plain

    def with_modes(
        held: np.ndarray | None, shift: float, diagonal: np.ndarray | None = None
    ) -> Apply:
        unchanged = held is None and not shift and diagonal is None
        return modes if unchanged else plain(held, shift, diagonal)

    return with_modes
