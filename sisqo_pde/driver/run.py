"""The loop around Algorithm 1. Only this file moves a run from one Progress to the next."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

from petsc4py import PETSc

from sisqo_pde.driver.confirmation import Confirmation
from sisqo_pde.driver.progress import Progress, Snapshot, Verdict, capture, recall
from sisqo_pde.driver.restarts import Restarts
from sisqo_pde.driver.result import Iteration
from sisqo_pde.driver.stopping import Stopping, control_length
from sisqo_pde.errors import InputError
from sisqo_pde.linalg.breakdown import Breakdown, through_petsc
from sisqo_pde.linalg.deadline import deadline
from sisqo_pde.linalg.looseness import EXACT
from sisqo_pde.models.interface import Guard, Learning, RunModel, guards_of
from sisqo_pde.options import Options
from sisqo_pde.process.parallel import together
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sampling.estimators import Estimate, Estimator, Seen, choose_estimator
from sisqo_pde.sampling.multilevel import Levelled, Multilevel
from sisqo_pde.sqp.meter import Meter
from sisqo_pde.sqp.sisqo import Sisqo
from sisqo_pde.sqp.subproblem import Iterate

type Callback = Callable[[Iteration], object]

ENDLESS_SAMPLES = 1_000_000
_DIVERGED = 1e50
_CANCELLATION = 1e6  # a sum that is so much smaller than a term has lost too many digits


class Run:
    """One solve. Every method is collective."""

    def __init__(self, model: RunModel, options: Options, started: float) -> None:
        self.model, self.options, self._started = model, options, started
        make = (
            Multilevel
            if isinstance(model, Levelled)
            else partial(choose_estimator, options.gradient_estimator)
        )
        self.estimator: Estimator = make(model, model.source, options.seed, options.batch_size)
        endless = self.estimator.whole is None
        self._max_samples = options.max_samples or (ENDLESS_SAMPLES if endless else math.inf)
        self.meter = Meter(options.max_krylov_iterations)
        self.sisqo = Sisqo(model, self.meter, options, options.seed)
        self.stopping = Stopping(model, self.estimator, options)
        self.confirmation = Confirmation(model, self.stopping)
        self.restarts = Restarts(model, options, self.estimator)
        point = model.at(model.controls.clip(model.start))
        if model.traits.state_matters:
            solution, solved = model.solve_state(point)
            point = solution if solved else point
        x = point.x
        self.progress = Progress(point, point.constraints.duplicate(), x, start_norm=x.norm())
        self._interrupted = False
        self._snapshot = self._capture()

    def interrupt(self) -> None:
        """From a callback, on all ranks: end the run at the current iterate."""
        self._interrupted = True

    def snapshot(self) -> Snapshot:
        """The run as it was at the start of the current iteration."""
        return self._snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self.progress, self.meter.work, self.estimator.memory = recall(self.model, snapshot)
        if isinstance(self.model.solvers, Learning) and "units" in snapshot.variables:
            self.model.solvers.units = snapshot.variables["units"], snapshot.constraints["units"]
        self._started -= self.progress.seconds
        self._snapshot = snapshot
        self.progress = self.restarts.with_stored_metric(self.progress)

    def iterate(self, callback: Callback | None) -> tuple[str, str]:
        """To the end. Returns the status, and the message of a breakdown."""
        status, message = None, ""
        limit = self.options.max_seconds
        is_late = None if limit is None else lambda: self.seconds() >= limit
        while status is None:
            try:
                with through_petsc():
                    status = self._iterate(callback, is_late)
            except Breakdown as breakdown:
                status, message = self._recover(breakdown)
            PETSc.garbage_cleanup(self.model.comm)
        return status, message

    def close(self) -> None:
        self.stopping.close()
        del self.confirmation, self.sisqo, self.meter, self.restarts, self.progress

    def seconds(self) -> float:
        return float(self.model.comm.allreduce(time.perf_counter() - self._started, op=MPI.MAX))

    def _iterate(self, callback: Callback | None, is_late: Callable[[], bool] | None) -> str | None:
        """One iteration. Returns the status, if it is the last."""
        self._snapshot = self._capture()
        if (bounds := self.model.controls.state) and bounds.broken:
            raise Breakdown.saying("infeasible", bounds.broken)
        for guard in guards_of(self.model):
            if objection := guard.objection(self.progress.point, final=False):
                raise objection
        estimator, work = self.estimator, self.meter.work
        cost = estimator.cost()
        with PETSc.Log.Stage("sisqo sampling"):
            batch = estimator.curvature_batch()
        with PETSc.Log.Stage("sisqo metric"):
            if self.restarts.needs_exact_steps(self.progress):
                self.model.solvers.planner.fall_back()
            self.progress = self.restarts.with_current_metric(self.progress, batch)
        probe = 0 if self.model.traits.quadratic or batch is estimator.whole else len(batch)
        if work.term_gradients + cost + probe > self._max_samples:
            return "max_samples"
        with PETSc.Log.Stage("sisqo sampling"):
            estimate = estimator.estimate(self.progress.point)
        work.term_gradients += int(cost)

        with PETSc.Log.Stage("sisqo stopping test"):
            objective = self._objective(estimate, batch)
            verdict = self._assess(estimate)
        self._record(callback, estimate.size, objective, verdict.feasibility, verdict.stationarity)
        if status := "converged" if verdict.converged else self._spent():
            return status
        if self._update_relaxations(verdict):
            return None
        with deadline(is_late):
            self.progress = self._advanced(verdict, batch)
        if self.progress.last.idle >= (5 if self.progress.adaptive.feasible else 3):
            raise Breakdown("stalled")

        if estimator.noisy and not estimate.exact and self.options.averaging:
            self.progress = self.stopping.averaged(self.progress, estimate.size)
            accurate = self.stopping.average_is_accurate(self.progress)
            if accurate and not self.confirmation.is_biased(verdict):
                self._record(callback, 0, math.nan, math.nan, math.nan)
                return "converged"
        return None

    def _objective(self, estimate: Estimate, batch: Batch) -> float:
        """At the iterate, on the samples that its step needs anyway."""
        model, point, before = self.model, self.progress.point, self.progress.verdict
        weight, history = model.traits.objective_weight, self.progress.history
        if model.traits.quadratic and estimate.exact and before and before.exact and history:
            # The trapezoidal rule is exact for a linear gradient, and takes no pass.
            last = before.iterate
            rise = (estimate.gradient + last.gradient).dot(point.x - last.x) / 2
            rise += model.controls.sparse_cost(point.x, last.x)
            if abs(rise) < _CANCELLATION * abs(value := history[-1].objective * weight + rise):
                return float(value / weight)
        value = point.value(batch) + model.controls.sparse_cost(point.x)
        return float(value - sum(r.bias(point) for r in model.relaxations)) / weight

    def _assess(self, estimate: Estimate) -> Verdict:
        """Measure the iterate and judge it. The merit function and the estimator learn from it."""
        iterate, metric = self._measured(estimate), self.progress.step_solver.metric
        if iterate.x.norm() > _DIVERGED * max(self.progress.start_norm, 1.0):
            raise Breakdown("unbounded", "The iterates grow without bound.")
        verdict = self.stopping.judge(self.progress, iterate, estimate.exact)
        self.progress = replace(self.progress, y=iterate.y, verdict=verdict)
        if verdict.converged and not self._confirm(verdict):
            verdict = self.stopping.judge(self.progress, iterate, estimate.exact)._replace(
                converged=False
            )
        self.progress = self.restarts.restarted_if_due(
            replace(self.progress, verdict=verdict), iterate
        )
        noise = 0.0 if estimate.error is None else metric.dual_norm(estimate.error)
        ample = self.stopping.batch_is_ample(self.progress, estimate.size)
        self.estimator.observe(estimate, Seen(iterate.residual, noise, verdict.small, ample))
        if estimate.exact:
            self.progress = replace(self.progress, blocks=[], statistical_error=math.nan)
        return verdict

    def _measured(self, estimate: Estimate) -> Iterate:
        """A start that is not zero may be near the optimum, which only its adjoint can show."""
        point, steps = self.progress.point, self.progress.step_solver
        iterate = steps.measure(point, self.progress.y, estimate.gradient)
        if self.progress.history or not control_length(self.model, steps.metric, iterate.x):
            return iterate
        guess = self.model.solvers.adjoint(point, estimate.gradient, EXACT)
        other = guess and steps.measure(point, guess, estimate.gradient)
        return other if other and other.residual < iterate.residual / 10 else iterate

    def _confirm(self, verdict: Verdict) -> bool:
        """A claim that is refuted makes the stopping test more cautious."""
        factor = self.confirmation.refutation(self.progress.step_solver.metric, verdict)
        self.progress = replace(self.progress, caution=self.progress.caution * (factor or 1.0))
        return factor is None

    def _update_relaxations(self, verdict: Verdict, solved: bool = False) -> bool:
        """Once the smooth problem is solved as well as it stands for the true one."""
        progress, gaps = self.progress, self.confirmation.gaps(verdict)
        if not gaps:
            return False
        # A full step solves the problem of its batch, and noise allows no more.
        solved |= not verdict.exact and not math.isnan(progress.last.residual_predicted)
        if not (solved or verdict.small or verdict.error <= max(gap for _, gap in gaps)):
            return False
        for relaxation, _ in gaps:
            relaxation.update(progress.point)
        if any(isinstance(relaxation, Guard) for relaxation, _ in gaps):
            progress = replace(progress, point=self.model.at(progress.point.x), blocks=[])
        self.estimator.forget()
        self.progress = progress.adapted(previous_residual=math.inf).without_step()
        return True

    def _spent(self) -> str | None:
        options = self.options
        if self._interrupted:
            return "interrupted"
        if self.progress.adaptive.iteration >= options.max_iterations:
            return "max_iterations"
        if options.max_seconds is not None and self.progress.seconds >= options.max_seconds:
            return "max_seconds"
        return None

    def _advanced(self, verdict: Verdict, batch: Batch) -> Progress:
        progress, iterate = self.progress, verdict.iterate
        if self.stopping.needs_no_step(verdict):
            return progress.without_step()
        work, before = self.meter.work, replace(self.meter.work)
        batch_is_exact = verdict.exact and batch is self.estimator.whole
        accuracy = self.stopping.accuracy(progress, verdict)
        self.meter.steps = progress.step_solver
        try:
            step = self.sisqo.step(
                progress.adaptive,
                iterate,
                batch,
                batch_is_exact,
                accuracy,
                self.estimator.judging_batch(batch),
            )
        finally:
            del self.meter.steps  # or its factors would outlive the next metric's
        feasible, point = step.state.feasible, step.move.point
        x = point.x if feasible else self.model.controls.clip(point.x, iterate.x)
        progress = replace(
            progress,
            point=point if x is point.x else self.model.at(x),
            y=step.y,
            adaptive=step.state,
            last=replace(
                self.stopping.describe(step, verdict, feasible, progress.last),
                normal_iterations=work.normal_iterations - before.normal_iterations,
                tangential_iterations=work.tangential_iterations - before.tangential_iterations,
            ),
            # Iterates that a shift holds back scatter less than they err.
            blocks=[] if step.held_back > 2 else progress.blocks,
            measured_anew=False,
        )
        return (
            self.restarts.off_the_plateau(progress, iterate, batch) if batch_is_exact else progress
        )

    def _recover(self, breakdown: Breakdown) -> tuple[str | None, str]:
        """The status and message that a breakdown leads to. Without a status the run goes on."""
        status, steps, verdict = breakdown.status, self.progress.steps, self.progress.verdict
        failed = status in ("indefinite_preconditioner", "krylov_stalled")
        inexact = status == "stalled" and not (steps and steps.solves_state)
        if (failed or inexact) and self._plan_again(status):
            return None, ""
        if verdict is None:
            bad_start = status in ("not_finite", "singular_operator", "samples_exhausted")
            if bad_start and not self.progress.history:
                raise InputError(f"At the starting point: {breakdown}") from None
            return status, str(breakdown)
        iterate = verdict.iterate
        self.progress = replace(self.progress, point=iterate.point, y=iterate.y)
        if status == "stalled" and self.model.controls.state and not self.progress.measured_anew:
            # The subproblem has found new multipliers, which may be all that was missing.
            progress = replace(self.progress, measured_anew=True)
            self.progress = progress.adapted(previous_residual=math.inf).without_step()
            return None, ""
        try:
            if (
                steps
                and status in ("stalled", "krylov_stalled")
                and self.stopping.only_rounding_left(steps, verdict)
            ):
                if self._confirm(verdict):
                    return "converged", ""
                if self._update_relaxations(verdict, solved=True):
                    return None, ""
        except Breakdown as another:
            return another.status, str(another)
        if (
            status == "stalled"
            and self.model.solvers.planner.plan.may_leave_dense_qp
            and self._plan_again(status)
        ):
            return None, ""
        singular = status == "singular_operator" and not self.progress.adaptive.feasible
        far = iterate.feasibility > 1e-4 * max(iterate.size, iterate.residual)
        if (status == "stalled" or singular) and (far or self.confirmation.violated(iterate)):
            breakdown = Breakdown("infeasible")
        return breakdown.status, str(breakdown)

    def _plan_again(self, status: str) -> bool:
        """Without the least sturdy part, if there is one."""
        if not self.model.solvers.planner.fall_back(status == "indefinite_preconditioner"):
            return False
        last = replace(self.progress.last, idle=0)
        self.progress = replace(self.progress, steps=None, caution=1.0, last=last)
        return True

    def _record(
        self,
        callback: Callback | None,
        size: int,
        objective: float,
        feasibility: float,
        stationarity: float,
    ) -> None:
        progress, state = self.progress, self.progress.adaptive
        row = Iteration(
            number=state.iteration,
            objective=objective,
            feasibility=feasibility,
            stationarity=stationarity,
            step_size=progress.last.size,
            merit_parameter=state.merit / (state.violation_unit or 1.0),
            ratio_parameter=state.ratio,
            test=progress.last.test,
            normal_iterations=progress.last.normal_iterations,
            tangential_iterations=progress.last.tangential_iterations,
            batch_size=size,
            term_gradients=self.meter.work.term_gradients,
            statistical_error=progress.statistical_error,
            seconds=self.seconds(),
        )
        history = [*progress.history[: state.iteration], row]
        self.progress = replace(progress, history=history, seconds=row.seconds)
        if callback:
            with together(self.model.comm):
                callback(row)

    def _capture(self) -> Snapshot:
        snapshot = capture(self.model, self.progress, self.meter.work, self.estimator.memory)
        if isinstance(self.model.solvers, Learning) and (units := self.model.solvers.units):
            snapshot.variables["units"], snapshot.constraints["units"] = units
        return snapshot
