"""All that mirror descent knows between two iterations, and its form for storage."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from sisqo_pde.driver.densities.batches import Batches, Carried
from sisqo_pde.driver.progress import Snapshot
from sisqo_pde.driver.result import Iteration
from sisqo_pde.models.interface import PdeModel
from sisqo_pde.steps.mirror.pace import Pace
from sisqo_pde.uncertainty.model import RandomModel


@dataclass(frozen=True)
class Descent:
    x: PETSc.Vec  # the model's variables
    pace: Pace  # of the size 0 before the first gradient
    carried: Carried
    iteration: int = 0
    on_the_mean: bool = False  # it stands in for CVaR
    stage_began: int = 0  # the first iteration under this risk and at this sharpness
    taken: float = 0.0  # the size of the last step, relative to the objective's
    scale: float = 0.0  # of the objective
    grey_scale: float = 0.0  # the same for a design halfway between the bounds
    penalty: float = 10.0  # by which a constraint may outweigh the objective
    term_gradients: int = 0
    seconds: float = 0.0
    history: list[Iteration] = field(default_factory=list)


def capture(model: PdeModel | RandomModel, descent: Descent, batches: Batches) -> Snapshot:
    variables = {"x": descent.x}

    def numbers_of(part: Descent | Pace | Carried) -> dict[str, object]:
        for name, value in vars(part).items():
            if isinstance(value, np.ndarray):
                variables[name] = model.halves.join(None, value)
        return {name: v for name, v in vars(part).items() if isinstance(v, int | float)}

    scalars = {
        "descent": numbers_of(descent),
        "pace": numbers_of(descent.pace),
        "carried": numbers_of(descent.carried),
        "history": [vars(row) for row in descent.history],
        "drawn": batches.memory.drawn,
        "relaxations": [relaxation.save()[0] for relaxation in model.relaxations],
    }
    return Snapshot(scalars, variables, {})


def recall(model: PdeModel | RandomModel, snapshot: Snapshot, batches: Batches) -> Descent:
    scalars, variables, _ = snapshot
    own = {name: v.array_r[model.controls.entries].copy() for name, v in variables.items()}
    batches.memory.drawn = scalars["drawn"]
    for relaxation, numbers in zip(model.relaxations, scalars["relaxations"], strict=True):
        relaxation.restore(numbers, {})
    return Descent(
        model.controls.clip(variables["x"]),
        Pace(factors=own["factors"], momentum=own["momentum"], **scalars["pace"]),
        Carried(own["gradient"], **scalars["carried"]),
        history=[Iteration(**row) for row in scalars["history"]],
        **scalars["descent"],
    )
