"""What coarse meshes gain: multilevel sampling on `uncertain`, its error bound, and nested starts.

Times are CPU seconds, without building the problems and without the pass for the objective.
"""

import time
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

import sisqo_pde as sp
from experiments.sampling.work import relative_error
from problems import uncertain
from sisqo_pde.api import session
from sisqo_pde.sampling import multilevel
from sisqo_pde.sampling.estimators import Adaptive
from sisqo_pde.sqp.sisqo import Sisqo

PARTS = "levels", "levels-large", "levels-honesty", "nested"
TOL = 0.03
_TERMS = 200


def _halved(cells: int, least: int) -> list[int]:
    return [cells >> k for k in reversed(range(1, cells.bit_length())) if cells >> k >= least]


def _timed(problem: Any, **settings: Any) -> tuple[sp.Result, float]:
    began = time.process_time()
    result = sp.solve(problem, exact_objective=False, **settings)
    return result, time.process_time() - began


def speed(sizes: list[int], tol: float, most_whole: int) -> str:
    """One level on more than `most_whole` cells is estimated, for the batches of the last whole
    run on one level, or else for those of the multilevel run."""
    lines = ["| cells | levels | seconds | samples by level | bound |", "|---" * 5 + "|"]
    whole = None
    for cells in sizes:
        coarse = [uncertain.problem(n, 0) for n in _halved(cells, min(16, cells // 2))]
        result, seconds = _timed(uncertain.problem(cells, 0), coarse=coarse, tol=tol)
        assert result.converged, result.message
        counts = ", ".join(f"{a['samples']}{' (dropped)' * a['dropped']}" for a in result.levels)
        row = f"{seconds:.0f} | {counts} | {result.statistical_error:.3f}"
        lines.append(f"| {cells} | {len(result.levels)} | {row} |")
        if cells <= most_whole:
            whole, seconds = _timed(uncertain.problem(cells, 0), tol=tol)
            assert whole.converged, whole.message
            row = f"{seconds:.0f} | {whole.term_gradients} | {whole.statistical_error:.3f}"
        else:
            like = whole or result
            row = f"{estimated(cells, like):.0f}, estimated | {like.term_gradients} |"
        lines.append(f"| {cells} | 1 | {row} |")
    return "\n".join(lines)


def estimated(cells: int, like: sp.Result) -> float:
    """The seconds on one level for the batches of `like`, from two iterations of a small batch."""
    spent: dict[str, list[float]] = {"estimate": [], "step": []}

    def clocked(owner: type, name: str) -> Any:
        method = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            began, found = time.process_time(), method(*arguments)
            spent[name].append(time.process_time() - began)
            return found

        return patch.object(owner, name, wrapper)

    with clocked(Adaptive, "estimate"), clocked(Sisqo, "step"):
        first = _timed(uncertain.problem(cells, 0), max_iterations=2)[0].history
    sizes = [row.batch_size for row in like.history if row.batch_size]
    curvature = np.clip(np.array(sizes) // 8, 16, 128)  # the samples of each Hessian
    per_gradient = spent["estimate"][-1] / first[-1].batch_size
    return float(per_gradient * sum(sizes) + spent["step"][-1] / 16 * curvature.sum())


def _small(cells: int, level: float, endless: bool) -> sp.ControlProblem:
    """Endless draws from a finite sum, so that the gradient and the optimum are known exactly."""
    problem = uncertain.problem(cells, _TERMS, sigma=0.3, regularization=1e-3, level=level)
    assert isinstance(problem.samples, sp.FiniteSum)
    [(slot, fields)] = problem.samples.columns.items()
    values = [slot.copy() for _ in range(_TERMS)]
    for value, field in zip(values, fields, strict=True):
        value.interpolate(field)
    draws = sp.Distribution(lambda rng: {slot: values[rng.integers(_TERMS)]})
    return replace(problem, samples=draws if endless else sp.FiniteSum({slot: values}))


def shares_of_bound(level: float, seeds: range, cells: int, tol: float) -> np.ndarray:
    """Each run's error, divided by its bound."""
    best = _timed(_small(cells, level, endless=False), tol=1e-4)[0].control.x.array.copy()
    coarse, fine, shares = _small(cells // 4, level, True), _small(cells, level, True), []
    for seed in seeds:
        for problem in (coarse, fine):
            problem.control.x.array[:] = problem.state.x.array[:] = 0
        run = _timed(fine, coarse=[coarse], tol=tol, seed=seed)[0]
        assert run.converged, run.message
        shares.append(relative_error(run.control, best) / run.statistical_error)
    return np.array(shares)


def honesty(seeds: int, cells: int, tol: float) -> str:
    lines = []
    for level in (0.0, 0.8):
        shares = shares_of_bound(level, range(seeds), cells, tol)
        lines.append(
            f"For {f'CVaR({level})' if level else 'the mean'}, the bound held for "
            f"{np.sum(shares <= 1)} of {seeds} seeds. The error was "
            f"{np.median(shares):.2f} of it at the median, and {max(shares):.2f} at most."
        )
    return "\n".join(lines)


@patch.object(multilevel, "useless", lambda *_: None)
def bias(count: int) -> str:
    """Distances in the Euclidean norm, in which one standard error is the expected distance."""
    exact = sp.ReducedProblem(_small(8, 0.0, endless=False))
    gradient = exact.gradient(exact.start + 10)
    coarse = [_small(cells, 0.0, True) for cells in (2, 4)]
    with session.create_run(_small(8, 0.0, True), sp.Options(), coarse=coarse) as run:
        point = run.model.at(run.model.start + 10)
        rows = np.array([run.estimator.estimate(point).gradient.array_r for _ in range(count)])
        error = np.linalg.norm(rows.std(axis=0, ddof=1)) / count**0.5
    misses = np.linalg.norm(rows.mean(axis=0) - gradient) / error
    return (
        f"The mean of {count} estimates on three levels is {misses:.2f} standard errors from the "
        f"fine gradient. A standard error is {error / np.linalg.norm(gradient):.1%} of it."
    )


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
        return speed([4, 8], 0.5, 4) if quick else speed([64, 128], TOL, 64)
    if part == "levels-large":
        return speed([8], 0.5, 0) if quick else speed([256], TOL, 0)
    if part == "levels-honesty":
        bounds = honesty(1, 8, 0.3) if quick else honesty(100, 32, TOL)
        return f"{bounds}\n{bias(3 if quick else 300)}"
    return nested({"coefficient": 8} if quick else {"coefficient": 256, "topology": 128})
