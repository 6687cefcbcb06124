"""How a run ended, in words that say what to do next."""

import math

from sisqo_pde.driver.run import Run
from sisqo_pde.driver.stopping import LEVEL_STEPS
from sisqo_pde.sqp.model import ModelPoint, sizes_of_integrals

BUDGETS = {
    "max_iterations": "iterations",
    "max_samples": "samples",
    "max_seconds": "time",
    "max_krylov_iterations": "Krylov iterations",
}


def explain(run: Run, point: ModelPoint, status: str, cause: str) -> str:
    """`cause` is the message of a breakdown."""
    error = run.progress.statistical_error
    if status == "converged":
        if run.options.stopping == "paper":
            return "The paper's stopping test is met."
        if run.progress.verdict and run.progress.verdict.levelled_off:
            return (
                f"In {LEVEL_STEPS} steps the objective changed by under {run.stopping.tol:g} of "
                "itself. That is no bound on the error of the control."
            )
        if math.isnan(error):
            return f"The optimality conditions hold to the relative tolerance {run.stopping.tol:g}."
        return f"With 95% confidence, the relative error of the control is below {error:.2g}."
    words = [why_unfinished(status, cause, run.model.traits.kink)]
    if (
        status == "infeasible"
        and "bounds on the state" not in cause
        and (missed := _missed_limits(run, point))
    ):
        words = [f"The constraints cannot be met near this point: {missed}."]
    if status == "stalled" and not run.model.traits.kink:
        words.append(_stall(run))
    if math.isinf(error):
        words.append("The iterates had not settled enough to state their statistical error.")
    return " ".join(words)


def why_unfinished(status: str, cause: str, kink: str) -> str:
    """What holds for any method. `kink` names an operation of the problem that is not smooth."""
    words = "The run was interrupted." if status == "interrupted" else cause
    if status in BUDGETS:
        words = f"The budget of {BUDGETS[status]} ended first. The option {status} raises it."
    if kink and status in ("stalled", "krylov_stalled", "max_iterations"):
        return f"{words} {_kink(kink)}"
    return words


def _missed_limits(run: Run, point: ModelPoint) -> str:
    if not (limits := run.model.controls.limits):
        return ""
    noise = run.progress.verdict.iterate.row_noise if run.progress.verdict else 0.0
    allowed = 1e-8 * sizes_of_integrals(point) + noise
    return limits.missed(point.integrals, abs(limits.excess(point.integrals)) > allowed)


def _kink(operation: str) -> str:
    advice = "Replace it by a smooth function."
    if operation == "abs":
        advice = "For an L1 cost of the control, use sparsity=. Otherwise write sqrt(x**2 + eps)."
    return (
        f"The likely cause is the kink of {operation}(), which the problem applies to the state "
        f"or the control: the method needs smooth functions. {advice}"
    )


def _stall(run: Run) -> str:
    if run.progress.verdict and run.progress.verdict.stationarity < 1e-7:
        return "The likely cause is rounding error: choose a larger tol."
    return (
        "The likely cause is a derivative that is wrong or not continuous, which check() finds, "
        "or a tolerance below rounding error."
    )
