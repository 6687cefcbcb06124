"""Limit the probability that the mean state of the built-in `uncertain` exceeds a level.

A constraint on a random state holds in the mean over the samples, and the mean of an indicator is
a probability. The indicator is rounded off over `width`, to have derivatives.
"""

from dataclasses import replace

from ufl import dx, tanh

import sisqo_pde as sp


def problem(
    cells: int = 24, terms: int = 100, level: float = 0.4, chance: float = 0.1, width: float = 0.03
) -> sp.ControlProblem:
    free = sp.load_problem("uncertain", cells=cells, terms=terms)
    exceeds = sp.of_integrals(lambda mean: (1 + tanh((mean - level) / width)) / 2, free.state * dx)
    return replace(free, constraints=[sp.Constraint(exceeds, upper=chance, name="chance")])
