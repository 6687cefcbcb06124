"""The tangential subproblem of one iteration, and the judge of its inexact solutions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import transposed_product
from sisqo_pde.sqp import rules
from sisqo_pde.sqp.metric import Metric, WeightedResidual
from sisqo_pde.sqp.model import ModelPoint
from sisqo_pde.sqp.parameters import Parameters

ROUNDING = 1e-13  # residuals below this share of |x| count as rounding error
TIGHTEST = 1e-9  # relative; a recurrence's residual drifts from the true one below this
_ROUGH = 1e-3
_SOLVED = 1e-9  # and so does Ju below this share of |u|


@dataclass(frozen=True)
class Iterate:
    """An iterate with its gradient estimate and residuals."""

    point: ModelPoint
    y: PETSc.Vec
    gradient: PETSc.Vec
    dual_residual: PETSc.Vec  # g + J'y
    bound_multipliers: PETSc.Vec
    weighed: WeightedResidual  # c
    feasibility: float  # |c|
    stationarity: float  # |g + J'y + bound multipliers|
    size: float  # |x|
    row_multipliers: np.ndarray = field(default_factory=lambda: np.zeros(0))  # part of y
    row_noise: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the integrals' rounding

    @property
    def x(self) -> PETSc.Vec:
        return self.point.x

    @property
    def residual(self) -> float:
        return math.hypot(self.feasibility, self.stationarity)

    @property
    def rounding(self) -> float:
        return ROUNDING * self.size


@dataclass(frozen=True)
class Accuracy:
    """How far to solve beyond what the termination tests demand."""

    relative: float = 1.0
    enough: float = 0.0  # no absolute residual below this is of use
    needed: float = math.inf  # the absolute residual has to reach this
    # If the model is exact: from a step, the residual that would end the run after it.
    final: Callable[[PETSc.Vec], float] | None = None
    noisy: bool = False  # the gradient is a sample's

    @property
    def rough(self) -> bool:
        return self.relative > _ROUGH and not self.noisy

    def bound(self, initial: float, loosest: float) -> float:
        wanted = min(self.relative * initial, self.needed)
        return min(loosest * initial, max(wanted, self.enough))


@dataclass(frozen=True)
class Candidate:
    """An inexact solution (u, delta) with its verdict."""

    u: PETSc.Vec
    delta: PETSc.Vec
    direction: rules.Direction
    dual_norm: float  # |g + J'(y + delta)|
    test: int  # the termination test passed, or 0
    lacks_curvature: bool


class NonsmoothChange(NamedTuple):
    """The rises of the terms that a subproblem keeps exactly, beyond what g and H say of them."""

    over_normal: float = 0.0
    over_tangential: float = 0.0


_NOTHING_KEPT = NonsmoothChange()


@dataclass
class Subproblem:
    """[H J'; J 0] (u, delta) = -(g + Hv + J'y, 0)."""

    iterate: Iterate
    hessian: PETSc.Mat
    v: PETSc.Vec
    normal_change: WeightedResidual  # Jv
    metric: Metric
    parameters: Parameters
    accuracy: Accuracy
    merit: float
    beta: float
    unit: float
    previous_residual: float
    max_iterations: int
    shift: float = 0.0  # the multiple of the metric's damping that is part of `hessian`
    descent_suffices: bool = False  # the true objective judges the step, and the end is not near

    @cached_property
    def _hessian_v(self) -> PETSc.Vec:
        return self.hessian @ self.v

    @cached_property
    def gradient(self) -> PETSc.Vec:
        """g + Hv + J'y."""
        return self.iterate.dual_residual + self._hessian_v

    def final_residual(self, u: PETSc.Vec) -> float:
        """The one that would end the run after this step. Infinite unless the model is exact."""
        return self.accuracy.final(self.v + u) if self.accuracy.final else math.inf

    def judge(
        self,
        u: PETSc.Vec,
        delta: PETSc.Vec,
        bound_multipliers: PETSc.Vec | None = None,
        negligible: float = 0.0,
        kept: NonsmoothChange = _NOTHING_KEPT,
    ) -> Candidate:
        """A primal residual with a 2-norm up to `negligible` is not worth a solve."""
        iterate, metric = self.iterate, self.metric
        curvature, dual_norm, dual_residual = self._dual_measures(u, delta, bound_multipliers)
        residual = iterate.point.jacobian @ u
        r = metric.weigh(residual if residual.norm() > negligible else residual.duplicate())
        primal_residual = r.norm()
        tangential_length = metric.norm(u)
        on_null_space = primal_residual <= iterate.rounding + _SOLVED * tangential_length
        change = self.normal_change if on_null_space else self.normal_change + r
        d = self.v + u
        direction = rules.Direction(
            violation=iterate.feasibility,
            normal_violation=(iterate.weighed + self.normal_change).norm(),
            step_violation=(iterate.weighed + change).norm(),
            constraint_change=change.norm(),
            normal_length=metric.norm(self.v),
            tangential_length=tangential_length,
            length=metric.norm(d),
            slope=iterate.gradient.dot(d) + kept.over_normal + kept.over_tangential,
            curvature=curvature,
            tangential_slope=iterate.gradient.dot(u)
            + self._hessian_v.dot(u)
            + kept.over_tangential,
            dual_residual=dual_residual,
            primal_residual=primal_residual,
            kkt_residual=min(math.hypot(dual_norm, iterate.feasibility), self.previous_residual),
            on_null_space=on_null_space,
        )
        test = rules.termination_test(direction, self.merit, self.beta, self.parameters, self.unit)
        flat = rules.lacks_curvature(direction, self.parameters)
        return Candidate(u, delta, direction, dual_norm, test, flat)

    def _dual_measures(
        self, u: PETSc.Vec, delta: PETSc.Vec, bound_multipliers: PETSc.Vec | None
    ) -> tuple[float, float, float]:
        """u'Hu, and the dual residual without and with Hd. In place: memory peaks here."""
        dual = transposed_product(self.iterate.point.jacobian, delta)
        dual += self.iterate.dual_residual
        if bound_multipliers is not None:
            dual += bound_multipliers
        without = self.metric.dual_norm(dual)
        hessian_u = self.hessian @ u
        dual += self._hessian_v
        dual += hessian_u
        return u.dot(hessian_u), without, self.metric.dual_norm(dual)


class ResidualTarget:
    """Where a solve may stop, whose residual was `initial` at first.

    The tolerance refers to the size of the control, which is known once the usual bound is met.
    If the model is exact, the bound then falls to what ends the run, or to `least` times `initial`.
    """

    def __init__(self, subproblem: Subproblem, initial: float, least: float = TIGHTEST) -> None:
        self._subproblem = subproblem
        self._least = least * initial
        self.bound = subproblem.accuracy.bound(initial, subproblem.parameters.krylov_tolerance)
        self.final = math.nan  # until it is known
        self._look_again = math.inf

    def is_met(self, residual: float, step: Callable[[], PETSc.Vec]) -> bool:
        if residual <= min(self.bound, self._look_again) and self._subproblem.accuracy.final:
            self._look_again = 1e-3 * residual  # an early step may overshoot by far
            self.final = max(self._subproblem.final_residual(step()), self._least)
            self.lower_to(self.final)
        return residual <= self.bound

    def lower_to(self, bound: float) -> None:
        self.bound = min(self.bound, bound)


class Schedule:
    """Spaces out the costly tests of a long solve, so that it overshoots by 2% at most."""

    def __init__(self) -> None:
        self._next = 0

    def due(self, iteration: int) -> bool:
        if iteration < self._next:
            return False
        self._next = iteration + 1 + iteration // 50
        return True
