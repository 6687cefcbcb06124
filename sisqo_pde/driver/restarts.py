"""When the metric is renewed, and what falls from step to step all the same.

The merit function weighs c in the metric, so a new metric would make a new function. Before that
can happen the run turns feasible: it solves the state at each point and judges the true objective.
"""

import math
from dataclasses import replace

from sisqo_pde.driver.progress import Progress
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.models.interface import RunModel
from sisqo_pde.sampling.batches import Batch
from sisqo_pde.sampling.estimators import Estimator
from sisqo_pde.sqp.model import ModelPoint
from sisqo_pde.sqp.rules import step_scale
from sisqo_pde.sqp.sisqo import Sisqo
from sisqo_pde.sqp.subproblem import Iterate
from sisqo_pde.steps.reduced.projected_metric import ProjectedMetric

_FREE_RESTARTS = 50  # later ones cannot raise the merit parameter, so they cannot cycle
_CUT = 0.2  # a step size at which the quadratic model is of little use


def best_feasible(model: RunModel, progress: Progress, batch: Batch) -> tuple[ModelPoint, bool]:
    """The iterate or the start, whichever is lower with its state. And whether one was found."""
    point, solved = model.solve_state(progress.point)
    if not progress.history or model.controls.limits or model.controls.state:
        return point, solved
    start, found = model.solve_state(model.at(model.controls.clip(model.start)))
    if not (found and solved):
        return (start, True) if found else (point, solved)
    rise = point.value(batch) - start.value(batch) + model.controls.sparse_cost(point.x, start.x)
    return point if rise <= 0 else start, True


class Restarts:
    def __init__(self, model: RunModel, sisqo: Sisqo, estimator: Estimator) -> None:
        self._model, self._sisqo, self._estimator = model, sisqo, estimator
        self.has_metric = False

    def renew_metric(self, progress: Progress, batch: Batch) -> None:
        """If it is outdated. `batch` is the last one drawn."""
        solvers, state = self._model.solvers, self._sisqo.state
        cut = self.has_metric and 0 < progress.last.size < 0.9 * step_scale(
            state.iteration, self._sisqo.parameters
        )
        # Where full steps fail, inexact ones need not lead downhill on the true objective.
        if (
            cut
            and self._may_turn_feasible()
            and not (self._sisqo.meter.steps.solves_state or self._estimator.noisy)
        ):
            self.has_metric = not solvers.planner.fall_back()
        renewed = self.has_metric and solvers.outdated(progress.point, batch)
        if renewed or not self.has_metric:
            self._renew(progress, batch)
        if not state.feasible and self._may_turn_feasible() and self._is_time(renewed or cut):
            point, state.feasible = best_feasible(self._model, progress, batch)
            if state.feasible:
                progress.point, progress.y, state.damping = point, 0 * progress.y, 0.0
                progress.last = replace(
                    progress.last, error_bound=math.inf, residual_predicted=math.nan
                )
                progress.restart_due, progress.restarts = True, 0
                if solvers.outdated(point, batch):
                    self._renew(progress, batch)

    def leave_plateau(self, progress: Progress, iterate: Iterate, batch: Batch) -> None:
        """After a step that was cut short, try the control that the regularization prefers.

        Far from the data a misfit levels off, so its derivatives say little about the way back.
        """
        model, state, controls = self._model, self._sisqo.state, self._model.controls
        metric = self._sisqo.meter.steps.metric
        due = state.feasible and progress.last.size <= _CUT and state.iteration.bit_count() == 1
        if not (due and isinstance(metric, ProjectedMetric) and metric.control.definite):
            return
        if controls.limits or controls.state or model.relaxations or not metric.layout.sizes[0][1]:
            return
        pull = applied(metric.control.inverse, metric.layout.part(iterate.gradient, 1))
        x = controls.clip(iterate.x - metric.layout.join(None, pull))
        (point, solved), last = model.solve_state(model.at(x)), progress.point
        sparse = controls.sparse_cost(point.x, last.x)
        if solved and point.value(batch) + sparse < last.value(batch):
            progress.point, state.damping = point, 0.0

    def _may_turn_feasible(self) -> bool:
        traits, parameters = self._model.traits, self._sisqo.parameters
        # With an exact model, every step is a full one to its least value.
        exact = traits.linear and traits.quadratic and not self._model.controls.limits
        return traits.solvable and parameters.lipschitz == "step" and not exact

    def _is_time(self, disturbed: bool) -> bool:
        sisqo = self._sisqo
        if not sisqo.meter.steps.solves_state:
            return disturbed and not self._estimator.noisy
        # A state that was not found is sought again, ever more rarely.
        return sisqo.state.iteration.bit_count() <= 1 or sisqo.state.iteration % 16 == 0

    def _renew(self, progress: Progress, batch: Batch) -> None:
        progress.metric_point, progress.restart_due = progress.point.x, True
        progress.metric_samples = self._estimator.memory.drawn - len(batch), len(batch)
        self._build(progress.point, batch)

    def restore_metric(self, progress: Progress) -> None:
        first, size = progress.metric_samples
        if size:
            self._build(
                self._model.at(progress.metric_point), self._estimator.batch_at(first, size)
            )

    def _build(self, point: ModelPoint, batch: Batch) -> None:
        self.has_metric = False
        self._sisqo.meter.steps = self._model.solvers.build(point, batch)
        self.has_metric = True

    def restart_if_due(self, progress: Progress, iterate: Iterate) -> None:
        sisqo, state = self._sisqo, self._sisqo.state
        held_back = 0 < progress.last.size < 1 and sisqo.parameters.relative_constants
        if not (progress.restart_due or held_back):
            return
        unit = max(sisqo.meter.steps.metric.multiplier_size(iterate.gradient), iterate.feasibility)
        # A merit parameter from far away is too small for the scale of the problem here.
        if progress.restart_due or unit < state.unit / 100:
            merit, before = state.merit, state.unit
            sisqo.restart(unit)
            if state.iteration == 0:
                state.damping = sisqo.meter.steps.first_damping
            # Limits on integrals keep their weights, so their share of the merit function stays.
            weighed = state.feasible and self._model.controls.limits and progress.restarts
            if weighed and not (held_back and unit < before / 100):
                state.merit, state.unit = merit, before
            progress.restart_due = False
            progress.restarts += 1
            if fixed := sisqo.meter.steps.violation_unit:  # the merit function stays the same
                if state.violation_unit:
                    state.merit = merit * (fixed / state.violation_unit)
                state.violation_unit = fixed
            elif progress.restarts > _FREE_RESTARTS and not state.feasible:
                state.merit = min(state.merit, merit)
