"""From a statement to its model."""

from typing import Any

from sisqo_pde.errors import InputError
from sisqo_pde.models.arrays import ArrayModel
from sisqo_pde.models.interface import RunModel
from sisqo_pde.models.nodal import NodalModel
from sisqo_pde.models.pde import pde_model
from sisqo_pde.models.state_bounds import BoundedStateModel
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.options import Options
from sisqo_pde.plan import TUNED, Planner, Tuning
from sisqo_pde.process.groups import Team
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.program import NonlinearProgram
from sisqo_pde.statement.risk import checked_risk
from sisqo_pde.statement.terminals import label
from sisqo_pde.uncertainty.model import RandomModel
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.shared_state import RiskModel

Problem = ControlProblem | NonlinearProgram


def build_model(
    problem: Problem, options: Options, team: Team | None = None, tuning: Tuning = TUNED
) -> RunModel:
    """`team` shares out the samples of a random PDE."""
    inputs, random = [], []
    if isinstance(problem, ControlProblem):
        inputs = problem._random_inputs(options.seed)
        random = [slot for slot in inputs if problem._constrains(slot)]
    if team and team.size > 1 and not random:
        raise InputError("Groups of ranks over samples need a random PDE, and this is none.")
    if isinstance(problem, NonlinearProgram):
        return ArrayModel(problem, Planner(options, tuning))
    if random and not (problem.state_lower is None and problem.state_upper is None):
        raise InputError(
            f"The {label(random[0])} is random, so each sample has a state and constraints of its "
            "own, and no control need keep them all within state_lower and state_upper. Limit an "
            "integral in the mean with a Constraint, or add a penalty to the objective."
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
    return BoundedStateModel(model, *model.state_limits) if model.state_limits else model


def random_model(
    problem: ControlProblem, options: Options, team: Team, tuning: Tuning = TUNED
) -> RandomModel:
    nominal = Nominal(problem, Planner(options, tuning, random=True))
    try:
        return RandomModel(nominal, team)
    except BaseException:
        nominal.close()
        raise
