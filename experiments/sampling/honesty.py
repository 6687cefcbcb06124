"""The error and its stated bound, on a distribution whose optimum is known.

The target of `distributed` gets a random offset and tilt, both of mean zero. The objective is
quadratic, so the optimum is that of the mean target.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

import sisqo_pde as sp
from experiments.sampling.work import relative_error
from problems import distributed

CELLS, TOL = 8, 3e-2


def _problem() -> sp.ControlProblem:
    problem = distributed.problem(CELLS, noise=0, terms=1)
    assert isinstance(problem.samples, sp.FiniteSum)
    [(slot, [mean])] = problem.samples.columns.items()

    def sampler(rng: np.random.Generator) -> dict[object, Callable[[np.ndarray], np.ndarray]]:
        offset, tilt = rng.normal(0, 0.3, 2)
        return {slot: lambda x: mean(x) + offset + tilt * x[0]}

    return dataclasses.replace(problem, samples=sp.Distribution(sampler))


def report(seeds: int) -> str:
    optimum = sp.solve(distributed.problem(CELLS, noise=0, terms=1), tol=1e-9).control.x.array
    lines, points = ["| samples | root mean square error |", "|---|---|"], []
    for budget in (300, 1000, 3000, 10_000, 30_000):
        runs = [
            sp.solve(_problem(), tol=1e-9, max_samples=budget, seed=s) for s in range(seeds // 2)
        ]
        errors = [relative_error(run.control, optimum) for run in runs]
        points.append(
            (np.mean([run.term_gradients for run in runs]), np.mean(np.square(errors)) ** 0.5)
        )
        lines.append(f"| {points[-1][0]:,.0f} | {points[-1][1]:.1e} |")
    log_samples, log_errors = np.log(points).T
    slope = np.polyfit(log_samples, log_errors, 1)[0]
    runs = [sp.solve(_problem(), tol=TOL, seed=seed) for seed in range(seeds)]
    shares = np.array([relative_error(r.control, optimum) / r.statistical_error for r in runs])
    lines.append(
        f"\nThe error falls like samples^{slope:.2f}. With tol={TOL:g}, the stated bound held for "
        f"{np.sum(shares <= 1)} of {seeds} seeds. The error was {np.median(shares):.2f} of it at "
        f"the median, and {shares.max():.2f} at most."
    )
    return "\n".join(lines)
