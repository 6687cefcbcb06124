"""From a statement to its model."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple

from sisqo_pde.api.densities import add_sharpening, descends
from sisqo_pde.api.shapes import add_shape_guard
from sisqo_pde.errors import InputError
from sisqo_pde.models.arrays import ArrayModel
from sisqo_pde.models.interface import PdeFields, RunModel
from sisqo_pde.models.nodal import NodalModel
from sisqo_pde.models.pde import pde_model
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.options import Options
from sisqo_pde.plan import TUNED, Planner, Tuning
from sisqo_pde.process.groups import Team
from sisqo_pde.reduced.model import ReducedModel
from sisqo_pde.sampling.batches import whole_sum
from sisqo_pde.sampling.estimators import resolved
from sisqo_pde.sampling.sources import FiniteSum, Source
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.program import NonlinearProgram
from sisqo_pde.statement.risk import CVaR, UnsmoothedCVaR, checked_risk
from sisqo_pde.statement.terminals import label
from sisqo_pde.uncertainty.coarsening import can_be_coarsened
from sisqo_pde.uncertainty.levels import MultilevelModel
from sisqo_pde.uncertainty.model import RandomModel
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.shared_state import RiskModel

Problem = ControlProblem | NonlinearProgram


def build_model(
    problem: Problem, options: Options, team: Team | None = None, tuning: Tuning = TUNED
) -> RunModel:
    """`team` shares out the samples of a random PDE."""
    model = _unguarded_model(problem, options, team, tuning)
    if isinstance(problem, ControlProblem) and problem.shape is not None:
        with ExitStack() as stack:
            stack.enter_context(closing(model))
            add_shape_guard(model, team or Team(problem.comm), options.seed)
            stack.pop_all()
    if isinstance(problem, ControlProblem) and descends(problem, options):
        add_sharpening(model, problem, team or Team(problem.comm))
    return model


def _unguarded_model(
    problem: Problem, options: Options, team: Team | None = None, tuning: Tuning = TUNED
) -> RunModel:
    if options.stopping == "objective" and problem.samples is not None:
        _require_exact_objective(problem.samples, options)
    inputs, random = [], []
    if isinstance(problem, ControlProblem):
        inputs = problem.random_inputs(options.seed)
        # Mirror descent solves each sample by itself, wherever its inputs appear.
        each = descends(problem, options)
        random = [slot for slot in inputs if each or problem.constrains(slot)]
    if team and team.size > 1 and not random:
        raise InputError("Groups of ranks over samples need a random PDE, and this is none.")
    if isinstance(problem, NonlinearProgram):
        return ArrayModel(problem, Planner(options, tuning))
    bounded = not (problem.state_lower is None and problem.state_upper is None)
    if random and bounded and not isinstance(problem.samples, FiniteSum):
        raise InputError(
            f"The {label(random[0])} is random, so each sample has a state and constraints of its "
            "own, and no control need keep endless ones within state_lower and state_upper. Draw "
            "a FiniteSum, limit an integral with a Constraint, or add a penalty to the objective."
        )
    if random:
        return random_model(problem, options, team or Team(problem.comm), tuning)
    model: Any
    if checked_risk(problem.risk) and inputs:
        model = RiskModel(Nominal(problem, Planner(options, tuning, random=True)))
    else:
        model = pde_model(problem, Planner(options, tuning))
    if isinstance(model, StationaryModel) and options.metric == "euclidean":
        return NodalModel(model)
    return model


def _require_exact_objective(samples: Source, options: Options) -> None:
    if not isinstance(samples, FiniteSum):
        raise InputError("stopping=objective needs exact objectives, not endless samples.")
    if options.gradient_estimator != "full":
        raise InputError(
            f"stopping=objective needs exact objectives, not the estimator {options.estimator}."
        )


def build_level(
    problem: Problem,
    coarse: Sequence[ControlProblem],
    team: Team,
    tuning: Tuning,
    options: Options,
    level: int | None,
) -> RunModel:
    """The model of `coarse[level]`. Or that of the problem, which may sample on all of those."""
    if level is not None:
        return build_model(coarse[level], options, team, tuning)
    if not (coarse and isinstance(problem, ControlProblem) and _has_levels(problem, options)):
        return build_model(problem, options, team, tuning)
    controls = [c for p in (*coarse, problem) for c in p.per_control("control")]
    if problem.mapped_fields or not all(map(can_be_coarsened, controls)):
        doubt(
            "Multilevel sampling needs controls in Lagrange elements, and no Shape or Density. The "
            "coarse problems only give a start, and all samples are solved on the finest mesh."
        )
        return build_model(problem, options, team, tuning)
    with ExitStack() as stack:
        below = [
            stack.enter_context(closing(random_model(p, options, team, tuning))) for p in coarse
        ]
        nominal = Nominal(problem, Planner(options, tuning, random=True))
        model = MultilevelModel(stack.enter_context(closing(nominal)), team, below)
        stack.pop_all()
    return model


def _has_levels(problem: ControlProblem, options: Options) -> bool:
    """Whether the PDE is random, and its samples are drawn in batches that grow."""
    if options.stopping == "objective":
        return False
    if resolved(options.estimator, problem.samples, termwise=True) != "adaptive":
        return False
    bounded = not (problem.state_lower is None and problem.state_upper is None)
    return not bounded and any(map(problem.constrains, problem.random_inputs(options.seed)))


def random_model(
    problem: ControlProblem,
    options: Options,
    team: Team,
    tuning: Tuning = TUNED,
    solved: bool = True,
) -> RandomModel:
    nominal = Nominal(problem, Planner(options, tuning, random=True))
    try:
        return RandomModel(nominal, team, solved)
    except BaseException:
        nominal.close()
        raise


class Eliminated(NamedTuple):
    reduced: ReducedModel
    fields: PdeFields  # those of one PDE


def eliminated(problem: ControlProblem, constrained: bool = False) -> Eliminated:
    """The objective as a function of the control. The problem has a FiniteSum or no samples.

    If `constrained`, its points have the values and the gradients of the constraints.
    """
    risk = checked_risk(problem.risk)
    risk = UnsmoothedCVaR(risk.level) if isinstance(risk, CVaR) else risk
    plain = replace(problem, risk=risk) if risk is not problem.risk and risk else problem
    plain = plain.without(
        "metric", "state_lower", "state_upper", *["constraints"] * (not constrained)
    )
    model: Any = _unguarded_model(plain, Options(step_solver="projected"))
    pde: Any = model.nominal.inner if isinstance(model, RandomModel | RiskModel) else model
    if len(added := pde.forms.constraints) > len(plain.constraints):
        model.close()
        raise InputError(
            "The PDE has no solution for most controls, so the state cannot be eliminated: they "
            f"must keep the {added[-1].name}. Give it a Dirichlet condition at one node."
        )
    samples = problem.samples
    batch = whole_sum(problem.comm, samples if isinstance(samples, FiniteSum) else None)
    return Eliminated(ReducedModel(model, model.setting, batch), pde.fields)
