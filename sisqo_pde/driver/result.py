"""What a solve returns."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sisqo_pde.errors import InputError
from sisqo_pde.options import Options
from sisqo_pde.plan import SolverPlan
from sisqo_pde.process.json_text import JsonObject
from sisqo_pde.sampling.sources import Sample

if TYPE_CHECKING:  # the command loads this module before it gives PETSc its options
    from sisqo_pde.statement.displacement import Displacement, MovedMesh


@dataclass(frozen=True)
class Iteration:
    """An iterate, and the step that led to it. What was not measured is NaN."""

    number: int
    feasibility: float
    stationarity: float
    step_size: float
    merit_parameter: float
    ratio_parameter: float
    test: int  # the termination test that accepted the step, or 0 without a step
    normal_iterations: int
    tangential_iterations: int
    batch_size: int
    term_gradients: int  # since the start
    statistical_error: float
    seconds: float
    objective: float = math.nan  # an estimate where the gradient is one, or the sum is large


@dataclass(frozen=True, kw_only=True)
class Result:
    """The solution and how it was reached. All numbers are the same on every rank.

    A field is a Function, or an array for scalars. Several controls give a list, and so does time.

    Attributes:
        status: "converged", or why the run ended.
        message: The same in words.
        objective: Its mean or its risk over the samples. For endless samples, an estimate.
        control_norm: The L2 norm of the control.
        control_min: Its least value.
        control_max: Its greatest value.
        feasibility: The residual of the PDE, on the scale of `tol`.
        stationarity: The residual of optimality, likewise.
        statistical_error: A 95% bound on the relative L2 error of the control, or NaN.
        iterations: Outer iterations.
        krylov_iterations: Those of the normal and the tangential steps.
        inner_iterations: Krylov iterations with the state operator.
        term_gradients: Gradients of single samples that were evaluated.
        unknowns: The size of the problem.
        ranks: The MPI ranks of the run.
        seconds: The time of the solve.
        constraint_values: The value of each Constraint: a list, if it holds in every step.
        constraint_multipliers: The fall of the objective per unit by which each limit is raised.
        objective_error: Half the width of the 95% interval of `objective`, or NaN.
        pde_solves: For a random PDE or a Density, the solves with the operator of one sample.
        levels: With multilevel sampling, a dictionary for each mesh from the coarsest on: its
            `unknowns`, its `samples`, the `variance` of one, and whether it was `dropped`.
        state: It solves the PDE for `control`. For a random PDE, the mean.
        control: The answer, or the best point of a run that did not converge.
        adjoint: y in the Lagrangian `objective + residual(w, z; y)`.
        bound_multiplier: Positive where the upper bound holds the control, and negative at the
            lower one. None without bounds.
        state_multiplier: Likewise for the bounds on the state.
        state_deviation: For a random PDE, the standard deviation of the state.
        history: A row for each iteration.
        options: Those that were used.
        plan: The solvers that ran last, and why. Print it. None if an older release saved it.
    """

    status: str
    message: str
    objective: float
    control_norm: float
    control_min: float
    control_max: float
    feasibility: float
    stationarity: float
    statistical_error: float
    iterations: int
    krylov_iterations: int
    inner_iterations: int
    term_gradients: int
    unknowns: int
    ranks: int
    seconds: float
    constraint_values: list[Any] = field(default_factory=list)
    constraint_multipliers: list[Any] = field(default_factory=list)
    objective_error: float = math.nan
    pde_solves: int = 0
    levels: list[JsonObject] = field(default_factory=list)
    state: Any = field(repr=False)
    control: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    bound_multiplier: Any = field(default=None, repr=False)
    state_multiplier: Any = field(default=None, repr=False)
    state_deviation: Any = field(default=None, repr=False)
    history: list[Iteration] = field(repr=False)
    options: Options = field(repr=False)
    plan: SolverPlan | None = field(default=None, repr=False)
    _solver: Callable[[Sample | int], Any] | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def displacement(self) -> "Displacement | None":
        """The control that belongs to a Shape, if the problem has one."""
        from sisqo_pde.statement.displacement import Displacement

        controls = self.control if type(self.control) is list else [self.control]
        return next((z for z in controls if isinstance(z, Displacement)), None)

    @cached_property
    def mesh(self) -> "MovedMesh | None":
        """With a Shape, a moved copy of the mesh, with `cell_tags` and `facet_tags`. Collective."""
        return None if self.displacement is None else self.displacement.moved_mesh()

    def state_for(self, sample: Sample | int) -> Any:
        """The state that the control gives in one sample of a random PDE. Collective.

        Args:
            sample: The index of a term of a FiniteSum, or a dictionary from inputs to values.

        Raises:
            InputError: The PDE is not random, the sample fails, or the result was loaded.
        """
        if self._solver is None:
            raise InputError(
                "state_for needs the result of solving a random PDE. For a loaded result, "
                "use evaluate(problem, result).state_for(sample)."
            )
        return self._solver(sample)

    def summary(self) -> JsonObject:
        """The status and the numbers, fit for JSON: one that is not finite becomes None."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        plan = {"plan": self.plan and str(self.plan)}
        return {name: _for_json(value) for name, value in values.items()} | plan


def leaves(name: str, value: object) -> list[tuple[str, Any]]:
    """The Functions and arrays in a field of a Result. Those of a list are NAME.0, NAME.1, ..."""
    return list(each_leaf(name, value))


def each_leaf(name: str, value: object) -> Iterator[tuple[str, Any]]:
    """One at a time, since the steps of a series may be in a file and not fit in memory."""
    if isinstance(value, list | tuple):
        for i, entry in enumerate(value):
            yield from each_leaf(f"{name}.{i}", entry)
    elif value is not None:
        yield name, value


def _for_json(value: object) -> object:
    if isinstance(value, list):
        return [_for_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
