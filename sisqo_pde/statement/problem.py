"""The problem as a user states it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from sisqo_pde.errors import InputError
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.sampling.batches import drawn
from sisqo_pde.sampling.sources import FiniteSum, Source, checked_source
from sisqo_pde.statement import checks
from sisqo_pde.statement.controls import MappedControl
from sisqo_pde.statement.densities.density import Density
from sisqo_pde.statement.integrals import Constraint, flattened
from sisqo_pde.statement.periodic import periodic_maps
from sisqo_pde.statement.prior import Prior
from sisqo_pde.statement.risk import checked_risk
from sisqo_pde.statement.sensors import Observed, Sensors
from sisqo_pde.statement.shapes.shape import Shape
from sisqo_pde.statement.terminals import Slot, Terminal, terminals
from sisqo_pde.statement.time import Time
from sisqo_pde.statement.values import refresh_ghosts


@dataclass(frozen=True, kw_only=True)
class Metric:
    """Your own preconditioner for MINRES: three symmetric positive definite bilinear forms.

    Args:
        state: On the state's space. With `control` it makes a matrix R, which should be near the
            Hessian of the objective on the null space of the PDE's Jacobian J.
        control: On the control's space.
        constraint: On the state's space. It should be near J R^-1 J'.

    Raises:
        InputError: From `solve`, if a form is on another space, not symmetric, or singular.
    """

    state: ufl.Form
    control: ufl.Form
    constraint: ufl.Form


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlProblem:
    """Minimize the mean of `objective` over `samples`, subject to `residual = 0` and the limits.

    Args:
        state: A Function. It holds the start, and after a solve the solution. With a Shape whose
            objective is only geometric, leave out the state and the residual.
        control: A Function, a Constant for a few scalars, a Shape or a Density. With a list of
            them, `lower`, `upper`, `sparsity` and `prior` are lists too, with None for one that
            has none.
        residual: The weak form of the PDE, with a test function from the state's space.
        objective: A scalar form, twice differentiable in the state and the control. It may be
            left out if `time` has a final one.
        bcs: Dirichlet conditions on the state. A control may be the value of one.
        samples: What is random: a FiniteSum, a Distribution or a Stream.
        lower: A bound on the control at its nodes: a number, a field, an array, a UFL expression
            or a function of x. With `time`, also a function of (x, t), or of t for scalars.
        upper: Likewise.
        sparsity: A weight of at least 0, by which the integral of |z| adds to the objective.
        constraints: A list of Constraint.
        state_lower: A bound on the state at its nodes: what `lower` takes, a list of those for
            the parts of a mixed state, or a `fem.dirichletbc` that names nodes and their bound.
        state_upper: Likewise.
        risk: CVaR or MeanVariance, to minimize that of the objective in place of its mean.
        time: A Time. It makes `residual` one step of a time-dependent PDE.
        metric: Your own preconditioner.
        prior: A GaussianPrior of the control. Its term adds to `objective`, which is then the
            negative log-likelihood of the data.
        periodic: The periods of the state: a list of vectors such as `[(1, 0)]`, or of 4 x 4 affine
            maps, or the `.periodic` of a mesh from Gmsh. Each joins two sides of the mesh.

    Raises:
        InputError: The arguments do not state a problem. The message names the cause.
    """

    state: fem.Function = None
    control: Any
    residual: ufl.Form = None
    objective: ufl.Form = None
    bcs: Sequence[fem.DirichletBC] = ()
    samples: Source | None = None
    lower: Any = None
    upper: Any = None
    sparsity: Any = None
    constraints: Sequence[Constraint] = ()
    state_lower: Any = None
    state_upper: Any = None
    risk: Any = None
    time: Time | None = None
    metric: Metric | None = None
    prior: Any = None
    periodic: Any = None

    def __post_init__(self) -> None:
        for name, kind in (("bcs", fem.DirichletBC), ("constraints", Constraint)):
            given = getattr(self, name)
            items = [given] if isinstance(given, kind | ufl.Form) else list(given or ())
            if wrong := [item for item in items if not isinstance(item, kind)]:
                raise InputError(
                    f"{name} must hold {kind.__name__} objects, not a {type(wrong[0]).__name__}."
                )
            object.__setattr__(self, name, items)
        if self.metric is not None and not isinstance(self.metric, Metric):
            raise InputError("metric must be a sisqo_pde.Metric.")
        if self.time is not None and not isinstance(self.time, Time):
            raise InputError("time must be a sisqo_pde.Time.")
        if self.state is None and self.residual is None and self.shape is not None:
            state = fem.Function(self.shape.vertex_space)  # the solvers need one, and it stays 0
            residual = state * ufl.TestFunction(state.function_space) * ufl.dx
            object.__setattr__(self, "state", state)
            object.__setattr__(self, "residual", residual)
        if self.objective is None and self.time and self.shape is not None and not self.time.final:
            raise InputError("objective must be a UFL integral, with no test or trial function.")
        if self.objective is None and self.final_forms:
            object.__setattr__(self, "objective", ufl.Form([]))
        checked_source(self.samples)
        checked_risk(self.risk)
        checks.check_problem(self)
        self.periodic_maps  # noqa: B018 - it checks them
        if self.shape is not None:
            self.shape.keep_tags(i for form in self.plain_forms for i in form.integrals())

    def without(self, *names: str) -> Self:
        """A copy that lacks these arguments. It is not checked again, since data may fall idle."""
        derived = copy(self)
        for name in names:
            object.__setattr__(derived, name, [] if name == "constraints" else None)
        return derived

    @property
    def periodic_maps(self) -> list[np.ndarray]:
        dim = self.state.function_space.mesh.geometry.dim
        return [] if self.periodic is None else periodic_maps(self.periodic, dim)

    @property
    def comm(self) -> MPI.Comm:
        return self.state.function_space.mesh.comm

    @property
    def sensors(self) -> list[Sensors]:
        """Those that the objective and the constraints observe with."""
        return list(dict.fromkeys(observed.sensors for observed in self.observed))

    @property
    def shape(self) -> Shape | None:
        """The control that moves the mesh, if there is one."""
        return next((z for z in self.per_control("control") if isinstance(z, Shape)), None)

    @property
    def densities(self) -> list[Density]:
        return [z for z in self.per_control("control") if isinstance(z, Density)]

    @property
    def projected_densities(self) -> list[Density]:
        constants = {constant for form in self.plain_forms for constant in form.constants()}
        return [density for density in self.densities if density.sharpness in constants]

    @property
    def has_control_list(self) -> bool:
        return isinstance(self.control, list | tuple)

    def per_control(self, name: str) -> list[Any]:
        """The argument `name`, with an entry for each control."""
        value = getattr(self, name)
        if not self.has_control_list:
            return [value]
        return [None] * len(self.control) if value is None else list(value)

    def prior_of(self, control: Terminal) -> Prior | None:
        pairs = zip(self.per_control("control"), self.per_control("prior"), strict=True)
        return next(prior for given, prior in pairs if given is control)

    @property
    def bound_values(self) -> list[object]:
        """Every value that is given as a bound or as a weight of sparsity."""
        names = "lower", "upper", "sparsity", "state_lower", "state_upper"
        return _unnested([getattr(self, name) for name in names])

    @property
    def overwritten(self) -> list[Terminal]:
        """What evaluating the forms writes to, apart from the random inputs."""
        in_time = [*self.time.earlier_values, *self.time.changing_values] if self.time else []
        return [self.state, *self.per_control("control"), *self.mapped_fields, *in_time]

    @property
    def mapped_fields(self) -> list[fem.Function]:
        """The fields that follow from controls by linear maps."""
        return [z.field for z in self.per_control("control") if isinstance(z, MappedControl)]

    @property
    def scalar_forms(self) -> list[ufl.Form]:
        return [
            self.objective,
            *(constraint.form for constraint in self.constraints),
            *self.final_forms,
        ]

    @property
    def final_forms(self) -> list[ufl.Form]:
        """The objective of the last step, if there is one. Priors and a barrier add to it."""
        if self.time and self.time.final is not None:
            return [self.time.final]
        added = self.prior is not None or self.shape is not None
        return [ufl.Form([])] if self.time and added else []

    @property
    def plain_forms(self) -> list[ufl.Form]:
        """All ordinary forms, also those under functions of integrals."""
        return [self.residual, *(part for form in self.scalar_forms for part in flattened(form))]

    @property
    def meshes(self) -> list[mesh.Mesh]:
        """Those of the state, the controls and the sensors. Each has its own communicator."""
        functions = [
            self.state,
            *self.per_control("control"),
            *(terminal for sensors in self.sensors for terminal in sensors.terminals[1:]),
        ]
        return [f.function_space.mesh for f in functions if isinstance(f, fem.Function)]

    @property
    def observed(self) -> list[Observed]:
        functions = (function for form in self.plain_forms for function in form.coefficients())
        return list(dict.fromkeys(f for f in functions if isinstance(f, Observed)))

    def constrains(self, slot: Slot) -> bool:
        """Whether a random input is in the PDE or in a constraint. Collective."""
        return checks.constrains(self, slot)

    def random_inputs(self, seed: int) -> list[Slot]:
        """The inputs that the samples set. It also makes the checks that wait for a solve."""
        slots: list[Slot] = []
        if isinstance(self.samples, FiniteSum):
            slots = list(self.samples.columns)
        elif self.samples is not None:
            try:
                [(sample, _)] = drawn(self.comm, self.samples, seed, 0, 1)
            except Breakdown:
                raise InputError("The stream yields no sample.") from None
            checks.check_random(self, slots := list(sample))
        metric = vars(self.metric).values() if self.metric else ()
        data = self.time.data.values() if self.time else ()
        refresh_ghosts(*self.plain_forms, *self.bound_values, *metric, *data)
        checks.check_finite(self, [terminal for slot in slots for terminal in terminals(slot)])
        return slots


def _unnested(value: object) -> list[object]:
    if isinstance(value, list | tuple):
        return [leaf for entry in value for leaf in _unnested(entry)]
    return [value]
