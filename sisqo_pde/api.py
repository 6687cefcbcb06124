"""The entry points: solve and check."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol, runtime_checkable

from petsc4py import PETSc

from sisqo_pde.driver.model import RunModel
from sisqo_pde.driver.result import Result
from sisqo_pde.driver.run import Callback, Run
from sisqo_pde.driver.taylor import CheckReport, check_derivatives
from sisqo_pde.errors import InputError
from sisqo_pde.options import Options
from sisqo_pde.sampling.estimators import choose_estimator


@runtime_checkable
class Problem(Protocol):
    """A ControlProblem or a NonlinearProgram."""

    def _model(self, options: Options) -> RunModel: ...


@contextmanager
def _opened(problem: Problem, options: Options) -> Iterator[RunModel]:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a ControlProblem or a NonlinearProgram, not a {type(problem).__name__}."
        )
    with PETSc.Log.Stage("sisqo set-up"):
        model = problem._model(options)
    with closing(model):
        yield model
    # In parallel PETSc only queues what Python drops. An operator frees its parts in turn.
    for _ in range(3):
        PETSc.garbage_cleanup(model.comm)


@contextmanager
def start(problem: Problem, options: Options) -> Iterator[Run]:
    """A run that has not yet iterated."""
    started = time.perf_counter()
    with _opened(problem, options) as model, closing(Run(model, options, started)) as run:
        yield run


def solve(problem: Problem, *, callback: Callback | None = None, **options: Any) -> Result:
    """Find the optimal control. Collective.

    `options` are the fields of `Options`. `callback` gets each row of the history, on every rank.
    A run that does not converge returns too: look at `Result.converged`.
    """
    with start(problem, Options.create(**options)) as run:
        return run.finish(callback)


def check(problem: Problem, seed: int = 0) -> CheckReport:
    """Taylor tests of the gradient, the Jacobian and the Hessian. Collective."""
    options = Options(seed=seed)
    with _opened(problem, options) as model:
        estimator = choose_estimator("auto", model, model.source, options.seed, None)
        return check_derivatives(model, estimator.batch_at(0, 2), options.seed)
