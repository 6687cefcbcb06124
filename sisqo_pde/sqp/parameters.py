"""The constants of Algorithm 1."""

from dataclasses import dataclass

from sisqo_pde.sqp.declare import (
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_COUNT,
    Choice,
    Interval,
    Switch,
    option,
)

_UP_TO_ONE = Interval(0, 1, "(]")


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What one iteration of SISQO depends on."""

    initial_merit_parameter: float = option(
        1.0, POSITIVE, "first weight of the objective in the merit function", "tau_-1"
    )
    merit_decrease: float = option(
        0.01, FRACTION, "least relative cut of the merit parameter", "epsilon_tau"
    )
    initial_ratio_parameter: float = option(
        1.0, POSITIVE, "first ratio of model reduction to squared step", "xi_-1"
    )
    ratio_decrease: float = option(
        0.01, FRACTION, "least relative cut of the ratio parameter", "epsilon_xi"
    )
    cauchy_fraction: float = option(
        1.0, _UP_TO_ONE, "share of the Cauchy decrease that a normal step needs", "epsilon_c"
    )
    normal_tolerance: float = option(0.1, FRACTION, "loosest relative residual of the normal step")
    krylov_tolerance: float = option(
        0.1, FRACTION, "loosest relative residual of the tangential step", "kappa"
    )
    residual_norm: str = option(
        "metric", Choice("metric", "max"), "norm in which krylov_tolerance is measured"
    )
    dual_residual_bound: float = option(100.0, POSITIVE, "cap on the dual residual", "kappa_rho")
    primal_residual_bound: float = option(100.0, POSITIVE, "cap on the primal residual", "kappa_r")
    tangential_ratio: float = option(
        0.1, POSITIVE, "a tangential step below this share of the normal one is small", "kappa_u"
    )
    tangential_model_bound: float = option(
        0.1, POSITIVE, "cap on the tangential model per length of normal step", "kappa_v"
    )
    curvature_threshold: float = option(
        1e-12, FRACTION, "least curvature that needs no Hessian modification", "epsilon_u"
    )
    hessian_modification: str = option(
        "shift",
        Choice("shift", "blend"),
        "add as little of the metric as needed, or blend it in by powers of 10",
    )
    curvature_fraction: float = option(
        0.5, FRACTION, "share of the curvature in the required model reduction", "sigma_u"
    )
    feasibility_fraction: float = option(
        0.1, FRACTION, "share of the normal decrease in the required model reduction", "sigma_c"
    )
    retained_fraction: float = option(
        0.5, FRACTION, "share of the normal decrease that Test 2 keeps", "epsilon_r"
    )
    sufficient_decrease: float = option(
        0.1, FRACTION, "share of the model reduction that a step must achieve", "eta"
    )
    step_interval: float = option(1e4, NONNEGATIVE, "width of the step size interval", "theta")
    step_scale: float = option(1.0, _UP_TO_ONE, "scale of the first step size", "beta_0")
    step_decay: float = option(
        0.0, Interval(0, 1, "[]"), "p in beta_k = beta_0 / (k + 1)^p; 0 keeps beta constant"
    )
    lipschitz: str = option(
        "step",
        Choice("step", "probe", "fixed"),
        "measure L and Gamma along the step, at a random nearby point, or take the two below",
    )
    objective_lipschitz: float = option(1.0, POSITIVE, "used when lipschitz is fixed", "L")
    constraint_lipschitz: float = option(0.0, NONNEGATIVE, "used when lipschitz is fixed", "Gamma")
    second_order_correction: bool = option(
        True, Switch(), "bend a step back to curved constraints before shortening it"
    )
    relative_constants: bool = option(
        True, Switch(), "take tau_-1, kappa_rho, kappa_r and kappa_v in the problem's own scale"
    )
    max_krylov_per_step: int = option(20_000, POSITIVE_COUNT, "limit of one CG or MINRES solve")
