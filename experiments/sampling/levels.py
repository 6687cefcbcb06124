"""What coarse meshes gain: multilevel sampling on `uncertain`, its error bound, and nested starts.

Times are CPU seconds, without building the problems and without the pass for the objective.
"""

import time
from typing import Any
from unittest.mock import patch

import numpy as np

import sisqo_pde as sp
from experiments.sampling.work import relative_error
from problems import uncertain
from sisqo_pde.sampling import multilevel

PARTS = "levels", "levels-honesty", "nested"
TOL = 0.03
_FIRST_SAMPLES = 60  # of a run whose time is estimated
_HONESTY = {"sigma": 0.3, "regularization": 1e-3}


def _halved(cells: int, least: int) -> list[int]:
    return [cells >> k for k in reversed(range(1, cells.bit_length())) if cells >> k >= least]


def _timed(problem: Any, **settings: Any) -> tuple[sp.Result, float]:
    began = time.process_time()
    result = sp.solve(problem, exact_objective=False, **settings)
    return result, time.process_time() - began


def speed(sizes: list[int], tol: float, most_whole: int) -> str:
    """One level on more than `most_whole` cells is estimated: the time of a sample in its first
    iterations, times the samples of the last whole run."""
    lines = ["| cells | levels | seconds | samples by level | bound |", "|---" * 5 + "|"]
    samples = 0
    for cells in sizes:
        coarse = [uncertain.problem(n, 0) for n in _halved(cells, min(16, cells // 2))]
        result, seconds = _timed(uncertain.problem(cells, 0), coarse=coarse, tol=tol)
        assert result.converged, result.message
        counts = ", ".join(f"{a['samples']}{' (dropped)' * a['dropped']}" for a in result.levels)
        row = f"{seconds:.0f} | {counts} | {result.statistical_error:.3f}"
        lines.append(f"| {cells} | {len(result.levels)} | {row} |")
        if cells <= most_whole:
            result, seconds = _timed(uncertain.problem(cells, 0), tol=tol)
            samples = result.term_gradients
            row = f"{seconds:.0f} | {samples} | {result.statistical_error:.3f}"
        else:
            row = f"{samples * _per_sample(cells):.0f}, estimated | {samples} |"
        lines.append(f"| {cells} | 1 | {row} |")
    return "\n".join(lines)


def _per_sample(cells: int) -> float:
    """From two first iterations that differ in the gradient's batch alone. So it is a low bound."""
    first, second = (
        _timed(uncertain.problem(cells, 0), max_iterations=0, batch_size=size)[1]
        for size in (8, 8 + _FIRST_SAMPLES)
    )
    return (second - first) / _FIRST_SAMPLES


@patch.object(multilevel, "useless", lambda *_: None)  # no mesh this small pays
def honesty(seeds: int, cells: int = 10, tol: float = 0.05) -> str:
    """The reference is a run of one level, to a fifth of the tolerance."""
    lines = []
    for level in (0.0, 0.8):

        def problem(cells: int, level: float = level) -> sp.ControlProblem:
            return uncertain.problem(cells, 0, level=level, **_HONESTY)

        best = _timed(problem(cells), tol=tol / 5, seed=seeds)[0].control.x.array
        shares = []
        for seed in range(seeds):
            run = _timed(problem(cells), coarse=[problem(cells // 2)], tol=tol, seed=seed)[0]
            shares.append(relative_error(run.control, best) / run.statistical_error)
        lines.append(
            f"For {f'CVaR({level})' if level else 'the mean'}, the bound held for "
            f"{np.sum(np.array(shares) <= 1)} of {seeds} seeds. The error was "
            f"{np.median(shares):.2f} of it at the median, and {max(shares):.2f} at most."
        )
    return "\n".join(lines)


def nested(sizes: dict[str, int]) -> str:
    lines = ["| problem | coarse | seconds | iterations | objective |", "|---" * 5 + "|"]
    for name, cells in sizes.items():
        sp.solve(sp.load_problem(name, cells=4))  # compiles the forms
        for meshes in (_halved(cells, min(32, cells // 2)), []):
            problem, *coarse = (sp.load_problem(name, cells=n) for n in (cells, *meshes))
            began = time.process_time()
            result = sp.solve(problem, coarse=coarse)
            row = (
                f"{time.process_time() - began:.1f} | {result.iterations} | {result.objective:.7g}"
            )
            assert result.converged, result.message
            lines.append(f"| {name} {cells} | {', '.join(map(str, meshes))} | {row} |")
    return "\n".join(lines)


def report(part: str, quick: bool) -> str:
    if part == "levels":
        return speed([4, 8], 0.5, 4) if quick else speed([64, 128, 256], TOL, 128)
    if part == "levels-honesty":
        return honesty(1, 8, 0.5) if quick else honesty(100)
    return nested({"coefficient": 8} if quick else {"coefficient": 256, "topology": 128})
