"""The built-in problems at sizes that solve in a moment."""

from typing import Any

import sisqo_pde as sp
from sisqo_pde.io.problem_files import built_in_problems, complete_parameters, load_module

FILES = built_in_problems()
SMALL = {"cells": 4, "steps": 4, "terms": 3}
LARGER: dict[str, dict[str, Any]] = {
    "chance": {"terms": 12},
    "drag": {"cells": 5},
    "inverter": {"cells": 8},
    "kinetics": {"cells": 30, "steps": 6},
    "obstacle": {"cells": 12},
    "pumps": {"laplace": True},  # its chains take a minute
    "wave": {"cells": 30, "steps": 60},
    "wells": {"cells": 6},  # 4 cannot fit the readings, and have two local minima
}


def small(name: str) -> dict[str, Any]:
    declared = complete_parameters(load_module(FILES[name]), {})
    return {key: value for key, value in SMALL.items() if key in declared} | LARGER.get(name, {})


def small_problem(name: str) -> sp.ControlProblem | sp.NonlinearProgram:
    return sp.load_problem(name, **small(name))
