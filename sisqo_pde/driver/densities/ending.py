"""From the last design to the result."""

import math
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from sisqo_pde.driver.densities.designs import Design, SolvedDesign
from sisqo_pde.driver.densities.run import DensityRun
from sisqo_pde.driver.messages import why_unfinished
from sisqo_pde.driver.result import Result
from sisqo_pde.linalg.blocks import applied
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.models.interface import Swept
from sisqo_pde.models.stationary import StationaryPoint
from sisqo_pde.plan import SolverPlan
from sisqo_pde.plan.choice import with_hierarchies
from sisqo_pde.solvers.facts import solvers_in

_AT_BOUND = 1e-2  # of the width. The iterates never quite get there


def density_result(run: DensityRun, status: str, cause: str) -> Result:
    model, comm, found, z = run.model, run.model.comm, run.optimality, run.z
    design, limits = run.solve_as_stated(), model.controls.limits
    prices, held = np.zeros(run.designs.signs.shape[1]), 0 * z
    if found:
        prices = found.multipliers @ run.designs.signs
        slopes = found.linear.lagrangian_gradient(found.multipliers)
        fractions = run.box.fractions(z)
        away = np.where(slopes > 0, fractions, 1 - fractions) * (run.box.width > 0)
        held = np.where(away < _AT_BOUND, -slopes, 0.0)
    objective = math.nan
    if run.options.exact_objective:
        with suppress(Breakdown):  # `publish` tells of the sample
            objective = design.value(run.estimator.final_batch())
            objective -= sum(relaxation.bias(design) for relaxation in model.relaxations)
    values = design.integrals
    if isinstance(model, Swept):
        published = model.publish_swept(design.x, held, prices)
    elif isinstance(design, SolvedDesign):
        published = model.publish(design.x, design.adjoint(prices), held)
    else:
        published = model.publish(design.x, design.constraints, held)
    message = _explained(run, status, cause, values)
    failure, remark = published.pop("failure", None), published.pop("remark", "")
    if failure and status == "converged":  # in a sample that the run had not drawn
        status, message = failure.status, str(failure)
    elif status != "converged" and (more := str(failure or remark or run.refusal)) not in message:
        message += f" {more}"
    shown = _as_shown(run, z)
    seen = model.halves.join(None, shown)
    last = run.progress.history[-1] if run.progress.history else None
    return Result(
        status=status,
        message=message,
        objective=objective / model.traits.objective_weight,
        control_norm=math.sqrt(seen.dot(applied(model.controls.mass, seen))),
        control_min=comm.allreduce(float(shown.min(initial=math.inf)), op=MPI.MIN),
        control_max=comm.allreduce(float(shown.max(initial=-math.inf)), op=MPI.MAX),
        feasibility=last.feasibility if last else math.nan,
        stationarity=last.stationarity if last else math.nan,
        statistical_error=math.nan,
        iterations=last.number if last else 0,
        krylov_iterations=0,
        inner_iterations=model.solvers.inner_iterations,
        term_gradients=run.progress.term_gradients,
        unknowns=design.x.size,
        ranks=comm.size,
        seconds=run.seconds(),
        history=run.progress.history,
        options=run.options,
        plan=_plan(run, design),
        constraint_values=limits.by_constraint(values) if limits else [],
        constraint_multipliers=limits.by_constraint(prices) if limits else [],
        pde_solves=published.pop("pde_solves", run.designs.solves),
        **published,
    )


def _plan(run: DensityRun, design: Design) -> SolverPlan:
    planner = run.model.solvers.planner
    plan = replace(planner.plan, failed=planner.rules.failed)
    if plan.state_solver == "factor":
        return plan
    point = design.reduced.point if isinstance(design, SolvedDesign) else None
    operator = point.operator if isinstance(point, StationaryPoint) else run.designs.operator(run.z)
    return with_hierarchies(plan, *solvers_in([operator.solver()]))


def _as_shown(run: DensityRun, z: np.ndarray) -> np.ndarray:
    """With each design filtered."""
    pairs = zip(run.designs.pde.solvers.structure.spaces, run.designs.by_control(z), strict=True)
    return np.concatenate(
        [
            part
            if space.linear_map is None
            else (space.linear_map @ space.unknown.vector(part)).array_r.clip(0, 1)
            for space, part in pairs
        ]
    )


def _explained(run: DensityRun, status: str, cause: str, values: np.ndarray) -> str:
    if status == "converged" and run.progress.history[-1].stationarity > run.tol:
        return "The gradient has vanished, and no step lowers the objective any more."
    if status == "converged":
        words = (
            f"The limits hold to {run.tol:g}, and to first order no design within them gains more "
            f"than {run.tol:g} of the objective's scale."
        )
        return words + " That is an estimate from the samples." * (run.estimator.whole is None)
    if status == "infeasible" and not cause:
        return _infeasible(run, values)
    words = why_unfinished(status, cause, run.model.traits.kink)
    if status == "stalled" and not (run.model.traits.kink or run.refusal):
        words += " The likely cause is a tol below rounding error, or a derivative that is not "
        words += "continuous, which check() finds."
    return words


def _infeasible(run: DensityRun, values: np.ndarray) -> str:
    limits, box = run.model.controls.limits, run.box
    assert limits
    excess = abs(limits.excess(values))
    missed = limits.missed(values, excess > run.tol * np.minimum(abs(values), excess.max()))
    words = f"The constraints cannot be met near this point: {missed}."
    free = box.volumes * (box.width > 0)
    is_empty = box.total(free * box.fractions(run.z)) < 0.1 * box.total(free)
    if is_empty and box.total((box.width == 0) & (box.lower > 0)):
        words += (
            " Almost nothing is left but the solid regions, and the rim that the filter gives them."
            " Raise the limit, or make them smaller."
        )
    return words
