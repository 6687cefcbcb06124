"""Nested iteration: solve on coarser meshes first, each from the result before it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from sisqo_pde.api.densities import descends
from sisqo_pde.api.session import create_run, run_supervised
from sisqo_pde.driver.ending import AnyRun
from sisqo_pde.driver.result import Iteration, Result
from sisqo_pde.driver.run import Run
from sisqo_pde.errors import InputError
from sisqo_pde.options import Options
from sisqo_pde.plan import TUNED
from sisqo_pde.process.garbage import release
from sisqo_pde.process.groups import Team
from sisqo_pde.process.signals import StopSignals
from sisqo_pde.statement.doubts import doubt
from sisqo_pde.statement.problem import ControlProblem

_TOL = 1e-3  # meshes seldom agree to more digits
_DENSITY_TOL = 1e-2  # by then the members of a design have found their places
_NOISY_STEPS = 6  # Newton's method is in the noise by then, and averaging is the last run's job
_GROWN = 1.5  # a batch that has grown by so much has met the noise twice, and so is there earlier
_USABLE = ("converged", "stalled", "max_iterations", "max_samples", "max_seconds", "interrupted")


def nested_start(
    coarse: Sequence[ControlProblem],
    options: Options,
    team: Team,
    began: float,
    stop: StopSignals | None = None,
    report: Callable[[Result], object] | None = None,
) -> Result | None:
    """The last result that is fit to start from. All solves share the clock that `began`."""
    least = _DENSITY_TOL if coarse and descends(coarse[0], options) else _TOL
    best, loose = None, replace(options, tol=max(options.tol or 0, least), exact_objective=False)
    # A run that is cut short and resumed is to have the start of a whole one.
    loose = replace(loose, max_iterations=max(options.max_iterations, Options().max_iterations))
    for i, problem in enumerate(coarse):
        try:
            with create_run(problem, loose, best, team, TUNED, coarse, i, began) as run:
                result, noisy = (
                    run_supervised(run, partial(_watch, run), stop, None),
                    run.estimator.noisy,
                )
        except InputError as error:
            raise InputError(f"In coarse[{i}]: {error}") from None
        release(problem.meshes)
        if report:
            report(result)
        if result.status not in _USABLE:
            doubt(f"coarse[{i}] gives no start, since its solve failed. {result.message}")
            continue
        best = result
        if noisy or result.status in ("max_seconds", "interrupted"):
            break  # with noise, a finer mesh would cost more and be no nearer
    return best


def _watch(run: AnyRun, row: Iteration) -> None:
    grown = row.batch_size > _GROWN * run.progress.history[0].batch_size
    if isinstance(run, Run) and run.estimator.noisy and (grown or row.number >= _NOISY_STEPS):
        run.interrupt()
