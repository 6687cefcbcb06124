"""How small a residual has to be: to stop the run, and to stop one Krylov solve."""

import math

from sisqo_pde.driver.progress import LastStep
from sisqo_pde.optimizer.subproblem import Accuracy

_TIGHTEST = 1e-9  # relative; a recurrence's residual drifts from the true one below this


def control_scale(control: float, size: float, first_residual: float) -> float:
    """What errors are relative to: the control's norm, unless that is next to nothing.

    It does not grow with a poor start, as a share of the first residual would.
    """
    return max(control, 1e-5 * size, 1e-8 * first_residual)


def error_estimate(residual: float, last: LastStep, certified: bool) -> float:
    """Of the control, in the metric, from an exact gradient."""
    # Rounding can hold the residual up where a Newton step shows that nothing is left.
    error = min(residual, last.error_bound)
    return error if certified or residual == 0 else max(error, last.control_length)


def exact_accuracy(residual: float, last: LastStep, enough: float) -> Accuracy:
    """As tight as the last linear model proved to be (Eisenstat and Walker, 1996, choice 1)."""
    if math.isnan(last.residual_predicted):
        return Accuracy()
    mismatch = max(residual - last.residual_predicted, 0.0) / last.residual_before
    return Accuracy(relative=max(mismatch, _TIGHTEST), enough=enough)


def noisy_accuracy(last: LastStep, statistical_error: float, enough: float) -> Accuracy:
    """A tenth of the noise in the control: more would be wasted, less would bias the average."""
    noise = min(statistical_error, last.control_length) if statistical_error > 0 else None
    return Accuracy(needed=0.1 * (noise or last.control_length), enough=0.1 * enough)
