"""The model of one PDE, which others may wrap."""

from sisqo_pde.models.interface import PdeModel
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.models.time.model import TransientModel
from sisqo_pde.plan import Planner
from sisqo_pde.statement.problem import ControlProblem


def pde_model(problem: ControlProblem, planner: Planner) -> PdeModel:
    return (TransientModel if problem.time else StationaryModel)(problem, planner)
