"""Everything that can be set for a solve."""

from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any, Self

from sisqo_pde.errors import InputError
from sisqo_pde.sqp.declare import (
    COUNT,
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_COUNT,
    Choice,
    Switch,
    option,
)
from sisqo_pde.sqp.parameters import Parameters

# Sections 4.5 and 4.6 of the paper, for its control problems.
_PAPER: dict[str, Any] = {
    "estimator": "sample",
    "metric": "euclidean",
    "stopping": "paper",
    "forcing": "fixed",
    "averaging": False,
    "max_iterations": 1000,
    "initial_merit_parameter": 1e-4,
    "krylov_tolerance": 1e-4,
    "residual_norm": "max",
    "curvature_threshold": 5e-9,
    "hessian_modification": "blend",
    "curvature_fraction": 1 - 1e-12,
    "retained_fraction": 1 - 1e-4,
    "sufficient_decrease": 0.5,
    "lipschitz": "fixed",
    "second_order_correction": False,
    "relative_constants": False,
    "max_krylov_per_step": 1_000_000,
}


@dataclass(frozen=True, kw_only=True)
class Options(Parameters):
    """The options of `solve`, which takes each as a keyword. `Options.create` applies the preset.

    The page Options of the manual and the command `sisqo-pde options` explain each one.

    Raises:
        InputError: A value is out of range. The message lists all that are.
    """

    preset: str = option("tuned", Choice("tuned", "paper"), "the defaults of the other options")
    tol: float | None = option(
        None,
        FRACTION,
        "relative error of the control; 1e-6, or 1e-2 for endless samples. For a Density, the "
        "stationarity; 1e-3, or 5e-3 with sampled gradients",
    )
    estimator: str = option(
        "auto", Choice("auto", "sample", "svrg", "full", "adaptive"), "how gradients are estimated"
    )
    batch_size: int | None = option(
        None, POSITIVE_COUNT, "samples per gradient; for adaptive, in the first one"
    )
    seed: int = option(0, COUNT, "fixes the samples, on any number of ranks")
    max_iterations: int = option(200, COUNT, "budget of outer iterations; 1000 for a Density")
    max_samples: int | None = option(None, POSITIVE_COUNT, "budget of term gradients")
    max_seconds: float | None = option(None, POSITIVE, "budget of time, checked each iteration")
    max_krylov_iterations: int | None = option(
        None, POSITIVE_COUNT, "budget of iterations in all tangential solves"
    )
    averaging: bool = option(True, Switch(), "return the average of noisy iterates")
    exact_objective: bool = option(
        True, Switch(), "after the solve, pass over all terms of a finite sum for the objective"
    )
    sample_memory: float | None = option(
        None, NONNEGATIVE, "MB on each rank for the samples' factors; by default a quarter of all"
    )
    memory: float | None = option(
        None, POSITIVE, "MB that the time steps may take on each rank; by default half of all"
    )
    metric: str = option(
        "derived", Choice("derived", "euclidean"), "from the forms, or the paper's nodal one"
    )
    step_solver: str = option(
        "auto", Choice("auto", "minres", "projected"), "solver of the tangential step"
    )
    linear_solver: str = option(
        "auto", Choice("auto", "factor", "multigrid"), "solver of the elliptic blocks"
    )
    forcing: str = option(
        "adaptive", Choice("adaptive", "fixed"), "tighten Krylov solves while their model holds"
    )
    stopping: str = option(
        "relative",
        Choice("relative", "objective", "paper"),
        "what tol refers to, or the paper's test",
    )
    paper_feasibility: float = option(1e-6, NONNEGATIVE, "max norm of c in the paper's test")
    paper_stationarity: float = option(
        1e-2, NONNEGATIVE, "max norm of the least-squares dual residual in the paper's test"
    )

    def __post_init__(self) -> None:
        faults = []
        for field in fields(self):
            value, allowed = getattr(self, field.name), field.metadata["allowed"]
            optional = field.default is None
            try:
                absent = optional and (value is None or str(value).lower() == "none")
                object.__setattr__(self, field.name, None if absent else allowed.parse(value))
            except (ValueError, OverflowError):
                faults.append(f"{field.name} must be {allowed}, not {value!r}.")
        if not faults and self.retained_fraction <= self.feasibility_fraction:
            faults.append("retained_fraction must be above feasibility_fraction.")
        if faults:
            raise InputError(" ".join(faults))

    @property
    def gradient_estimator(self) -> str:
        """The objective can only show that it has levelled off where the gradients are exact."""
        by_objective = self.stopping == "objective" and self.estimator == "auto"
        return "full" if by_objective else self.estimator

    @classmethod
    def create(cls, **values: Any) -> Self:
        """Options from the preset's defaults and `values`, which may be given as text."""
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in values if name not in names]:
            close = [match for name in unknown for match in get_close_matches(name, names, 1)]
            hint = f" Did you mean {', '.join(close)}?" if close else ""
            raise InputError(
                f"Unknown option {', '.join(map(repr, unknown))}.{hint} "
                f"The options are: {', '.join(sorted(names))}."
            )
        if values.get("preset") != "paper":
            return cls(**values)
        by_tolerance: dict[str, Any] = {} if values.get("tol") is None else {"stopping": "relative"}
        return cls(**(_PAPER | by_tolerance | values))
