"""Steps for a serial program, from a factorization of its Jacobian. Any rank will do."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from sisqo_pde.linalg.blocks import filled
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.least_squares import KrylovIterate, LeastSquares
from sisqo_pde.sqp.metric import Metric, WeightedResidual, scaling
from sisqo_pde.sqp.model import Model, ModelPoint
from sisqo_pde.sqp.parameters import Parameters
from sisqo_pde.sqp.solver import EXHAUSTED, Errors, StepSolver, Tangential
from sisqo_pde.sqp.subproblem import Accuracy, Candidate, Iterate, Schedule, Subproblem
from sisqo_pde.steps.full_space.minres import KrylovSteps
from sisqo_pde.steps.program.linearized import Linearized

_DAMPINGS = 60
_CORRECTIONS = 20
_TRUSTED = 0.25  # the share of its predicted decrease that a normal step has to achieve
_SOFT = 1e-2  # curvature in the metric, where a typical variable has 1
_LOOSEST = 1e-2  # a CG iteration costs far less than the factorization of an outer one


class ProgramSteps(StepSolver):
    """A Levenberg-Marquardt normal step, and CG in the null space of the Jacobian."""

    any_rank = settles = True

    def __init__(self, model: Model, here: Linearized, unit: float, parameters: Parameters) -> None:
        x, c = here.point.x, here.point.constraints
        diagonals = filled(x, here.columns**-2), filled(x, here.columns**2), filled(c, here.rows**2)
        super().__init__(Metric(*map(scaling, diagonals)), parameters)
        self._model, self._here, self.violation_unit = model, here, unit
        self._squares = here.squares  # with the damping of the last normal step

    def multipliers(self, gradient: PETSc.Vec, y: PETSc.Vec) -> PETSc.Vec:
        here = self._here
        return here.multipliers(here.squares.split(here.columns * gradient.array_r)[1])

    def errors(self, iterate: Iterate, tol: float) -> Errors:
        return self._here.errors(iterate, tol)

    def normal(
        self, jacobian: PETSc.Mat, c: WeightedResidual, accuracy: Accuracy
    ) -> tuple[PETSc.Vec, WeightedResidual, int]:
        """The Gauss-Newton step, damped until the constraints follow their linear model."""
        here, damping, solves = self._here, 0.0, 0
        residual = here.rows * c.left.array_r
        violation, noise = _norm(residual), 100 * _norm(here.rounding)
        self._squares = here.squares
        for _ in range(_DAMPINGS):
            v, solves = self._squares.shortest(-residual), solves + 1
            change = here.jacobian @ v
            predicted = violation - _norm(residual + change)
            if not v.any() or max(abs(predicted), _norm(change)) <= noise:
                break
            trial, enough = self._model.at(here.point.x + here.step(v)), _TRUSTED * predicted
            achieved = violation - _norm(here.violation(trial))
            if achieved < enough:
                trial, more = self._settled(trial, residual + change)
                achieved, solves = violation - _norm(here.violation(trial)), solves + more
            if achieved >= enough > 0:
                break
            # This much more damping halves the step, or quarters it.
            damping += (1 if achieved > -violation else 3) * (damping + change @ change / (v @ v))
            self._squares = LeastSquares(here.jacobian, damping)
        step = here.step(v)
        return step, self.metric.weigh(jacobian @ step), solves

    def settle(self, point: ModelPoint, wanted: PETSc.Vec) -> tuple[ModelPoint, int]:
        return self._settled(point, self._here.rows * wanted.array_r)

    def _settled(self, point: ModelPoint, wanted: np.ndarray) -> tuple[ModelPoint, int]:
        """Newton's method with the factorization at hand, for as long as it converges."""
        here, best, least, solves = self._here, point, math.inf, 0
        allowed = self.metric.norm(point.x - here.point.x)
        while True:
            error = wanted - here.violation(point)
            if not _norm(error) < 0.9 * least:
                return best, solves
            best, least = point, _norm(error)
            if solves == _CORRECTIONS or (abs(error) <= here.rounding).all():
                return best, solves
            correction, solves = self._squares.shortest(error), solves + 1
            if not _norm(correction) <= allowed:
                return best, solves
            point = self._model.at(point.x + here.step(correction))

    def tangential(self, subproblem: Subproblem) -> Tangential:
        """A noisy solve that runs away falls back on the first iterate that passed a test."""
        here, kappa, accuracy = self._here, self.parameters.krylov_tolerance, subproblem.accuracy
        gradient, schedule = here.columns * subproblem.gradient.array_r, Schedule()
        flatness, passed = self.parameters.curvature_threshold, None
        for count, trial in enumerate(here.minimize(subproblem.hessian, gradient, flatness)):
            if count == 0:
                first = trial.residual
                bound = accuracy.bound(first, kappa if accuracy.noisy else min(_LOOSEST, kappa))
            if trial.flat and not passed:
                refused = replace(self._judge(subproblem, trial), test=0, lacks_curvature=True)
                return Tangential(refused, count)
            if trial.flat or (accuracy.noisy and self._runs_away(subproblem, trial.u)):
                return Tangential(passed, count)
            if trial.residual <= EXHAUSTED * _norm(gradient) or count >= subproblem.max_iterations:
                break
            wanted = kappa * first if accuracy.noisy and not passed else bound
            if trial.residual <= wanted and schedule.due(count):
                candidate = self._judge(subproblem, trial)
                if candidate.test and trial.residual <= bound:
                    return Tangential(candidate, count)
                passed = passed or (candidate if candidate.test else None)
        candidate = self._judge(subproblem, trial)
        status = "krylov_stalled" if count >= subproblem.max_iterations else "stalled"
        return Tangential(candidate, count, None if candidate.test else Breakdown(status))

    def _runs_away(self, subproblem: Subproblem, u: np.ndarray) -> bool:
        """Along a flat direction, noise asks for an endless step that no trial point refutes.

        There a step may be longer than its variables only as far as a second sample agrees.
        """
        here = self._here
        step = here.columns * u
        reach, slope = abs(step / here.lengths).max(), subproblem.iterate.gradient.array_r @ step
        if reach <= 1 or step @ (here.hessian @ step) > _SOFT * (u @ u):
            return False
        return bool(reach * abs(here.gradient @ u - slope) > 0.1 * abs(slope))

    def _judge(self, subproblem: Subproblem, trial: KrylovIterate) -> Candidate:
        return subproblem.judge(self._here.step(trial.u), self._here.multipliers(trial.y))


class ProgramMinres(ProgramSteps):
    """With the paper's solver for the tangential step."""

    def tangential(self, subproblem: Subproblem) -> Tangential:
        return KrylovSteps(self.metric, self.parameters).tangential(subproblem)


def _norm(values: np.ndarray) -> float:
    """Infinite where it would overflow or is NaN."""
    return float(np.linalg.norm(values)) if abs(values).max() < 1e150 else math.inf
