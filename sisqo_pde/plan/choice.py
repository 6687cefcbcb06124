"""Which solvers a problem gets, and why. Every function here depends on its arguments alone."""

import math
from dataclasses import replace

from sisqo_pde.errors import InputError
from sisqo_pde.options import Options
from sisqo_pde.plan.facts import Coarsening, Facts, OperatorFacts, Samples
from sisqo_pde.plan.rules import Rules, state_method
from sisqo_pde.plan.solver_plan import Part, Preconditioner, SolverPlan, StepMethod
from sisqo_pde.plan.storage import StepSizes, Storage, fit_steps


def choose(facts: Facts, rules: Rules, earlier: SolverPlan | None = None) -> SolverPlan:
    """A run that has turned to the solvers on the controls in its `earlier` plan stays there."""
    was_reduced = earlier is not None and earlier.preconditioner not in ("own", "matching")
    plan = (None if was_reduced else _full_space(rules, facts)) or _reduced(rules, facts)
    if facts.state_bounds:
        plan = _under_state_bounds(rules, plan, facts)
    if not facts.own_metric:
        plan = _with_state_solver(following(rules, plan), plan, facts)
    if facts.samples:
        plan = _with_samples(rules, plan, facts.samples, facts.controls)
    if storage := facts.storage:
        plan = replace(plan, memory=storage.words, kept_directions=storage.directions)
    tuning, matched = rules.tuning, plan.preconditioner == "matching"
    most = tuning.matched_gmres_iterations if matched else tuning.gmres_iterations
    return replace(plan, gmres_iterations=most * (plan.step_solver == "gmres"), failed=rules.failed)


def following(rules: Rules, plan: SolverPlan) -> Rules:
    """The rules once this plan is made. CG needs many exact solves, so a factor pays for longer."""
    few = plan.preconditioner == "matching" or plan.step_solver == "gmres"
    return replace(rules, few_solves=rules.few_solves and few)


def choose_storage(sizes: StepSizes, budget: float, rules: Rules) -> Storage:
    thrifty = rules.options.memory is None
    return fit_steps(sizes, budget, rules.tuning.step_factor * sizes.state if thrifty else math.inf)


def choose_for_program(rules: Rules) -> SolverPlan:
    """For a NonlinearProgram, and for any problem in the paper's metric."""
    if rules.options.metric == "euclidean":
        return _plan("minres", "none", "The Euclidean metric of the paper was asked for.")
    if rules.options.step_solver == "minres":
        return _plan("minres", "scaling", "step_solver=minres was asked for.")
    why = "A factorization of the Jacobian projects onto its null space, at any rank."
    return _plan("projected_cg", "scaling", why)


def takes_mirror_descent(options: Options, densities: bool) -> bool:
    """It is known before a model is built, since it decides which one."""
    derived = options.metric == "derived" and options.stopping != "paper"
    return densities and derived and options.step_solver == "auto"


def choose_for_density(rules: Rules, operator: OperatorFacts, sampled: bool) -> SolverPlan:
    why = "A Density leaves the Hessian nearly singular, so steps along gradients are cheaper."
    reasons = [why, *["Each step draws a small batch, and remembers earlier ones."] * sampled]
    method = state_method(operator, rules)
    reasons.append(_why_state_solver(rules, method, operator.size, operator.dim))
    plan = _plan("mirror_descent", "none", *reasons)
    return replace(plan, state_solver=method, failed=rules.failed)


def _full_space(rules: Rules, facts: Facts) -> SolverPlan | None:
    asked = rules.options.step_solver
    if facts.limited or asked == "projected" or rules.random:
        return None
    if facts.own_metric:
        return _plan("minres", "own", "The problem gives a metric of its own.")
    fits = rules.allows("matching") and facts.matching_fits
    if not (fits or asked == "minres"):
        return None
    why = (
        "The control acts and the state is observed everywhere, so the work of matching "
        "depends on neither the mesh nor the regularization."
    )
    one_step = facts.states >= rules.tuning.one_step
    gmres = facts.convex and rules.automatic and one_step
    gmres = gmres and rules.allows("gmres") and facts.condensable
    reasons = [why if fits else "step_solver=minres was asked for."]
    reasons += ["The problem is convex, and GMRES can take V-cycles on the whole system."] * gmres
    plan = _plan("gmres" if gmres else "minres", "matching", *reasons)
    return replace(plan, residual_bounds_error=fits, solve_to_final_tol=one_step)


def _reduced(rules: Rules, facts: Facts) -> SolverPlan:
    why = "Projected CG needs no more of the problem than an invertible state operator."
    if facts.limited:
        why = "Only a solver on the controls alone keeps bounds and constraints exactly."
    method: StepMethod = "active_set" if facts.limited else "projected_cg"
    plan = _plan(method, "control_metric", why)
    coarse = rules.allows("coarse_space") and facts.suits_coarse_space
    gmres, faithful = False, False
    if coarse and facts.coarse_space:
        why = "The tracking term outweighs the regularization on the smooth modes."
        plan = replace(plan, preconditioner="coarse_space", reasons=(*plan.reasons, why))
        faithful = facts.coarse_space == "lattice"
        gmres = faithful and facts.convex and facts.definite and not rules.random
        gmres = gmres and rules.allows("gmres") and facts.multigrid_is_quick()
    elif rules.allows("time_modes") and _modes_pay(rules, facts) and facts.time_modes:
        why = "The steps share a few symmetric matrices, and diffusion damps the rough modes."
        plan = replace(plan, preconditioner="time_modes", reasons=(*plan.reasons, why))
        # A final objective sees rough modes too, and CG has to keep its directions for them.
        faithful = facts.time_modes == "tracking"
    if gmres:
        why = "The problem is convex, so GMRES can do with V-cycles where CG would need solves."
        plan = replace(plan, step_solver="gmres", reasons=(why, *plan.reasons[1:]))
    return replace(
        plan,
        residual_bounds_error=facts.definite,
        cost_hessian=facts.cost_hessian,
        # A second step on a convex problem would restart CG, which loses what it has learned.
        solve_to_final_tol=faithful or (facts.convex and facts.definite),
        inexact_solves=faithful and rules.allows("inexact_solves"),
    )


def _modes_pay(rules: Rules, facts: Facts) -> bool:
    tuning = rules.tuning
    return facts.states >= tuning.modes_least and facts.steps >= tuning.modes_least_steps


def _under_state_bounds(rules: Rules, plan: SolverPlan, facts: Facts) -> SolverPlan:
    """`plan` is for the steps that touch none of them."""
    tuning, plan = rules.tuning, replace(plan, solve_to_final_tol=True)
    # In time no factorization stands in where matching does not suit.
    few = facts.scalar_controls or (facts.in_time and not facts.acts_in_volume)
    few = few or (facts.in_time and "barrier_matching" in rules.failed)
    dense = rules.allows("dense_qp") and facts.controls <= tuning.dense_scalars
    dense = dense and facts.response_entries() <= tuning.dense_entries
    if dense and (few or facts.controls <= tuning.dense_fields):
        steady = not (facts.in_time or rules.random)
        return replace(_dense(plan, facts.controls), may_leave_dense_qp=steady)
    most = tuning.barrier_factor_most.get(facts.dim, facts.states)
    may_factor = not facts.in_time and facts.assembled and facts.states <= most
    suits = facts.acts_in_volume and facts.states > tuning.barrier_factor
    factor = may_factor and not (suits and rules.allows("barrier_matching"))
    why = "Interior points need about as many steps for bounds on the state on any mesh."
    return replace(
        plan,
        step_solver="interior_point",
        barrier_solver="factor" if factor else "matching",
        may_factor_barrier=(may_factor or dense) and not factor,
        reasons=(why, *plan.reasons[1:]),
    )


def _with_state_solver(rules: Rules, plan: SolverPlan, facts: Facts) -> SolverPlan:
    method, matching = state_method(facts.operator, rules), plan.preconditioner == "matching"
    if matching and method != "blocks":  # it needs no exact solves
        factored = rules.factors(facts.states, facts.dim, exact=False, few=True)
        method = "factor" if factored else "multigrid"
    reasons = *plan.reasons, _why_state_solver(rules, method, facts.states, facts.dim)
    plan = replace(plan, state_solver=method, reasons=reasons)
    return plan if method == "factor" else with_hierarchies(plan, *facts.state_solvers(matching))


def with_hierarchies(
    plan: SolverPlan, parts: tuple[str, ...], coarsenings: set[Coarsening]
) -> SolverPlan:
    """With what the state solver has turned out to be made of."""
    why = (
        "Multigrid on box lattices converged slowly, as it does on graded meshes, slits, thin "
        "walls and jumps in a coefficient. Algebraic multigrid takes its place."
    )
    return replace(
        plan,
        state_parts=parts,
        lattices=coarsenings == {"lattices"},
        reasons=plan.reasons + (why,) * ("slow" in coarsenings),
    )


def _why_state_solver(rules: Rules, method: str, states: int, dim: int) -> str:
    if method == "sequence":
        return "The parts of the state depend on each other one way only."
    if (asked := rules.options.linear_solver) == ("multigrid" if method == "blocks" else method):
        return f"linear_solver={asked} was asked for."
    if "blocks" in rules.failed:
        return "GMRES with the blocks of the flow did not converge, so the operator is factored."
    size = f"{states:,} unknowns in {dim}D"
    if method != "factor":
        return f"At {size}, multigrid is quicker than a factorization."
    if "multigrid" in rules.failed or not rules.factors(states, dim, exact=True):
        return "Multigrid does not suit the state operator, so it is factored."
    return f"At {size}, a factorization is quicker than multigrid."


def _with_samples(rules: Rules, plan: SolverPlan, samples: Samples, controls: int) -> SolverPlan:
    """`plan` is that of the problem at its mean inputs."""
    plan = replace(plan, residual_bounds_error=plan.residual_bounds_error and samples.convex)
    if not samples.own_states:
        return plan
    why = "The PDE is random, so each sample's state is eliminated."
    plan = replace(
        plan, inexact_solves=False, solve_to_final_tol=False, reasons=(why, *plan.reasons)
    )
    if (values := samples.bounded_values) is None:
        # CG inside CG is not linear, and the null space of the constraints needs that.
        return replace(plan, nominal_pde=not samples.constrained and rules.allows("nominal_pde"))
    tuning = rules.tuning
    if controls > tuning.dense_scalars or controls * values > tuning.dense_entries:
        raise InputError(
            "Bounds on the state of every sample need the response of each sample to each "
            f"control. That is for at most {tuning.dense_scalars:,} controls, and "
            f"{tuning.dense_entries:,} numbers on a rank, not for {controls:,} and "
            f"{controls * values:,}. Use a coarser control, fewer samples or more ranks."
        )
    return _dense(plan, controls)


def weakest_part(rules: Rules, plan: SolverPlan, indefinite: bool) -> Part | None:
    """The one to do without after a failure. `indefinite`: the preconditioner has proved so."""
    asked, methods = rules.options, (plan.state_solver, *plan.state_parts)
    parts: dict[Part, bool] = {
        "gmres": plan.step_solver == "gmres",
        "dense_qp": plan.step_solver == "dense_qp" and plan.may_leave_dense_qp,
        "barrier_matching": plan.may_factor_barrier,
        "inexact_solves": plan.inexact_solves,
        "matching": plan.preconditioner == "matching" and asked.step_solver == "auto",
        "coarse_space": plan.preconditioner == "coarse_space",
        "cost_hessian": plan.cost_hessian and indefinite,
        "multigrid": "multigrid" in methods and asked.linear_solver == "auto",
    }
    return next((part for part, used in parts.items() if used and rules.allows(part)), None)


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
