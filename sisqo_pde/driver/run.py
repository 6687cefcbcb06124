"""The loop around Algorithm 1."""

import math
import time
from collections.abc import Callable

from mpi4py import MPI

from petsc4py import PETSc

from sisqo_pde.driver import accuracy
from sisqo_pde.driver.ending import conclude
from sisqo_pde.driver.model import RunModel, within_bounds
from sisqo_pde.driver.paper_test import PaperTest
from sisqo_pde.driver.progress import LastStep, Progress, Snapshot, capture, recall
from sisqo_pde.driver.result import Iteration, Result
from sisqo_pde.errors import InputError
from sisqo_pde.optimizer.breakdown import Breakdown
from sisqo_pde.optimizer.sisqo import Sisqo, Step
from sisqo_pde.optimizer.subproblem import Accuracy, Point
from sisqo_pde.options import Options
from sisqo_pde.parallel import together
from sisqo_pde.sampling import averaging
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sampling.estimators import Estimate, choose_estimator

type Callback = Callable[[Iteration], object]

_FREE_RESTARTS = 50  # later ones cannot raise the merit parameter, so they cannot cycle
_ENDLESS_SAMPLES = 1_000_000
_LEAST_SAMPLES = 100  # fewer say too little about a distribution
_DIVERGED = 1e30


class Run:
    """One solve. Every method is collective."""

    def __init__(self, model: RunModel, options: Options, started: float) -> None:
        self.model, self.options, self._started = model, options, started
        self.estimator = choose_estimator(
            options.estimator, model, model.source, options.seed, options.batch_size
        )
        endless = self.estimator.whole is None
        self.tol = options.tol or (1e-2 if endless else 1e-6)
        self._max_samples = options.max_samples or (_ENDLESS_SAMPLES if endless else math.inf)
        self.sisqo = Sisqo(model, options, options.seed, options.max_krylov_iterations)
        self._paper_test = PaperTest(self.estimator) if options.stopping == "paper" else None
        x = model.improve_start(within_bounds(model, model.start()))
        self.progress = Progress(x, model.constraints(x).duplicate(), x)
        self.point: Point | None = None  # the last iterate that could be measured
        self.last_step: Step | None = None
        self.scale = 0.0
        self._has_steps = self._interrupted = self._exact = False
        self._snapshot = self._capture()

    def interrupt(self) -> None:
        """From a callback, on all ranks: end the run at the current iterate."""
        self._interrupted = True

    def snapshot(self) -> Snapshot:
        """The run as it was at the start of the current iteration."""
        return self._snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self.progress, self.sisqo.state, self.estimator.memory = recall(snapshot)
        self._started -= self.progress.seconds
        self._snapshot = snapshot
        first, size = self.progress.metric_samples
        if size:
            self._build_steps(self.progress.metric_point, self.estimator.batch_at(first, size))

    def finish(self, callback: Callback | None = None) -> Result:
        status, message = None, ""
        while status is None:
            try:
                status = self._iterate(callback)
            except Breakdown as breakdown:
                status, message = self._recover(breakdown)
            PETSc.garbage_cleanup(self.model.comm)
        return conclude(self, status, message)

    def close(self) -> None:
        if self._paper_test:
            self._paper_test.close()
        self.point = self.last_step = None
        self.__dict__.pop("sisqo", None)

    def seconds(self) -> float:
        return float(self.model.comm.allreduce(time.perf_counter() - self._started, op=MPI.MAX))

    def _iterate(self, callback: Callback | None) -> str | None:
        self._snapshot = self._capture()
        estimator, progress, state = self.estimator, self.progress, self.sisqo.state
        cost = estimator.cost()
        with PETSc.Log.Stage("sisqo sampling"):
            batch = estimator.curvature_batch()
        with PETSc.Log.Stage("sisqo metric"):
            self._renew_steps(batch)
        probe = 0 if self.model.quadratic or batch is estimator.whole else len(batch)
        if state.term_gradients + cost + probe > self._max_samples:
            return "max_samples"
        with PETSc.Log.Stage("sisqo sampling"):
            estimate = estimator.estimate(progress.x)
        state.term_gradients += int(cost)
        with PETSc.Log.Stage("sisqo stopping test"):
            point, converged, measures = self._assess(estimate)
        self._record(measures, estimate.size, callback)
        if status := "converged" if converged else self._spent():
            return status
        self._advance(point, estimate, batch)
        if estimator.noisy and not estimate.exact and self._average_is_accurate(estimate):
            self._record((math.nan, math.nan), 0, callback)
            return "converged"
        return None

    def _renew_steps(self, batch: Batch) -> None:
        """A new metric makes a new merit function, which is a restart."""
        progress = self.progress
        if not self._has_steps or self.model.outdated(progress.x):
            self._build_steps(progress.x, batch)
            progress.metric_point, progress.restart_due = progress.x, True
            first = 0 if batch is self.estimator.whole else self._snapshot_drawn()
            progress.metric_samples = first, len(batch)

    def _snapshot_drawn(self) -> int:
        return int(self._snapshot.scalars["estimator"]["drawn"])

    def _build_steps(self, x: PETSc.Vec, batch: Batch) -> None:
        self._has_steps = False
        self.sisqo.steps = self.model.build_steps(x, batch)
        self._has_steps = True

    def _assess(self, estimate: Estimate) -> tuple[Point, bool, tuple[float, float]]:
        """The measured iterate, whether it has converged, and its feasibility and stationarity."""
        progress = self.progress
        point, error = self._measure(estimate)
        self._restart_if_due(point)
        small = error <= self.tol * self.scale
        noise = 0.0 if estimate.error is None else self.sisqo.steps.metric.dual_norm(estimate.error)
        self.estimator.observe(estimate, point.residual, noise, small)
        if estimate.exact:
            progress.blocks, progress.statistical_error = [], math.nan
        if self._paper_test:
            measures = self._paper_test.measure(point)
            limits = self.options.paper_feasibility, self.options.paper_stationarity
            return point, measures[0] <= limits[0] and measures[1] <= limits[1], measures
        reference = max(self.scale, min(point.residual, error)) or 1.0
        measures = min(point.feasibility, error), min(point.stationarity, error)
        return point, small and estimate.exact, (measures[0] / reference, measures[1] / reference)

    def _measure(self, estimate: Estimate) -> tuple[Point, float]:
        progress = self.progress
        point = self.sisqo.measure(progress.x, progress.y, estimate.gradient)
        if not progress.first_residual:
            guess = self.model.guess_multipliers(progress.x, estimate.gradient)
            other = guess and self.sisqo.measure(progress.x, guess, estimate.gradient)
            point = other if other and other.residual < point.residual / 10 else point
        if self.point and point.size > _DIVERGED * max(progress.first_residual, 1e-30):
            raise Breakdown("unbounded", "The iterates grow without bound.")
        self.point, progress.y, self._exact = point, point.y, estimate.exact
        progress.first_residual = progress.first_residual or point.residual
        self.scale = accuracy.control_scale(
            self._control_length(point.x), point.size, progress.first_residual
        )
        return point, accuracy.error_estimate(point.residual, progress.last, self.model.certified)

    def _control_length(self, x: PETSc.Vec) -> float:
        control = x.duplicate()
        control.array[self.model.controls] = x.array_r[self.model.controls]
        return self.sisqo.steps.metric.norm(control)

    def _restart_if_due(self, point: Point) -> None:
        progress, state = self.progress, self.sisqo.state
        held_back = 0 < progress.last.size < 1 and self.options.relative_constants
        if not (progress.restart_due or held_back):
            return
        unit = max(self.sisqo.steps.metric.multiplier_size(point.gradient), point.feasibility)
        # A merit parameter from far away is too small for the scale of the problem here.
        if progress.restart_due or unit < state.unit / 100:
            merit = state.merit
            self.sisqo.restart(unit)
            progress.restart_due = False
            progress.restarts += 1
            if progress.restarts > _FREE_RESTARTS:
                state.merit = min(state.merit, merit)

    def _spent(self) -> str | None:
        options = self.options
        if self._interrupted:
            return "interrupted"
        if self.sisqo.state.iteration >= options.max_iterations:
            return "max_iterations"
        if options.max_seconds is not None and self.progress.seconds >= options.max_seconds:
            return "max_seconds"
        return None

    def _accuracy(self, point: Point, estimate: Estimate) -> Accuracy:
        if self.options.forcing == "fixed":
            return Accuracy()
        progress = self.progress
        enough = 0.3 * self.tol * self.scale if self.model.certified else 0.0
        if self.estimator.noisy and not estimate.exact:
            error = progress.statistical_error * self.scale
            return accuracy.noisy_accuracy(progress.last, error, enough)
        usual = accuracy.exact_accuracy(point.residual, progress.last, enough)
        if not self.model.certified and point.residual <= 1e3 * self.tol * self.scale:
            # This step's length may end the run, and a loose solve misses the flat directions.
            return Accuracy(relative=min(usual.relative, 1e-4))
        return usual

    def _advance(self, point: Point, estimate: Estimate, batch: Batch) -> None:
        progress, state = self.progress, self.sisqo.state
        before = state.normal_iterations, state.tangential_iterations
        if not estimate.exact and point.residual <= 1e-2 * self.tol * self.scale:
            # The iterate already solves this batch's problem.
            state.iteration += 1
            progress.last = LastStep()
            return
        exact = estimate.exact and batch is self.estimator.whole
        self.last_step = step = self.sisqo.step(
            point, batch, exact, self._accuracy(point, estimate)
        )
        d, move = step.candidate.direction, step.move
        length = self._control_length(step.subproblem.v + step.candidate.u)
        newton = move.size >= 1 and not step.modifications
        left = math.hypot(d.dual_residual, d.step_violation)
        idle = move.size * d.length <= 1e-2 * point.rounding
        progress.last = LastStep(
            size=move.size,
            test=step.candidate.test,
            normal_iterations=state.normal_iterations - before[0],
            tangential_iterations=state.tangential_iterations - before[1],
            control_length=length,
            error_bound=length + d.violation + left if newton and estimate.exact else math.inf,
            residual_before=point.residual,
            residual_predicted=left if newton else math.nan,
            idle=progress.last.idle + 1 if idle else 0,
        )
        progress.x, progress.y = within_bounds(self.model, move.x, point.x), step.y
        if progress.last.idle >= 3:
            raise Breakdown("stalled")

    def _average_is_accurate(self, estimate: Estimate) -> bool:
        progress = self.progress
        if not self.options.averaging:
            return False
        block = averaging.Block(estimate.size, progress.x, progress.y)
        progress.blocks = averaging.extended(progress.blocks, block)
        mean = averaging.average(progress.blocks, self.model.weigh_control)
        norm = math.sqrt(mean.x.dot(self.model.weigh_control(mean.x)))
        progress.statistical_error = mean.bound and (mean.bound / norm if norm else math.inf)
        enough = sum(block.weight for block in progress.blocks) >= _LEAST_SAMPLES
        return enough and progress.statistical_error <= self.tol and not self._paper_test

    def _recover(self, breakdown: Breakdown) -> tuple[str | None, str]:
        """The status and message that a breakdown leads to. Without a status the run goes on."""
        solver_fault = breakdown.status in ("indefinite_preconditioner", "krylov_stalled")
        if solver_fault and self.model.fall_back():
            self._has_steps = False
            return None, ""
        point = self.point
        if point is None and not self.progress.history:
            if breakdown.status in ("not_finite", "singular_operator", "samples_exhausted"):
                raise InputError(f"At the starting point: {breakdown}") from None
        elif point is not None:
            self.progress.x, self.progress.y = point.x, point.y
            # A step that only had to confirm a small residual can drown in rounding.
            drowned = breakdown.status in ("stalled", "krylov_stalled") and not self._paper_test
            rounding = min(self.tol * self.scale, 1e3 * point.rounding)
            if drowned and self._exact and point.residual <= rounding:
                return "converged", ""
            if breakdown.status == "stalled" and point.feasibility > 1e-4 * max(
                point.size, point.residual
            ):
                breakdown = Breakdown("infeasible")
        return breakdown.status, str(breakdown)

    def _record(self, measures: tuple[float, float], size: int, callback: Callback | None) -> None:
        progress, state = self.progress, self.sisqo.state
        progress.seconds = self.seconds()
        row = Iteration(
            state.iteration,
            *measures,
            step_size=progress.last.size,
            merit_parameter=state.merit,
            ratio_parameter=state.ratio,
            test=progress.last.test,
            normal_iterations=progress.last.normal_iterations,
            tangential_iterations=progress.last.tangential_iterations,
            batch_size=size,
            term_gradients=state.term_gradients,
            statistical_error=progress.statistical_error,
            seconds=progress.seconds,
        )
        progress.history[state.iteration :] = [row]
        if callback:
            with together(self.model.comm):
                callback(row)

    def _capture(self) -> Snapshot:
        return capture(self.progress, self.sisqo.state, self.estimator.memory)
