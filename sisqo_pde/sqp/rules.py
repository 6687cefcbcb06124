"""The termination tests and parameter updates, as functions of a few numbers.

Formulas are from Curtis, Robinson and Zhou, sections 2.2, 2.3 and 4.2. Norms are the metric's.
"""

import math
from dataclasses import dataclass

from sisqo_pde.sqp.parameters import Parameters


@dataclass(frozen=True)
class Direction:
    """What the rules need to know of a search direction d = v + u."""

    violation: float  # |c|
    normal_violation: float  # |c + Jv|
    step_violation: float  # |c + Jd|
    constraint_change: float  # |Jd|
    normal_length: float  # |v|
    tangential_length: float  # |u|
    length: float  # |d|
    slope: float  # g'd
    curvature: float  # u'Hu
    tangential_slope: float  # (g + Hv)'u
    dual_residual: float  # |rho|
    primal_residual: float  # |r|
    kkt_residual: float  # the smaller of the two KKT residuals in the dual residual condition
    on_null_space: bool = False  # r is rounding error, and is left out of Jd

    def model_reduction(self, merit: float) -> float:
        """Delta l."""
        return -merit * self.slope + self.violation - self.step_violation

    def safe_curvature(self, parameters: Parameters) -> float:
        return max(self.curvature, parameters.curvature_threshold * self.tangential_length**2)


def step_scale(iteration: int, parameters: Parameters) -> float:
    """beta_k."""
    return parameters.step_scale / (iteration + 1) ** parameters.step_decay


def lacks_curvature(d: Direction, parameters: Parameters) -> bool:
    """Whether the direction calls for a Hessian modification."""
    return (
        d.tangential_length > parameters.tangential_ratio * d.normal_length
        and d.curvature < parameters.curvature_threshold * d.tangential_length**2
    )


def termination_test(
    d: Direction, merit: float, beta: float, parameters: Parameters, unit: float = 1.0
) -> int:
    """The first termination test that the direction passes, or 0.

    `unit` is the size of a gradient in which the constants with a dimension are taken.
    """
    p = parameters
    accurate = (
        d.dual_residual <= p.krylov_tolerance * d.kkt_residual
        and d.dual_residual <= p.dual_residual_bound * unit * beta
        and d.primal_residual <= p.primal_residual_bound * unit * beta
    )
    tangential = d.tangential_length <= p.tangential_ratio * d.normal_length or (
        d.curvature >= p.curvature_threshold * d.tangential_length**2
        and d.tangential_slope + d.curvature / 2
        <= p.tangential_model_bound * unit * d.normal_length
    )
    if not (accurate and tangential):
        return 0
    normal_decrease = d.violation - d.normal_violation
    required = (
        p.curvature_fraction * merit * d.safe_curvature(p)
        + p.feasibility_fraction * normal_decrease
    )
    if d.on_null_space:  # with c = 0, the paper's sigma_u leaves no room for rounding
        required *= 1 - 1e-6
    if d.model_reduction(merit) >= required > 0:
        return 1
    if d.violation - d.step_violation >= p.retained_fraction * normal_decrease > 0:
        return 2
    return 0


def _lowered(value: float, trial: float, least_cut: float) -> float:
    return value if value <= trial else min((1 - least_cut) * value, trial)


def merit_parameter(d: Direction, merit: float, parameters: Parameters) -> float:
    """tau_k after Termination Test 2."""
    rise = d.slope + d.safe_curvature(parameters)
    if rise <= 0:
        return merit
    share = 1 - parameters.feasibility_fraction / parameters.retained_fraction
    trial = share * (d.violation - d.step_violation) / rise
    return _lowered(merit, trial, parameters.merit_decrease)


def ratio_parameter(d: Direction, merit: float, ratio: float, parameters: Parameters) -> float:
    """xi_k."""
    trial = d.model_reduction(merit) / (merit * d.length**2)
    return _lowered(ratio, trial, parameters.ratio_decrease)


@dataclass(frozen=True)
class StepSizeRule:
    """The step size of section 4.2. `bend` stands for tau L + Gamma."""

    d: Direction
    merit: float
    ratio: float
    beta: float
    parameters: Parameters
    longest: float = math.inf

    def _capped(self, gain: float, bend: float) -> float:
        # The cap replaces the paper's bound on beta, which divides by Gamma.
        numerator = 2 * (1 - self.parameters.sufficient_decrease) * self.beta * gain
        return 1.0 if numerator >= bend else numerator / bend

    def smallest(self, bend: float) -> float:
        """alpha_min."""
        return self._capped(self.ratio * self.merit, bend)

    def sufficient(self, bend: float) -> float:
        """alpha_suff."""
        return self._capped(self.d.model_reduction(self.merit) / self.d.length**2, bend)

    def excess(self, size: float, bend: float) -> float:
        """varphi, which is at most 0 for a step size that decreases the merit function enough."""
        d = self.d
        along = math.sqrt(
            max(
                (1 - size) * d.violation**2
                + size * d.step_violation**2
                - size * (1 - size) * d.constraint_change**2,
                0.0,
            )
        )
        gain = (1 - self.parameters.sufficient_decrease) * self.beta * d.model_reduction(self.merit)
        linear = along - d.violation + size * (d.violation - d.step_violation)
        return -size * gain + linear + bend * (size * d.length) ** 2 / 2

    def choose(self, bend: float) -> float:
        """alpha_k."""
        size = self.sufficient(bend)
        widest = self.smallest(bend) + self.parameters.step_interval * self.beta**2
        widest = min(widest, self.longest)
        if size == 1 or widest <= size:
            return min(size, widest)
        while 0 < size < 1 and 1.1 * size <= widest and self.excess(1.1 * size, bend) <= 0:
            size *= 1.1
        return size
