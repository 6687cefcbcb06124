"""The Lipschitz constants L and Gamma, and the move that they allow."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

from sisqo_pde.linalg.blocks import applied, transposed_product
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.deadline import check_time
from sisqo_pde.sqp.meter import Meter
from sisqo_pde.sqp.metric import WeightedResidual
from sisqo_pde.sqp.model import Batch, Model, ModelPoint, random_direction, sizes_of_integrals
from sisqo_pde.sqp.rules import StepSizeRule
from sisqo_pde.sqp.subproblem import ROUNDING, Accuracy, Iterate

_MAX_TRIALS = 60
_PROBE_DISTANCE = 1e-4
_POWER_ITERATIONS = 8
_FAR = 1e12


class Move(NamedTuple):
    point: ModelPoint
    size: float  # alpha
    bend: float  # tau L + Gamma
    corrected: bool = False
    gain: float = 1.0  # the fall of the merit function, as a share of that of its linear model


@dataclass
class MeritSearch:
    """The points x + alpha d. The objective is read on `batch`."""

    model: Model
    meter: Meter
    iterate: Iterate
    d: PETSc.Vec
    rule: StepSizeRule
    batch: Batch
    batch_is_exact: bool  # the point's gradient is that of `batch`

    def move(self, seed: int, iteration: int) -> Move:
        parameters = self.rule.parameters
        if parameters.lipschitz == "step":
            return self._search()
        lipschitz = parameters.objective_lipschitz, parameters.constraint_lipschitz
        if parameters.lipschitz == "probe":
            lipschitz = self._probe(random_direction(self.d, seed, iteration))
        bend = self.rule.merit * lipschitz[0] + lipschitz[1]
        for _ in range(_MAX_TRIALS):
            size = self.rule.choose(bend)
            point = self.model.at(self.iterate.x + size * self.d)
            if math.isfinite(point.constraints.norm()) and (
                self.model.traits.quadratic or math.isfinite(point.value(self.batch))
            ):
                return Move(point, size, bend)
            bend = self._bend_for(size / 2, bend)
        raise Breakdown("not_finite", "A shorter step does not avoid it.")

    def unbounded(self) -> bool:
        """Whether d is a feasible ray on which the objective keeps falling."""
        d = self.rule.d
        if d.slope >= 0 or d.constraint_change > 1e-3 * d.length or not self.batch_is_exact:
            return False
        point = self.model.at(self.iterate.x + _FAR * self.d)
        controls = self.model.controls
        if (controls.clip(point.x) - point.x).norm() > 0:
            return False
        if controls.state and controls.state.violated(controls.state.values(point.x), 1 / _FAR):
            return False
        limits = controls.limits
        if (
            limits
            and not (abs(limits.excess(point.integrals)) <= sizes_of_integrals(point) / _FAR).all()
        ):
            return False
        if (
            not point.value(self.batch)
            - self._value
            + controls.sparse_cost(point.x, self.iterate.x)
            <= _FAR * d.slope / 2
        ):
            return False
        error = self._constraint_error(point, _FAR)
        return error is not None and error.norm() <= 1e-6 * _FAR * d.length

    @cached_property
    def _value(self) -> float:
        return self.iterate.point.value(self.batch)

    @cached_property
    def _gradient(self) -> PETSc.Vec:
        if self.batch_is_exact:
            return self.iterate.gradient
        return self.meter.gradient(self.iterate.point, self.batch)

    def _probe(self, direction: PETSc.Vec) -> tuple[float, float]:
        """Finite differences to a random nearby point, as in section 4.5."""
        model, metric, iterate = self.model, self.meter.steps.metric, self.iterate
        distance = _PROBE_DISTANCE * max(iterate.size, 1.0)
        nearby = model.at(iterate.x + (distance / metric.norm(direction)) * direction)
        objective = metric.dual_norm(self.meter.gradient(nearby, self.batch) - self._gradient)
        if model.traits.linear:
            return objective / distance, 0.0
        other, norm = nearby.jacobian, 0.0
        for _ in range(_POWER_ITERATIONS):
            direction = direction / metric.norm(direction)
            change = metric.weigh(other @ direction - iterate.point.jacobian @ direction)
            norm = change.norm()
            if norm == 0:
                break
            back = transposed_product(other, change.right)
            back -= transposed_product(iterate.point.jacobian, change.right)
            direction = applied(metric.inverse, back)
        return objective / distance, norm / distance

    def _bend_for(self, size: float, bend: float) -> float:
        """At least twice `bend`, and enough to bring alpha_suff down to `size`."""
        rule = self.rule
        gain = 2 * (1 - rule.parameters.sufficient_decrease) * rule.d.model_reduction(rule.merit)
        return max(2 * bend, rule.beta * gain / (size * rule.d.length**2))

    def _search(self) -> Move:
        """Raise tau L + Gamma until it bounds what is measured at the step it leads to.

        The analysis needs the constants only between x and the next iterate. Measured there,
        they allow full steps also where the metric is far from the Hessian.
        """
        rule = self.rule
        # With this margin a shortened step aims at the least merit, not at the edge of decrease.
        margin = max(2 * (1 - rule.parameters.sufficient_decrease), 1.01)
        bend, finite = 0.0, False
        for _ in range(_MAX_TRIALS):
            check_time()
            size = rule.choose(bend)
            trial = self._trial(size)
            if trial.bend <= bend:
                return trial._replace(bend=bend)
            if math.isfinite(trial.bend) and rule.choose(trial.bend) == size:
                return trial
            finite |= math.isfinite(trial.bend)
            bend = min(margin * trial.bend, self._bend_for(size / 10, bend))
        if finite:
            raise Breakdown("stalled")
        raise Breakdown("not_finite", "A shorter step does not avoid it.")

    def _trial(self, size: float) -> Move:
        rule, point = self.rule, self.model.at(self.iterate.x + size * self.d)
        per_square = 2 / (size * rule.d.length) ** 2
        error = self._constraint_error(point, size)
        excess = self._excess(point, size, error)
        move = Move(point, size, per_square * excess)
        if error is not None and rule.parameters.second_order_correction:
            here = self.iterate.point
            if settled := self.meter.settle(point, here, size * self.d):
                bent = self._excess(settled, size, self._constraint_error(settled, size))
                return Move(settled, size, per_square * bent, True) if bent <= excess else move
        worth_correcting = (
            rule.parameters.second_order_correction
            and error is not None
            and 0 < error.norm() < math.inf
            and not (math.isfinite(excess) and rule.sufficient(move.bend) >= size)
        )
        if error is None or not worth_correcting:
            return move
        correction, _ = self.meter.normal(self.iterate, Accuracy(1e-3), error)
        if self.meter.steps.metric.norm(correction) > size * rule.d.length:
            return move
        point = self.model.at(point.x + correction)
        bent = self._excess(point, size, self._constraint_error(point, size))
        return Move(point, size, per_square * bent, True) if bent < excess else move

    def _constraint_error(self, point: ModelPoint, size: float) -> WeightedResidual | None:
        """c(x) minus its linear model, or None if it is not finite."""
        iterate = self.iterate
        if self.model.traits.linear:
            return self.meter.steps.metric.weigh(0 * iterate.point.constraints)
        error = (
            point.constraints - iterate.point.constraints - size * (iterate.point.jacobian @ self.d)
        )
        return self.meter.steps.metric.weigh(error) if error.norm() < 1e120 else None

    def _excess(self, point: ModelPoint, size: float, error: WeightedResidual | None) -> float:
        """A bound on how far the merit function lies above its linear model at alpha."""
        if error is None:
            return math.inf
        iterate, step, objective = self.iterate, point.x - self.iterate.x, self._bending(point)
        if not math.isfinite(objective):
            return math.inf
        if self.model.traits.linear:
            return self.rule.merit * max(objective, 0.0)
        # What a correction changes in the objective to first order.
        objective += iterate.gradient.dot(step - size * self.d)
        return max(self.rule.merit * objective + max(error.norm() - iterate.rounding, 0.0), 0.0)

    def _bending(self, point: ModelPoint) -> float:
        """How far the objective lies above its tangent at x, beyond rounding."""
        step = point.x - self.iterate.x
        if self.model.traits.quadratic:
            return float(step.dot(self.iterate.point.hessian(None, self.batch) @ step)) / 2
        value = point.value(self.batch)
        noise = ROUNDING * (abs(value) + abs(self._value))
        return float(value - self._value - self._gradient.dot(step) - noise)
