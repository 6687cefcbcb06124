"""The measured thresholds by which the planner chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sisqo_pde.plan.solver_plan import Part


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The sizes at which one solver overtakes another, as measured on the benchmark problems.

    Sizes count the unknowns of one state. A mapping has an entry for each dimension of the mesh.
    """

    # The most to factor: where solves must be exact, where a V-cycle is enough, and where some
    # 60 V-cycles solve the whole problem.
    factor_exact: Mapping[int, int] = field(default_factory=lambda: {2: 2_500_000, 3: 20_000})
    factor_rough: Mapping[int, int] = field(default_factory=lambda: {2: 100_000, 3: 5_000})
    factor_few: Mapping[int, int] = field(default_factory=lambda: {2: 20_000, 3: 3_000})
    # With at most so many solves for each operator, as under a Density, that last limit holds too.
    once_solves: int = 4
    # The most to factor of a flow: steady, and in time, where a factor serves many more solves.
    factor_flow: Mapping[int, int] = field(default_factory=lambda: {2: 1_000_000, 3: 15_000})
    factor_flow_in_time: Mapping[int, int] = field(
        default_factory=lambda: {2: 2_500_000, 3: 150_000}
    )
    # Below this, a state whose parts could be solved in turn is quicker to factor whole.
    sequence_least: int = 2000
    # From here on, a second outer iteration costs more than it can save.
    one_step: int = 20_000
    # Beyond so many iterations, another solver is quicker than GMRES: CG, and MINRES with matching.
    gmres_iterations: int = 60
    matched_gmres_iterations: int = 150
    # Below these, a coarse space costs more than it saves: at all, and in 2D without limits.
    coarse_least: int = 3000
    coarse_least_free: int = 10_000
    # Its unknowns: at most, and as a share of the state's.
    coarse_most: Mapping[int, int] = field(default_factory=lambda: {2: 1700, 3: 4100})
    coarsening: Mapping[int, int] = field(default_factory=lambda: {2: 16, 3: 32})
    # The curvature of the tracking term over that of the regularization: the least that is worth
    # a coarse space, and that from which even a small problem with limits needs one.
    stiff: float = 20.0
    very_stiff: float = 1e4
    # Below these, the smooth modes and their band of 150 kB for each step outweigh what they save.
    modes_least: int = 5000
    modes_least_steps: int = 10
    # Under bounds on the state. A dense QP: the most controls where they are scalars, the most
    # where they are fields, and the most entries of their responses on one rank.
    dense_scalars: int = 4000
    dense_fields: int = 200
    dense_entries: int = 250_000_000
    # The most states to factor with their controls and adjoints: by choice, and for want of one.
    barrier_factor: int = 2000
    barrier_factor_most: Mapping[int, int] = field(default_factory=lambda: {2: 600_000, 3: 30_000})
    # From so many unknowns in all time steps, the states are no variables of the optimizer.
    controls_alone: int | None = 40_000
    # Unless a budget is given, a step keeps no factor of more than so many states' bytes.
    step_factor: int = 200
    without: tuple[Part, ...] = ()  # to measure what they gain


TUNED = Tuning()
