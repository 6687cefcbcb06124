"""From the last iterate to the result."""

import math
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sisqo_pde.driver.densities.ending import density_result
from sisqo_pde.driver.densities.run import DensityRun
from sisqo_pde.driver.messages import explain
from sisqo_pde.driver.restarts import best_feasible
from sisqo_pde.driver.result import Result
from sisqo_pde.driver.run import Callback, Run
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.linalg.looseness import EXACT, LOOSEST, solves_to
from sisqo_pde.models.interface import Swept, guards_of
from sisqo_pde.sampling import averaging
from sisqo_pde.sqp.model import ModelPoint, PdePoint

# A poor mesh is the likely cause of these failures, and it spoils a success.
_OVERRULED = ("converged", "stalled", "krylov_stalled", "not_finite")


type AnyRun = Run | DensityRun


def run_to_end(run: AnyRun, callback: Callback | None = None) -> Result:
    if isinstance(run, DensityRun):
        return density_result(run, *run.iterate(callback))
    return _result(run, *run.iterate(callback))


def _result(run: Run, status: str, message: str) -> Result:
    model, progress, work, controls = run.model, run.progress, run.meter.work, run.model.controls
    point, y = progress.point, progress.y
    if progress.blocks:
        weigh = partial(applied, controls.relative_mass(point.x))
        x, y, *_ = averaging.average(progress.blocks, weigh)
        point = model.at(controls.clip(x))
    measured = [row for row in progress.history if not math.isnan(row.stationarity)]
    stationarity = measured[-1].stationarity if measured else math.nan
    judged = model.traits.solvable and run.options.exact_objective and not run.estimator.noisy
    if judged and status != "converged" and not progress.adaptive.feasible and run.estimator.whole:
        point, solved = best_feasible(model, progress, run.estimator.whole)
    else:
        point, solved = run.confirmation.with_solved_state(point)
    x, feasibility = point.x, _feasibility(run, point)
    message = explain(run, point, status, message)
    if not solved:
        message += " No state was found that solves the PDE for this control."
        message += point.failure
        status = "infeasible" if status == "converged" else status
    for guard in guards_of(model):
        if (objection := guard.objection(point, final=True)) and status in _OVERRULED:
            status, message = objection.status, str(objection)
        elif objection and objection.status != status:
            message += f" {objection}"
    if solved and status != "converged":
        y = _adjoint(run, point, y)
    seconds = run.seconds()
    multiplier = None
    if controls.bounds is not None:
        held = (
            run.progress.verdict.iterate.bound_multipliers
            if run.progress.verdict
            else x.duplicate()
        )
        multiplier = held.array_r[controls.entries].copy()
    control = x.array_r[controls.entries]
    objective = (
        _objective(run, point)
        + controls.sparse_cost(x)
        - sum(r.bias(point) for r in model.relaxations)
    )
    limited = _limited(run, point)
    if isinstance(model, Swept):
        prices = (
            run.progress.verdict.iterate.row_multipliers if run.progress.verdict else np.zeros(0)
        )
        published = model.publish_swept(x, multiplier, prices)
    else:
        published = model.publish(x, y, multiplier)
    failure, remark = published.pop("failure", None), published.pop("remark", "")
    if failure and status == "converged":  # in a sample that the run had not drawn
        status, message = failure.status, str(failure)
    elif failure or (remark and status != "converged"):
        message += "" if str(failure or remark) in message else f" {failure or remark}"
    planner = model.solvers.planner
    return Result(
        status=status,
        message=message,
        objective=objective / model.traits.objective_weight,
        control_norm=math.sqrt(x.dot(applied(controls.mass, x))),
        control_min=model.comm.allreduce(float(control.min(initial=math.inf)), op=MPI.MIN),
        control_max=model.comm.allreduce(float(control.max(initial=-math.inf)), op=MPI.MAX),
        feasibility=feasibility,
        stationarity=stationarity,
        statistical_error=progress.statistical_error,
        iterations=progress.adaptive.iteration,
        krylov_iterations=work.normal_iterations + work.tangential_iterations,
        inner_iterations=model.solvers.inner_iterations,
        term_gradients=work.term_gradients,
        unknowns=x.size,
        ranks=model.comm.size,
        seconds=seconds,
        history=progress.history,
        options=run.options,
        plan=planner.latest,
        levels=run.estimator.levels(),
        **limited,
        **published,
    )


def _adjoint(run: Run, point: ModelPoint, y: PETSc.Vec) -> PETSc.Vec:
    """That of the returned control. The iteration's own, `y`, is exact only at a solution."""
    model, options, batch = run.model, run.options, run.estimator.whole
    derived = run.progress.steps and options.metric != "euclidean"
    if not (derived and model.traits.solvable and y.size):
        return y
    try:
        if batch is None or not options.exact_objective:
            batch = run.estimator.curvature_batch()
        gradient = point.gradient(batch)
        if run.progress.verdict and len(rows := run.progress.verdict.iterate.row_multipliers):
            gradient = gradient.copy()
            gradient.maxpy(rows, point.integral_gradients)
        found = model.solvers.adjoint(point, gradient, EXACT)
        if found is None and isinstance(point, PdePoint):
            found = point.elimination.adjoint(gradient)
        return y if found is None else found
    except Breakdown:
        return y


def _limited(run: Run, point: ModelPoint) -> dict[str, Any]:
    """The values and multipliers of the constraints on integrals."""
    if not (limits := run.model.controls.limits):
        return {}
    multipliers = (
        run.progress.verdict.iterate.row_multipliers
        if run.progress.verdict
        else math.nan * limits.scales
    )
    return {
        "constraint_values": limits.by_constraint(point.integrals),
        "constraint_multipliers": limits.by_constraint(multipliers),
    }


def _feasibility(run: Run, point: ModelPoint) -> float:
    c, limits = point.constraints, run.model.controls.limits
    if run.options.stopping == "paper":
        return float(c.norm(PETSc.NormType.NORM_INFINITY))
    if not run.progress.steps:
        return math.nan
    try:
        metric = run.progress.step_solver.metric
        with solves_to(LOOSEST):  # it is only reported
            residual = metric.weigh(c).norm()
        excess = limits.scales * limits.excess(point.integrals) if limits else ()
        violation = math.hypot(residual, *excess)
        return violation and violation / max(metric.norm(point.x), violation)
    except Breakdown:
        return math.nan


def _objective(run: Run, point: ModelPoint) -> float:
    """The mean over a finite sum, or else over a few fresh samples."""
    if not run.options.exact_objective:
        return math.nan
    try:
        return point.value(run.estimator.final_batch())
    except Breakdown:
        return math.nan
