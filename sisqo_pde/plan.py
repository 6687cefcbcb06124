"""Which solvers a problem gets, and why. Every such choice is made in this file.

The plan can only become sturdier during a run: a part that has failed is left out of the next one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

from sisqo_pde.errors import InputError
from sisqo_pde.linalg.reversal import extra_marches
from sisqo_pde.options import Options

type StepMethod = Literal[
    "minres", "gmres", "projected_cg", "active_set", "interior_point", "dense_qp"
]
type Preconditioner = Literal[
    "none",
    "own",
    "scaling",
    "matching",
    "control_metric",
    "coarse_space",
    "time_modes",
    "kkt_factor",
]
type StateMethod = Literal["none", "factor", "multigrid", "blocks"]
# What a plan can do without.
type Part = Literal[
    "gmres",
    "inexact_solves",
    "matching",
    "coarse_space",
    "time_modes",
    "nominal_pde",
    "multigrid",
    "blocks",
    "barrier_matching",
    "dense_qp",
    "control_metric",
    "kkt_factor",
]

_WORDS = {
    "minres": "MINRES on the KKT system",
    "gmres": "GMRES on the KKT system",
    "projected_cg": "CG in the null space of the constraints",
    "active_set": "a primal-dual active set method, with CG on the free controls",
    "interior_point": "a primal-dual interior point method, with GMRES on its Newton systems",
    "dense_qp": "a dense QP in the controls, which gains the violated nodes as rows",
    "barrier_matching": "Schur complement matching under the barrier",
    "none": "none",
    "own": "the metric that the problem gives",
    "scaling": "the sizes of the variables and of the constraints",
    "matching": "Schur complement matching",
    "control_metric": "the metric of the control",
    "coarse_space": "the same problem in a coarse space",
    "time_modes": "the same problem on a few smooth modes",
    "kkt_factor": "a factorization of the KKT matrix",
    "nominal_pde": "CG with the PDE at its mean inputs",
    "inexact_solves": "inexact solves with the state operator",
    "factor": "a factorization",
    "multigrid": "algebraic multigrid",
    "blocks": "GMRES, with multigrid for the blocks of the velocity and the pressure",
}


@dataclass(frozen=True, kw_only=True)
class SolverPlan:
    """The solvers of a run. Print it to read what they are, and why they were chosen.

    Attributes:
        step_solver: The method of the tangential step.
        preconditioner: Its preconditioner.
        state_solver: How linear systems with the state operator are solved.
        nominal_pde: Whether the PDE at its mean inputs preconditions the samples' Hessian.
        inexact_solves: Whether CG solves with the state operator only as exactly as it needs.
        solve_to_final_tol: Whether one step may go all the way to `tol`.
        residual_bounds_error: Whether the KKT residual bounds the error of the control. If not,
            the stopping test also needs a short Newton step.
        gmres_iterations: Past so many, GMRES gives way to the next plan.
        cg_iterations: Past so many in one solve, the KKT matrix is factored. 0 if it cannot be.
        barrier_solver: For interior points, the preconditioner of their Newton systems.
        may_factor_barrier: Whether a factorization or a dense QP takes over if it is slow.
        kept_directions: How many earlier directions CG keeps, where it works on the controls alone.
        memory: What is kept of the time steps, and what that costs.
        reasons: A sentence for each choice.
        failed: The parts that the run tried first, and gave up.
    """

    step_solver: StepMethod
    preconditioner: Preconditioner
    state_solver: StateMethod = "none"
    nominal_pde: bool = False
    inexact_solves: bool = False
    solve_to_final_tol: bool = False
    residual_bounds_error: bool = False
    gmres_iterations: int = 0
    cg_iterations: int = 0
    barrier_solver: Literal["none", "matching", "factor"] = "none"
    may_factor_barrier: bool = False
    kept_directions: int = 0
    memory: str = ""
    reasons: tuple[str, ...] = ()
    failed: tuple[Part, ...] = ()

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None) -> Self | None:
        """From its fields as JSON holds them."""
        if stored is None:
            return None
        known = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        lists: dict[str, Any] = {name: tuple(v) for name, v in known.items() if isinstance(v, list)}
        return cls(**known | lists)

    def __str__(self) -> str:
        inside = f", inside {_WORDS['nominal_pde']}" * self.nominal_pde
        rows = {
            "step solver": _WORDS[self.step_solver],
            "preconditioner": _WORDS[self.preconditioner] + inside,
        }
        if self.barrier_solver != "none":
            rows["Newton systems"] = _WORDS[self.barrier_solver]
        if self.state_solver != "none":
            loose = self.inexact_solves and self.state_solver == "multigrid"
            rows["state solver"] = _WORDS[self.state_solver] + ", to a varying tolerance" * loose
        if self.memory:
            rows["memory"] = self.memory
        if self.failed:
            rows["given up"] = "; ".join(_WORDS[part] for part in self.failed)
        lines = [f"{name:<16}{words}" for name, words in rows.items()]
        return "\n".join(lines + [f"- {reason}" for reason in self.reasons])


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The sizes at which one solver overtakes another, as measured on the benchmark problems.

    Sizes count the unknowns of one state. A mapping has an entry for each dimension of the mesh.
    """

    # The most to factor: where solves must be exact, where a V-cycle is enough, and where some
    # 60 V-cycles solve the whole problem.
    factor_exact: Mapping[int, int] = field(default_factory=lambda: {2: 2_500_000, 3: 50_000})
    factor_rough: Mapping[int, int] = field(default_factory=lambda: {2: 100_000, 3: 5_000})
    factor_convex: Mapping[int, int] = field(default_factory=lambda: {2: 50_000, 3: 5_000})
    # The most to factor of a flow: steady, and in time, where a factor serves many more solves.
    factor_flow: Mapping[int, int] = field(default_factory=lambda: {2: 1_000_000, 3: 15_000})
    factor_flow_in_time: Mapping[int, int] = field(
        default_factory=lambda: {2: 2_500_000, 3: 150_000}
    )
    # From here on, a second outer iteration costs more than it can save.
    one_step: int = 20_000
    # Beyond so many iterations, another solver is quicker than GMRES.
    gmres_iterations: int = 60
    # Beyond so many on one active set, a factor of the KKT matrix is quicker than CG.
    cg_iterations: int = 200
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
_NO_BLOCKS = "GMRES with the blocks of the flow did not converge, so the operator is factored."
_SMALL_COARSE = 200, 600  # a very stiff problem with so many states gets up to so many coarse ones

# What a run on the controls alone takes, as measured: vectors like the controls, without limits and
# with them; bytes for each step and at all; and multiples of the operator, for its assembly.
_VECTORS, _PER_STEP, _AT_ALL, _ASSEMBLY = (22, 190), 6000, 6e6, 8
_MOST_DIRECTIONS = 500
_WORTH_MEASURING = 1e9  # bytes


@dataclass(frozen=True)
class StepSizes:
    """Bytes on one rank, for so many `steps` of a scheme that looks `depth` steps back."""

    steps: int
    depth: int
    linear: bool  # a product with the Hessian needs no states
    limited: bool  # by bounds, constraints or sparsity
    state: float  # of one step
    controls: float  # of all steps
    data: float  # likewise
    operator: float  # of one step
    common: float  # the matrices and factors that there are in any case
    matrices: float  # those that one step shares with no other
    factor: float  # of one step, unless the steps share theirs

    @property
    def fixed(self) -> float:
        """What no choice changes."""
        vectors = _VECTORS[self.limited] * self.controls
        return _AT_ALL + _PER_STEP * self.steps + _ASSEMBLY * self.operator + self.common + vectors

    @property
    def snapshot(self) -> float:
        return self.depth * self.state * (2 - self.linear)

    @property
    def trajectories(self) -> float:
        """The states, their changes and the adjoints, as far as they are needed at once."""
        return self.steps * self.state * (3 - self.linear)

    @property
    def least(self) -> float:
        """With fewer snapshots, recomputing would grow faster than the logarithm of the steps."""
        return self.fixed + min(self.snapshot * (self.steps.bit_length() + 2), self.trajectories)


@dataclass(frozen=True)
class Storage:
    """What is kept of the time steps."""

    snapshots: int = 0  # of the states, or 0 to keep them all
    matrices: int = 0  # so many steps keep theirs
    factors: int = 0  # so many solve with their operator's own factor
    shared: bool = False  # no step has a matrix of its own


class Facts:
    """What the planner asks about a PDE at one point. Some answers take work, so they are lazy."""

    limited: bool  # by bounds, constraints or sparsity
    state_bounds = False
    own_metric = False
    in_time = False
    controls: int
    convex = False  # a linear PDE and a quadratic objective, without limits
    states: int
    dim: int

    @cached_property
    def matching_fits(self) -> bool:
        return False

    @cached_property
    def condensable(self) -> bool:
        """Whether the control's rows of the KKT system can be solved exactly."""
        return False

    @cached_property
    def definite(self) -> bool:
        """Whether the metric of the control is a lower bound on the reduced Hessian."""
        raise NotImplementedError

    @cached_property
    def suits_coarse_space(self) -> bool:
        return False

    @cached_property
    def coarse_space(self) -> Literal["", "lattice", "aggregates"]:
        """The basis that matches the problem's curvature, if one does and pays."""
        return ""

    @cached_property
    def time_modes(self) -> Literal["", "tracking", "final"]:
        """Whether smooth modes precondition it, and whether it has a final objective."""
        return ""

    @cached_property
    def scalar_controls(self) -> bool:
        return False

    @cached_property
    def acts_in_volume(self) -> bool:
        """Whether a control is a source in the cells of a scalar or an elliptic equation."""
        return False

    def kkt_is_sparse(self) -> bool:
        """Whether its blocks are at hand as sparse matrices, and MUMPS to factor them."""
        return False

    def response_entries(self) -> int:
        """That a rank has to keep of the responses to all controls."""
        raise NotImplementedError

    def multigrid_is_quick(self) -> bool:
        return False

    def state_solver(self, exact: bool) -> StateMethod:
        """For exact solves, or for those of a preconditioner."""
        raise NotImplementedError


class Planner:
    """Chooses the plans of one run. `random`: the PDE is a random one, at its mean inputs."""

    def __init__(self, options: Options, tuning: Tuning = TUNED, random: bool = False) -> None:
        self.options, self.tuning, self.random = options, tuning, random
        self._plan: SolverPlan | None = None
        self._failed: tuple[Part, ...] = ()
        self._for_steps: dict[str, Any] = {}
        self._few_solves = False  # GMRES hopes to need little more of A than V-cycles

    @property
    def plan(self) -> SolverPlan:
        """The latest one."""
        assert self._plan
        return self._plan

    @property
    def has_plan(self) -> bool:
        return self._plan is not None

    def require_reduced(self, feature: str, own_metric: bool) -> None:
        """Refuse the solvers that work on the whole KKT system."""
        options = self.options
        if own_metric or options.step_solver == "minres" or options.metric == "euclidean":
            raise InputError(
                f"{feature} the projected step solver. That does not go with a metric of your "
                "own, step_solver=minres or the paper's preset."
            )

    def works_on_controls(self, unknowns: int) -> bool:
        """For a problem with so many unknowns in all time steps, if it can do either."""
        least = self.tuning.controls_alone
        large = least is not None and (unknowns >= least or self.options.memory is not None)
        return self._automatic and large

    def refuse_many_steps(self, steps: int, controls: float, budget: float) -> None:
        """Early, where a budget is far off: the set-up alone takes long for very many steps."""
        if (least := _PER_STEP * steps + _VECTORS[False] * controls) > _WORTH_MEASURING:
            _require(budget, least, f"the controls and the records of {steps:,} steps alone")

    def for_steps(self, sizes: StepSizes, budget: float) -> Storage:
        """Past the budget, the factors go first, then the matrices, and then the states."""
        _require(budget, sizes.least, "the controls, the matrices of one step and a few states")
        steps, pair = sizes.steps, 2 * sizes.controls or 1.0  # a direction of CG, and its image
        used = sizes.fixed + sizes.data
        room = min(steps * sizes.state, (budget - sizes.least - sizes.data) / 4)
        kept = min(max(int(room / pair), 1), _MOST_DIRECTIONS)
        used += (kept - 1) * pair
        snapshots = 0
        if used + sizes.trajectories > budget:
            snapshots = max(int((budget - used) / sizes.snapshot) - 2, 1)
        used += sizes.snapshot * (snapshots + 2) if snapshots else sizes.trajectories

        def fitting(size: float, most: int) -> int:
            return min(int(max(budget - used, 0) / size), most) if size else steps

        matrices = fitting(sizes.matrices, steps)
        used += matrices * sizes.matrices
        factors = fitting(sizes.factor, matrices)
        large = sizes.factor > self.tuning.step_factor * sizes.state
        if thrifty := self.options.memory is None and large and factors > 0:
            factors = 0
        used += factors * sizes.factor
        words = [f"about {used / 1e6:,.0f} of {budget / 1e6:,.0f} MB, on the controls alone"]
        if factors < steps:
            words += [f"{steps - factors:,} steps iterate with a neighbour's factor"]
            words[-1] += " (with the option memory, they keep their own while it lasts)" * thrifty
        if matrices < steps:
            words += [f"{steps - matrices:,} steps assemble their matrices in each march"]
        if snapshots:
            words += [
                f"{snapshots:,} snapshots of the states cost {extra_marches(steps, snapshots):.1f} "
                "more marches for each one back, and the result's states are in a file"
            ]
        self._for_steps = {"memory": "; ".join(words), "kept_directions": kept}
        return Storage(snapshots, matrices, factors, shared=not sizes.matrices)

    def expect_few_solves(self) -> None:
        """Before the first plan: the problem is convex, and a coarse space is possible."""
        self._few_solves = self._automatic and self._allows("gmres")

    @property
    def _automatic(self) -> bool:
        return self.options.step_solver == "auto" and not self.random

    def _allows(self, part: Part) -> bool:
        return part not in self._failed + self.tuning.without

    def factors(self, size: int, dim: int, exact: bool) -> bool:
        """Whether to factor an elliptic operator, or else to use multigrid."""
        tuning, asked = self.tuning, self.options.linear_solver
        if asked != "auto":
            return asked == "factor"
        limits = tuning.factor_exact if exact else tuning.factor_rough
        limits = tuning.factor_convex if self._few_solves else limits
        return not self._allows("multigrid") or size <= limits.get(dim, math.inf)

    def splits(self, size: int, dim: int, in_time: bool) -> bool:
        """Whether a flow gets a block preconditioner, or else a factor."""
        if (asked := self.options.linear_solver) != "auto":
            return asked == "multigrid"
        limits = self.tuning.factor_flow_in_time if in_time else self.tuning.factor_flow
        return self._allows("blocks") and size > limits.get(dim, math.inf)

    def give_up_blocks(self) -> bool:
        """In the middle of a solve, for a factor. False if they were asked for."""
        if self.options.linear_solver != "auto":
            return False
        self._failed += ("blocks",)
        if plan := self._plan:
            reasons = *plan.reasons[:-1], _NO_BLOCKS
            self._plan = replace(plan, state_solver="factor", failed=self._failed, reasons=reasons)
        return True

    def coarse_size(self, states: int, dim: int, stiffness: float, limited: bool) -> int:
        """The unknowns of a coarse space, or 0 where it would not pay."""
        tuning = self.tuning
        if dim not in tuning.coarse_most or not stiffness > tuning.stiff:
            return 0
        least = tuning.coarse_least_free if dim == 2 and not limited else tuning.coarse_least
        size = min(tuning.coarse_most[dim], states // tuning.coarsening[dim]) * (states >= least)
        if limited and stiffness > tuning.very_stiff and states >= _SMALL_COARSE[0]:
            return max(size, min(states, _SMALL_COARSE[1]))
        return size

    def for_program(self) -> SolverPlan:
        """For a NonlinearProgram, and for any problem in the paper's metric."""
        if self.options.metric == "euclidean":
            plan = _plan("minres", "none", "The Euclidean metric of the paper was asked for.")
        elif self.options.step_solver == "minres":
            plan = _plan("minres", "scaling", "step_solver=minres was asked for.")
        else:
            why = "A factorization of the Jacobian projects onto its null space, at any rank."
            plan = _plan("projected_cg", "scaling", why)
        self._plan = plan
        return plan

    def for_pde(self, facts: Facts) -> SolverPlan:
        plan = self._full_space(facts) or self._reduced(facts)
        if facts.state_bounds:
            plan = self._under_state_bounds(plan, facts)
        elif plan.step_solver == "active_set" and plan.preconditioner == "control_metric":
            plan = self._with_kkt_factor(plan, facts)
        if not facts.own_metric:
            state_solver = facts.state_solver(exact=plan.preconditioner != "matching")
            reasons = *plan.reasons, self._why_state_solver(state_solver, facts)
            plan = replace(plan, state_solver=state_solver, reasons=reasons)
        most = self.tuning.gmres_iterations if plan.step_solver == "gmres" else 0
        self._plan = replace(plan, gmres_iterations=most, failed=self._failed, **self._for_steps)
        return self.plan

    def _full_space(self, facts: Facts) -> SolverPlan | None:
        asked, before = self.options.step_solver, self._plan
        was_reduced = before is not None and before.preconditioner not in ("own", "matching")
        if facts.limited or asked == "projected" or self.random or was_reduced:
            return None
        if facts.own_metric:
            return _plan("minres", "own", "The problem gives a metric of its own.")
        fits = self._allows("matching") and facts.matching_fits
        if not (fits or asked == "minres"):
            return None
        why = (
            "The control acts and the state is observed everywhere, so the work of matching "
            "depends on neither the mesh nor the regularization."
        )
        one_step = facts.states >= self.tuning.one_step
        # In 3D, GMRES would save less, and its vectors would limit the size of a mesh.
        gmres = facts.convex and self._automatic and facts.dim == 2 and one_step
        gmres = gmres and self._allows("gmres") and facts.condensable
        reasons = [why if fits else "step_solver=minres was asked for."]
        reasons += ["The problem is convex, and GMRES needs half the iterations of MINRES."] * gmres
        plan = _plan("gmres" if gmres else "minres", "matching", *reasons)
        return replace(plan, residual_bounds_error=fits, solve_to_final_tol=one_step)

    def _reduced(self, facts: Facts) -> SolverPlan:
        why = "Projected CG needs no more of the problem than an invertible state operator."
        if facts.limited:
            why = "Only a solver on the controls alone keeps bounds and constraints exactly."
        method: StepMethod = "active_set" if facts.limited else "projected_cg"
        plan = _plan(method, "control_metric", why)
        coarse = self._allows("coarse_space") and facts.suits_coarse_space
        self._few_solves &= coarse  # before the first solve, which builds the solver with A
        gmres, faithful = False, False
        if coarse and facts.coarse_space:
            why = "The tracking term outweighs the regularization on the smooth modes."
            plan = replace(plan, preconditioner="coarse_space", reasons=(*plan.reasons, why))
            faithful = facts.coarse_space == "lattice"
            gmres = faithful and facts.convex and facts.definite and not self.random
            gmres = gmres and self._allows("gmres") and facts.multigrid_is_quick()
        elif self._allows("time_modes") and facts.time_modes:
            why = "The steps share a few symmetric matrices, and diffusion damps the rough modes."
            plan = replace(plan, preconditioner="time_modes", reasons=(*plan.reasons, why))
            # A final objective sees rough modes too, and CG has to keep its directions for them.
            faithful = facts.time_modes == "tracking"
        if gmres:
            why = "The problem is convex, so GMRES can do with V-cycles where CG would need solves."
            plan = replace(plan, step_solver="gmres", reasons=(why, *plan.reasons[1:]))
        self._few_solves &= gmres
        return replace(
            plan,
            residual_bounds_error=facts.definite,
            # A second step on a convex problem would restart CG, which loses what it has learned.
            solve_to_final_tol=faithful or (facts.convex and facts.definite),
            inexact_solves=faithful and self._allows("inexact_solves"),
        )

    def _with_kkt_factor(self, plan: SolverPlan, facts: Facts) -> SolverPlan:
        """In reserve, until CG with the metric has proved too slow."""
        small = facts.states <= self.tuning.barrier_factor_most.get(facts.dim, facts.states)
        allowed = self._allows("kkt_factor") and self.options.linear_solver != "multigrid"
        if self.random or not (small and allowed and facts.kkt_is_sparse()):
            return plan
        if self._allows("control_metric"):
            return replace(plan, cg_iterations=self.tuning.cg_iterations)
        why = "CG with the metric was slow, as it is where the objective is nearly flat."
        return replace(plan, preconditioner="kkt_factor", reasons=(*plan.reasons, why))

    def _under_state_bounds(self, plan: SolverPlan, facts: Facts) -> SolverPlan:
        """`plan` is for the steps that touch none of them."""
        tuning, plan = self.tuning, replace(plan, solve_to_final_tol=True)
        # In time no factorization stands in where matching does not suit.
        few = facts.scalar_controls or (facts.in_time and not facts.acts_in_volume)
        few = few or (facts.in_time and "barrier_matching" in self._failed)
        dense = self._allows("dense_qp") and facts.controls <= tuning.dense_scalars
        dense = dense and facts.response_entries() <= tuning.dense_entries
        if dense and (few or facts.controls <= tuning.dense_fields):
            return _dense(plan, facts.controls)
        most = tuning.barrier_factor_most.get(facts.dim, facts.states)
        may_factor = not facts.in_time and facts.states <= most
        suits = facts.acts_in_volume and facts.states > tuning.barrier_factor
        factor = may_factor and not (suits and self._allows("barrier_matching"))
        why = "Interior points need about as many steps for bounds on the state on any mesh."
        return replace(
            plan,
            step_solver="interior_point",
            barrier_solver="factor" if factor else "matching",
            may_factor_barrier=(may_factor or dense) and not factor,
            reasons=(why, *plan.reasons[1:]),
        )

    def for_sample_bounds(self, controls: int, values: int) -> SolverPlan:
        """From the plan of a random PDE. A rank has so many `values` of all samples' states."""
        tuning = self.tuning
        if controls > tuning.dense_scalars or controls * values > tuning.dense_entries:
            raise InputError(
                "Bounds on the state of every sample need the response of each sample to each "
                f"control. That is for at most {tuning.dense_scalars:,} controls, and "
                f"{tuning.dense_entries:,} numbers on a rank, not for {controls:,} and "
                f"{controls * values:,}. Use a coarser control, fewer samples or more ranks."
            )
        self._plan = _dense(replace(self.plan, nominal_pde=False), controls)
        return self.plan

    def _why_state_solver(self, method: StateMethod, facts: Facts) -> str:
        if (asked := self.options.linear_solver) == ("multigrid" if method == "blocks" else method):
            return f"linear_solver={asked} was asked for."
        if "blocks" in self._failed:
            return _NO_BLOCKS
        size = f"{facts.states:,} unknowns in {facts.dim}D"
        if method != "factor":
            return f"At {size}, multigrid is quicker than a factorization."
        if "multigrid" in self._failed or not self.factors(facts.states, facts.dim, exact=True):
            return "Multigrid does not suit the state operator, so it is factored."
        return f"At {size}, a factorization is quicker than multigrid."

    def for_risk(self, convex: bool) -> SolverPlan:
        """From the plan of the mean objective. `convex`: the risk keeps a convex cost convex."""
        if not convex:
            self._plan = replace(self.plan, residual_bounds_error=False)
        return self.plan

    def for_samples(self, convex: bool, constrained: bool) -> SolverPlan:
        """From the plan of the PDE at its mean inputs. `constrained`: by limits on integrals."""
        plan = self.for_risk(convex)
        # CG inside CG is not linear, and the null space of the constraints needs that.
        nominal = not constrained and self._allows("nominal_pde")
        why = "The PDE is random, so each sample's state is eliminated."
        self._plan = replace(
            plan,
            nominal_pde=nominal,
            inexact_solves=False,
            solve_to_final_tol=False,
            reasons=(why, *plan.reasons),
        )
        return self.plan

    def fall_back(self) -> bool:
        """Leave the least sturdy part of the plan out of the next one. False if there is none."""
        if (plan := self._plan) is None:
            return False
        asked = self.options
        parts: dict[Part, bool] = {
            "gmres": plan.step_solver == "gmres",
            "barrier_matching": plan.may_factor_barrier,
            "inexact_solves": plan.inexact_solves,
            "matching": plan.preconditioner == "matching" and asked.step_solver == "auto",
            "coarse_space": plan.preconditioner == "coarse_space",
            "control_metric": bool(plan.cg_iterations),
            "kkt_factor": plan.preconditioner == "kkt_factor",
            "multigrid": plan.state_solver == "multigrid" and asked.linear_solver == "auto",
        }
        part = next((part for part, used in parts.items() if used and self._allows(part)), None)
        self._failed += (part,) if part else ()
        return part is not None


def _require(budget: float, least: float, what: str) -> None:
    if budget < least:
        raise InputError(
            f"A memory budget of {budget / 1e6:,.6g} MB on each rank is too small: {what} take "
            f"{math.ceil(least / 1e4) / 100:,} MB. Raise the option memory, or use more ranks."
        )


def _dense(plan: SolverPlan, controls: int) -> SolverPlan:
    why = f"The state has bounds, and the responses to {controls:,} controls can be kept."
    return replace(
        plan,
        step_solver="dense_qp",
        preconditioner="none",
        barrier_solver="none",
        may_factor_barrier=False,
        inexact_solves=False,
        reasons=(why,),
    )


def _plan(method: StepMethod, preconditioner: Preconditioner, *reasons: str) -> SolverPlan:
    return SolverPlan(step_solver=method, preconditioner=preconditioner, reasons=reasons)
