"""The loop around mirror descent. It takes gradients alone, exact or sampled."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.driver.densities.batches import Batches, Carried
from sisqo_pde.driver.densities.descent import Descent, capture, recall
from sisqo_pde.driver.densities.designs import Design, Designs
from sisqo_pde.driver.densities.optimality import Optimality, judge
from sisqo_pde.driver.densities.sharpening import Sharpening
from sisqo_pde.driver.progress import Snapshot
from sisqo_pde.driver.result import Iteration
from sisqo_pde.driver.run import ENDLESS_SAMPLES, Callback
from sisqo_pde.errors import InputError
from sisqo_pde.linalg.breakdown import Breakdown, through_petsc
from sisqo_pde.linalg.deadline import deadline
from sisqo_pde.models.interface import PdeModel
from sisqo_pde.options import Options
from sisqo_pde.process.parallel import together
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.state_solvers.diagnosis import refuse_floating
from sisqo_pde.statement.risk import CVaR
from sisqo_pde.steps.mirror.box import Box
from sisqo_pde.steps.mirror.pace import Pace
from sisqo_pde.steps.mirror.step import Linear, Step, mirror_step
from sisqo_pde.uncertainty.model import RandomModel
from sisqo_pde.uncertainty.risk import Tail

_TOL, _SAMPLED_TOL = 1e-3, 5e-3
_MARGIN = 1e-2  # in tolerances
_LEAST_SCALE, _VANISHED = 0.1, 1e-9  # of the objective, relative to that of a grey design
_STAGE_TOL, _STAGE_STEPS = 1e-2, 20  # either ends a stage
_MEAN_TOL = 0.1  # by then the layout has formed, which the noise of a tail would lead astray
_MODERATE = 0.35  # a start within so much of halfway stands in for that grey design
_MOST_PENALTY = 1e8
_MOST_HALVINGS = 20
_SLACK = 0.1  # by which a step may add to a violation, relative to the constraint's size
_ROUNDING = 1e-13  # relative
_SAMPLED_MOMENTUM = 0.5  # more would pile up noise
_OPTIMIZED = 1 / 3  # an estimate that steers the run must be so far below what its noise may hide
_SHORTENING = ("infeasible", "not_finite", "singular_operator")  # failures of a trial point


class DensityRun:
    """One solve, with the methods of a Run. Every method is collective."""

    def __init__(self, model: PdeModel | RandomModel, options: Options, started: float) -> None:
        self.model = model
        self.options = options
        self._started = started
        self.designs = Designs(model)
        risk = model.nominal.risk if isinstance(model, RandomModel) else None
        self.estimator = Batches(model, options, 1 - risk.level if isinstance(risk, CVaR) else 1.0)
        endless = self.estimator.whole is None
        self._max_samples = options.max_samples or (ENDLESS_SAMPLES if endless else math.inf)
        self.tol = options.tol or (_SAMPLED_TOL if self.estimator.noisy else _TOL)
        assert model.controls.bounds
        volumes = self.designs.volumes()
        margin = _MARGIN * min(self.tol, _TOL)
        self.box = box = Box(model.comm, model.controls.bounds, volumes, margin)
        self._sharpening = next((r for r in model.relaxations if isinstance(r, Sharpening)), None)
        self._tail = next((r for r in model.relaxations if isinstance(r, Tail)), None)
        z = box.point(box.latent(model.start.array_r[model.controls.entries]))
        pace, carried = Pace(0.0, 0 * z + 1, 0 * z), Carried(0 * z, self.estimator.first_size)
        self.progress = Descent(
            model.halves.join(model.halves.part(model.start, 0), z), pace, carried
        )
        self.design: Design | None = None  # at progress.x, once it is solved
        self.optimality: Optimality | None = None  # of the last design that could be measured
        self.refusal = ""  # why a trial point last had no value
        self._interrupted = False
        self._snapshot = capture(model, self.progress, self.estimator)

    @property
    def z(self) -> np.ndarray:
        return self.progress.x.array_r[self.model.controls.entries].copy()

    def interrupt(self) -> None:
        self._interrupted = True

    def snapshot(self) -> Snapshot:
        return self._snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self.progress = recall(self.model, snapshot, self.estimator)
        self._started -= self.progress.seconds
        self._snapshot = snapshot

    def seconds(self) -> float:
        return float(self.model.comm.allreduce(time.perf_counter() - self._started, op=MPI.MAX))

    def close(self) -> None:
        if self._sharpening:
            self._sharpening.put_back()
        self.design = None

    def iterate(self, callback: Callback | None) -> tuple[str, str]:
        """To the end. Returns the status, and the message of a breakdown."""
        limit, planner = self.options.max_seconds, self.model.solvers.planner
        is_late = None if limit is None else lambda: self.seconds() >= limit
        status, message, planned = None, "", False
        while status is None:
            try:
                with through_petsc():
                    planned = planned or self._plan()
                    status = self._iterate(callback, is_late)
            except Breakdown as breakdown:
                failed = breakdown.status in ("krylov_stalled", "indefinite_preconditioner")
                if failed and planner.fall_back():
                    planned, self.design = False, None
                    continue
                if breakdown.status != "max_seconds" and not self.progress.history:
                    raise InputError(f"At the starting point: {breakdown}") from None
                status, message = breakdown.status, str(breakdown)
            PETSc.garbage_cleanup(self.model.comm)
        return status, message

    def solve_as_stated(self) -> Design:
        """The last design, under the risk and at the sharpness of the problem."""
        if self._tail:
            self._tail.as_mean = False
        if self._sharpening and not self._sharpening.is_done:
            self._sharpening.finish()
            self.design = None
        try:
            self.design = self.design or self.designs.again(self.progress.x)
        except Breakdown as failure:
            raise InputError(f"At the last design: {failure}") from None
        return self.design

    def _plan(self) -> bool:
        solvers, batches = self.designs.pde.solvers, self.estimator
        operator = self.designs.operator(self.z)
        refuse_floating(operator.unknown, operator.matrix)
        samples = 2 * batches.first_size if batches.noisy else int(batches.terms)
        solves = self.designs.solves_per_operator(samples)
        solvers.planner.plan_for_density(operator, solves, batches.noisy)
        if solvers.planner.rules.once:
            solvers.pool.use = "brief"
        return True

    def _iterate(self, callback: Callback | None, is_late: Callable[[], bool] | None) -> str | None:
        """One iteration. Returns the status, if it is the last."""
        self._snapshot = capture(self.model, self.progress, self.estimator)
        if not self.progress.iteration and self._is_grey():
            self.progress = replace(self.progress, on_the_mean=self._tail is not None)
            if self._sharpening:
                self._sharpening.begin()
        if self._tail:
            self._tail.as_mean = self.progress.on_the_mean
        batch = self.estimator.next_batch(self.progress.carried)
        if self.progress.term_gradients + len(batch) > self._max_samples:
            return "max_samples"
        design = self.design = self.design or self.designs.again(self.progress.x)
        objective = self._objective(design, batch)
        own = self._linearized(design, batch)
        found = self.optimality = self._assess(own, objective, batch)
        self._record(callback, len(batch), objective, found)
        if status := "converged" if self._has_converged(found, batch) else self._spent():
            return status
        self._count(iteration=1)
        if self._begins_stage(found, solved=found.is_infeasible):
            return None
        if found.is_infeasible:
            return "infeasible"
        if found.needs_penalty:
            penalty = min(10 * self.progress.penalty, _MOST_PENALTY)
            self.progress = replace(self.progress, penalty=penalty)
        with deadline(is_late):
            if self._advance(design, found, own, batch):
                return None
        return self._without_step(found, batch)

    def _without_step(self, found: Optimality, batch: Batch) -> str | None:
        """No step, however short, lowers the objective."""
        progress, batches = self.progress, self.estimator
        if not (batch is batches.whole and batches.is_exact(progress.carried)):
            carried = batches.resized(replace(progress.carried, variance=math.inf), settled=True)
            pace = progress.pace.restarted(cut=0.5)
            self.progress = replace(progress, pace=pace, carried=carried, taken=0.0)
            return None
        heavier = found.needs_penalty and progress.penalty < _MOST_PENALTY
        if heavier or self._begins_stage(found, solved=True):
            return None
        # As at an exact fit, where the gradient is no measure for its own gap.
        if progress.scale <= _VANISHED * progress.grey_scale and found.violation <= self.tol:
            return "converged"
        raise Breakdown("stalled")

    def _is_grey(self) -> bool:
        """A start that is mostly at its bounds is a design, and gentler stages would undo it."""
        box = self.box
        fractions, weights = box.fractions(self.z), box.volumes * (box.width > 0)
        whole, mean, square = box.total(weights * fractions ** np.arange(3)[:, None])
        return bool(whole * square - mean**2 < mean * (whole - mean) / 2)

    def _objective(self, design: Design, batch: Batch) -> float:
        """On a whole sum, CVaR is smoothed no more than the stationarity so far can bear."""
        value, progress = design.value(batch), self.progress
        if not math.isfinite(value):
            design.gradient(batch)  # it names a sample that fails
            raise Breakdown("not_finite")
        if not (self._tail and batch is self.estimator.whole):
            return value
        if progress.history and not progress.on_the_mean:
            bearable = progress.scale * max(progress.history[-1].stationarity, self.tol) / 2
            self._tail.tighten(design, bearable)
        return design.value(batch) - self._tail.bias(design)

    def _linearized(self, design: Design, batch: Batch) -> Linear:
        linear = self.designs.linearized(design, batch)
        parts = linear.gradient, linear.excess, linear.jacobian
        if self.model.comm.allreduce(not all(np.isfinite(part).all() for part in parts)):
            raise Breakdown("not_finite")
        return linear

    def _assess(self, own: Linear, objective: float, batch: Batch) -> Optimality:
        """`own` has the gradient of the batch, which joins the estimate."""
        box, progress, exact = self.box, self.progress, batch is self.estimator.whole
        self._count(term_gradients=len(batch))
        carried = progress.carried.blended(own.gradient, math.inf if exact else len(batch))
        linear = own._replace(gradient=carried.gradient)
        size = float(box.sizes(linear.gradient, own.z))
        grey = progress.grey_scale if progress.pace.size else self._grey_scale(size, batch)
        # Where no bound or limit is active, the gradient vanishes and is no scale for itself.
        scale = max(size, min(abs(objective), _LEAST_SCALE * grey)) or progress.scale or 1.0
        pace = progress.pace if progress.pace.size else Pace.first(box, linear.gradient, scale)
        measured = box, self.designs.limits, pace, scale, progress.penalty
        found = judge(linear, *measured, self.tol)
        if exact and self._tail and not progress.on_the_mean:
            found = found._replace(gap=found.gap + self._tail.shortfall(self.design) / scale)
        if not exact:
            carried = carried.seeing(judge(own, *measured, self.tol).gap, len(batch))
            found = found._replace(noise=carried.noise)
        if self.estimator.noisy:
            difference = box.sizes(own.gradient - progress.carried.gradient, own.z) / scale
            carried = self._steered(
                carried, found, exact, float(difference) * bool(progress.history)
            )
        self.progress = replace(
            self.progress, pace=pace, carried=carried, scale=scale, grey_scale=grey
        )
        return found

    def _steered(
        self, carried: Carried, found: Optimality, exact: bool, difference: float
    ) -> Carried:
        """Once the estimate is used up, a finite sum is passed over. Other batches grow."""
        batches = self.estimator
        settled = not exact and found.gap <= _OPTIMIZED * self.tol
        if batches.whole is None:
            return batches.resized(carried, settled, difference)
        settled |= not exact and found.gap + found.noise <= 2 * self.tol
        drowned = found.gap < _OPTIMIZED * found.noise and carried.variance * batches.terms < 2
        return replace(batches.resized(carried, exact, difference), exact_next=settled or drowned)

    def _grey_scale(self, size: float, batch: Batch) -> float:
        """`size` is that at the start, which is out of all proportion if that is near a bound."""
        box = self.box
        if not box.total(abs(box.fractions(self.z) - 0.5) > _MODERATE):
            return size
        grey = box.point(0 * box.width)
        try:
            gradient = self.designs.at(grey, self.design).gradient(batch).array_r
        except Breakdown:
            return 0.0
        return float(np.nan_to_num(box.sizes(gradient, grey), posinf=0.0))

    def _has_converged(self, found: Optimality, batch: Batch) -> bool:
        batches, tol = self.estimator, self.tol
        if found.violation > tol or not self._is_as_stated:
            return False
        if batches.whole is not None:
            return batch is batches.whole and found.gap <= tol
        optimized = found.gap <= _OPTIMIZED * tol and found.gap + found.noise <= tol
        return optimized and batches.is_trusted(self.progress.carried)

    @property
    def _is_as_stated(self) -> bool:
        return not self.progress.on_the_mean and (not self._sharpening or self._sharpening.is_done)

    def _spent(self) -> str | None:
        options = self.options
        if self._interrupted:
            return "interrupted"
        if self.progress.iteration >= options.max_iterations:
            return "max_iterations"
        if options.max_seconds is not None and self.progress.seconds >= options.max_seconds:
            return "max_seconds"
        return None

    def _begins_stage(self, found: Optimality, solved: bool) -> bool:
        """In place of a step: first from the mean to CVaR, and then to each higher sharpness."""
        progress = self.progress
        if self._is_as_stated:
            return False
        enough = max(_MEAN_TOL if progress.on_the_mean else _STAGE_TOL, self.tol)
        solved |= max(found.gap, found.violation) <= enough
        if not (solved or progress.iteration - progress.stage_began > _STAGE_STEPS):
            return False
        if self._sharpening and not progress.on_the_mean:
            self._sharpening.update(self.design)
            self.design = None
        self.progress = replace(
            progress,
            on_the_mean=False,
            stage_began=progress.iteration,
            taken=0.0,
            pace=progress.pace.restarted(),
            carried=replace(progress.carried, variance=math.inf, exact_next=False),
        )
        return True

    def _advance(self, design: Design, found: Optimality, own: Linear, batch: Batch) -> bool:
        """Halve the step until it lowers the Lagrangian, and learn from the gradient at its end."""
        box, batches, linear = self.box, self.estimator, found.linear
        pace, carried = self.progress.pace, self.progress.carried
        exact = batch is batches.whole
        if exact and not batches.is_exact(carried):  # a few terms are enough to judge a step
            batch, exact = batches.drawn_batch(carried), False
            own = self._linearized(design, batch)
            self._count(term_gradients=len(batch))
        for _ in range(_MOST_HALVINGS):
            step = mirror_step(box, linear, pace, found.most)
            if not box.total(abs(step.z - linear.z) > _ROUNDING * box.width):
                return False
            if trial := self._accepted(design, found, own, step, batch):
                break
            pace = pace.restarted(cut=0.5)
        else:
            return False
        new = self._linearized(trial, batch)
        self._count(term_gradients=0 if exact else len(batch))
        carried = carried.moved(box, own, new, math.inf if exact else len(batch))
        ends = linear, new._replace(gradient=carried.gradient)
        old_slopes, new_slopes = (end.lagrangian_gradient(step.multipliers) for end in ends)
        heaviest = 1.0 if exact else _SAMPLED_MOMENTUM
        self.design = trial
        self.progress = replace(
            self.progress,
            x=trial.x,
            pace=pace.after(box, (linear.z, new.z), (old_slopes, new_slopes), heaviest),
            carried=carried,
            taken=pace.size * self.progress.scale,
        )
        return True

    def _accepted(
        self, design: Design, found: Optimality, own: Linear, step: Step, batch: Batch
    ) -> Design | None:
        """The batch's objective is tilted, so that its gradient is the estimate."""
        linear, value = found.linear, design.value(batch)
        try:
            trial = self.designs.at(step.z, design)
            rise, excess = trial.value(batch) - value, self.designs.excess(trial)
        except Breakdown as failure:
            if failure.status not in _SHORTENING:
                raise
            self.refusal = str(failure)
            return None
        rise += float(self.box.total((linear.gradient - own.gradient) * (step.z - linear.z)))
        rise += step.multipliers @ (excess - linear.excess)
        held = (excess <= np.maximum(linear.excess, 0) + _SLACK * found.sizes).all()
        return trial if held and rise <= _ROUNDING * abs(value) else None

    def _count(self, **increments: int) -> None:
        sums = {name: getattr(self.progress, name) + more for name, more in increments.items()}
        self.progress = replace(self.progress, **sums)

    def _record(
        self, callback: Callback | None, size: int, objective: float, found: Optimality
    ) -> None:
        progress = self.progress
        row = Iteration(
            number=progress.iteration,
            objective=objective / self.model.traits.objective_weight,
            feasibility=found.violation,
            stationarity=found.gap + found.noise,
            step_size=progress.taken,
            merit_parameter=math.nan,
            ratio_parameter=math.nan,
            test=int(progress.taken > 0),
            normal_iterations=0,
            tangential_iterations=0,
            batch_size=size,
            term_gradients=progress.term_gradients,
            statistical_error=math.nan,
            seconds=self.seconds(),
        )
        history = [*progress.history[: progress.iteration], row]
        self.progress = replace(progress, history=history, seconds=row.seconds)
        if callback:
            with together(self.model.comm):
                callback(row)
