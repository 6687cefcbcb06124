"""Track the targets of the built-in `distributed`, but keep the state below a ceiling."""

from dataclasses import replace

import sisqo_pde as sp


def problem(cells: int = 48, ceiling: float = 0.8) -> sp.ControlProblem:
    return replace(sp.load_problem("distributed", cells=cells), state_upper=ceiling)
