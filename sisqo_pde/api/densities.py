"""What a problem with a Density needs of its model and its run."""

import numpy as np

from sisqo_pde.driver.densities.sharpening import Sharpening
from sisqo_pde.errors import InputError
from sisqo_pde.models.interface import RunModel
from sisqo_pde.models.time.on_controls import SweptModel
from sisqo_pde.options import Options
from sisqo_pde.plan.choice import takes_mirror_descent
from sisqo_pde.process.groups import Team
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.uncertainty.model import RandomModel

_ITERATIONS = 1000  # a stress limit or a mechanism takes some hundreds


def own_defaults(problem: object) -> dict[str, object]:
    """The options whose default is another for this problem."""
    return {"max_iterations": _ITERATIONS} if _has_density(problem) else {}


def _has_density(problem: object) -> bool:
    return isinstance(problem, ControlProblem) and bool(problem.densities)


def descends(problem: object, options: Options) -> bool:
    """Whether mirror descent solves it."""
    return takes_mirror_descent(options, _has_density(problem))


def add_sharpening(model: RunModel, problem: ControlProblem, team: Team) -> None:
    forgetters = [model.forget] if isinstance(model, SweptModel) else []
    if isinstance(model, RandomModel):
        settings = model.setting, model.nominal.inner.setting  # they have the shared operator
        forgetters = [model.objective.passes.forget, *(s.kept.clear for s in settings)]

    def forget() -> None:
        for action in forgetters:
            action()

    if constants := [density.sharpness for density in problem.projected_densities]:
        model.relaxations = [*model.relaxations, Sharpening(constants, team, forget)]


def require_box(model: RunModel, options: Options) -> None:
    """Refuse what mirror descent cannot do. Collective."""
    controls = model.controls
    assert controls.bounds
    if controls.state:
        cause = "keeps no bounds on the state. Limit a p-norm of the state with a Constraint"
    elif model.comm.allreduce(not np.isfinite(controls.bounds).all()):
        cause = "needs a lower and an upper bound on every other control. Give both"
    elif controls.sparsity is not None:
        cause = "takes no sparsity. Write a smooth cost into the objective"
    elif options.stopping == "objective":
        cause = "stops on a test of its own. Leave out stopping=objective"
    else:
        return
    raise InputError(
        f"Mirror descent, the method for a Density, {cause}, or ask for Newton's method with "
        "step_solver=projected, which is far slower."
    )
