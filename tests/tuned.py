"""Solves with other thresholds, so that a small mesh gets the solvers of a large one."""

import sisqo_pde as sp
from sisqo_pde.api import session
from sisqo_pde.driver.ending import finish
from sisqo_pde.plan import Tuning


def solve_tuned(problem, thresholds, **options):
    with session.start(problem, sp.Options(**options), tuning=Tuning(**thresholds)) as run:
        return finish(run, None)
