"""Which solvers a problem gets, and why."""

from sisqo_pde.plan.facts import Facts
from sisqo_pde.plan.planner import Planner
from sisqo_pde.plan.solver_plan import Part, SolverPlan, StateMethod
from sisqo_pde.plan.storage import StepSizes, Storage
from sisqo_pde.plan.tuning import TUNED, Tuning

__all__ = [
    "TUNED",
    "Facts",
    "Part",
    "Planner",
    "SolverPlan",
    "StateMethod",
    "StepSizes",
    "Storage",
    "Tuning",
]
