"""Tables 1 and 2: the two control problems."""

from itertools import product
from pathlib import Path
from statistics import fmean

from .formats import Table, endings
from .records import Row, Task
from .runs import DEFAULT, EXACT, INEXACT, control_default, control_pair
from .schedule import ERROR

NOISES = (1e-4, 1e-2, 1e-1)
PROBLEMS = ("distributed", "boundary")
FULL, QUICK = {"cells": 64, "seeds": 10}, {"cells": 12, "seeds": 2}

_MEASURES = ("feasibility", "stationarity", "minres_iterations", "iterations")
# Curtis, Robinson and Zhou, Tables 1 and 2, in the order of _MEASURES.
_PUBLISHED = {
    ("distributed", 1e-4, INEXACT): (2.41e-7, 1.76e-5, 55117, 8.9),
    ("distributed", 1e-4, EXACT): (3.86e-5, 4.05e-5, 55117, 6.9),
    ("distributed", 1e-2, INEXACT): (4.14e-7, 2.09e-3, 60894, 8.8),
    ("distributed", 1e-2, EXACT): (3.46e-5, 1.95e-3, 60894, 6.8),
    ("distributed", 1e-1, INEXACT): (3.43e-7, 5.15e-3, 93634, 12.3),
    ("distributed", 1e-1, EXACT): (2.36e-6, 1.68e-2, 93634, 10.0),
    ("boundary", 1e-4, INEXACT): (3.29e-7, 2.35e-5, 91478, 9.9),
    ("boundary", 1e-4, EXACT): (5.44e-4, 5.46e-4, 91478, 7.1),
    ("boundary", 1e-2, INEXACT): (2.90e-7, 2.07e-3, 99921, 10.0),
    ("boundary", 1e-2, EXACT): (5.71e-5, 2.37e-3, 99921, 7.6),
    ("boundary", 1e-1, INEXACT): (1.68e-7, 3.88e-4, 158825, 14.5),
    ("boundary", 1e-1, EXACT): (1.31e-5, 2.58e-2, 158825, 11.1),
}
_COLUMNS = {
    "strategy": ("strategy", ""),
    "noise": ("noise", "g"),
    "feasibility": ("feasibility", ".2e"),
    "stationarity": ("stationarity", ".2e"),
    "minres_iterations": ("MINRES iterations", ",.0f"),
    "iterations": ("iterations", ".1f"),
    "ended": ("how the runs ended", ""),
}
_NOTE = (
    "The default solver's measures are relative residuals in its own metric, not max norms, "
    "and its count is of preconditioned tangential iterations."
)


def tasks(cells: int, seeds: int) -> list[Task]:
    found = []
    for seed, problem, noise in product(range(seeds), PROBLEMS, NOISES):
        settings = {"problem": problem, "cells": cells, "noise": noise, "seed": seed}
        label = f"{problem}, noise {noise:g}, seed {seed}"
        found.append(Task(label, control_pair, settings | {"options": {"preset": "paper"}}))
        found.append(Task(f"{label}, default solver", control_default, settings))
    return found


def report(rows: list[Row], folder: Path, cells: int, seeds: int) -> list[Table]:
    tables = []
    for number, problem in enumerate(PROBLEMS, 1):
        caption = (
            f"Table {number}: {problem} control on {cells} x {cells} cells, means of {seeds} "
            f"seeds. The paper's figures are in brackets. {_NOTE}"
        )
        settings = product(NOISES, (INEXACT, EXACT, DEFAULT))
        means = [_means(rows, problem, noise, strategy) for noise, strategy in settings]
        tables.append(Table(f"table{number}", caption, _COLUMNS, means))
    return tables


def _means(rows: list[Row], problem: str, noise: float, strategy: str) -> Row:
    """Over all runs that gave figures, converged or not."""
    setting = [row for row in rows if (row["problem"], row["noise"]) == (problem, noise)]
    runs = [row for row in setting if row.get("strategy") == strategy]
    task = (control_default if strategy == DEFAULT else control_pair).__name__
    raised = [row for row in setting if row["status"] == ERROR and row["task"] == task]
    means: Row = {"strategy": strategy, "noise": noise}
    means |= {key: fmean(row[key] for row in runs) if runs else None for key in _MEASURES}
    published = _PUBLISHED.get((problem, noise, strategy), ())
    means |= {f"paper_{key}": value for key, value in zip(_MEASURES, published, strict=False)}
    return means | {"ended": endings(runs + raised)}
