"""What a plan may depend on. Some answers take work, so they are found when they are asked for."""

from typing import Literal, NamedTuple, Protocol

from sisqo_pde.plan.storage import Storage

type Basis = Literal["", "lattice", "aggregates"]
type Coarsening = Literal["lattices", "algebraic", "slow"]  # slow: algebraic has beaten lattices


class OperatorFacts(Protocol):
    """About the state operator of one step."""

    size: int
    dim: int
    in_time: bool

    @property
    def factored(self) -> bool: ...

    @property
    def flow(self) -> object:
        """True if it has a velocity and a pressure."""

    @property
    def stages(self) -> object:
        """True if it is block triangular in the fields of the state."""

    @property
    def has_diagonal(self) -> bool: ...

    @property
    def suits_multigrid(self) -> bool: ...


class StateSolvers(NamedTuple):
    """About those that were built."""

    parts: tuple[str, ...]  # the method of each, if they are solved in turn
    coarsenings: set[Coarsening]


class Samples(NamedTuple):
    """About a problem that evaluates each sample by itself."""

    convex: bool  # its risk keeps a convex cost convex
    own_states: bool = False  # the PDE is random
    constrained: bool = False  # by limits on integrals
    bounded_values: int | None = None  # of all samples' states on one rank, if they have bounds


class Facts(Protocol):
    """About a PDE at one point."""

    operator: OperatorFacts
    samples: Samples | None
    storage: Storage | None  # if the time steps are fitted to a memory budget
    states: int
    controls: int
    steps: int
    dim: int
    in_time: bool
    limited: bool  # by bounds, constraints or sparsity
    state_bounds: bool
    own_metric: bool
    convex: bool  # a linear PDE and a quadratic objective, without limits
    assembled: bool  # the Jacobian is made of sparse matrices
    scalar_controls: bool

    @property
    def condensable(self) -> bool:
        """Whether the control's rows of the KKT system can be solved exactly."""

    @property
    def matching_fits(self) -> bool: ...

    @property
    def definite(self) -> bool:
        """Whether the metric of the control is a lower bound on the reduced Hessian."""

    @property
    def cost_hessian(self) -> bool:
        """Whether the preconditioner has the Hessian of a cost that may be indefinite."""

    @property
    def suits_coarse_space(self) -> bool: ...

    @property
    def coarse_space(self) -> Basis:
        """The basis that matches the problem's curvature, if one does and pays."""

    @property
    def time_modes(self) -> Literal["", "tracking", "final"]:
        """Whether smooth modes precondition it, and whether it has a final objective."""

    @property
    def acts_in_volume(self) -> bool:
        """Whether a control is a source in the cells of a scalar or an elliptic equation."""

    def response_entries(self) -> int:
        """That a rank has to keep of the responses to all controls."""

    def state_solvers(self, matching: bool) -> StateSolvers:
        """Those in the matching metric, or else those of the operator."""

    def multigrid_is_quick(self) -> bool: ...
