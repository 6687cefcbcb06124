"""Open a problem's model and its run, and release them on all ranks together."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial, wraps
from typing import Any, Concatenate, cast

from mpi4py import MPI

from petsc4py import PETSc

from sisqo_pde.api.build import Problem, build_level
from sisqo_pde.api.densities import descends, require_box
from sisqo_pde.driver.densities.run import DensityRun
from sisqo_pde.driver.ending import AnyRun, run_to_end
from sisqo_pde.driver.result import Iteration, Result
from sisqo_pde.driver.run import Callback, Run
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.checkpoints import Checkpoints
from sisqo_pde.io.storage.warm_start import Origin, adopt, begin_at
from sisqo_pde.models.interface import RunModel
from sisqo_pde.options import Options
from sisqo_pde.plan import TUNED, Tuning
from sisqo_pde.process.failure import all_or_abort
from sisqo_pde.process.garbage import release
from sisqo_pde.process.groups import Team
from sisqo_pde.process.parallel import together
from sisqo_pde.process.signals import StopSignals
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.uncertainty.groups import Member


@contextmanager
def open_model(
    problem: Problem,
    options: Options,
    team: Team | None = None,
    tuning: Tuning = TUNED,
    coarse: Sequence[ControlProblem] = (),
    level: int | None = None,
) -> Iterator[RunModel]:
    """With `level`, the model is that of `coarse[level]`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a ControlProblem or a NonlinearProgram, not a {type(problem).__name__}."
        )
    team = team or Team(communicator(problem))
    with all_or_abort(communicator(problem)), PETSc.Log.Stage("sisqo set-up"):
        build = partial(build_level, problem, coarse, team, tuning)
        model = (
            build(options, level) if team.size == 1 else Member(team, build).open(options, level)
        )
    with closing(model), all_or_abort(model.comm):
        yield model


def released[Q: Problem, **P, T](
    function: Callable[Concatenate[Q, P], T],
) -> Callable[Concatenate[Q, P], T]:
    @wraps(function)
    def wrapper(problem: Q, *arguments: P.args, **keywords: P.kwargs) -> T:
        result = function(problem, *arguments, **keywords)
        if isinstance(problem, ControlProblem):
            release(problem.meshes)
        return result

    return cast(Callable[Concatenate[Q, P], T], wrapper)


@contextmanager
def create_run(
    problem: Problem,
    options: Options,
    origin: Origin | None = None,
    team: Team | None = None,
    tuning: Tuning = TUNED,
    coarse: Sequence[ControlProblem] = (),
    level: int | None = None,
    began: float | None = None,
) -> Iterator[Any]:
    """A run that has not yet iterated. It begins at `origin`, or at the problem's own start.

    It is a Run, or for a Density a DensityRun.

    With `level` it solves `coarse[level]`. Its clock has run since `began`, if that is given.
    """
    began, first = began or time.perf_counter(), None
    if origin is not None and isinstance(problem, Problem):
        first = adopt(problem if level is None else coarse[level], origin)
    with (
        open_model(problem, options, team, tuning, coarse, level) as model,
        closing(_run_of(problem, model, options, began)) as run,
        all_or_abort(model.comm),
    ):
        if first is not None and isinstance(run, Run):
            begin_at(run, first)
        yield run


def _run_of(problem: Problem, model: Any, options: Options, began: float) -> AnyRun:
    if not descends(problem, options):
        return Run(model, options, began)
    require_box(model, options)
    return DensityRun(model, options, began)


def run_supervised(
    run: AnyRun,
    callback: Callback | None,
    stop: StopSignals | None,
    checkpoints: Checkpoints | None,
) -> Result:
    """Like `run_to_end`, with an eye on signals and on the checkpoints that are due."""
    comm = run.model.comm

    def each_iteration(row: Iteration) -> None:
        if callback:
            with together(comm):
                callback(row)
        if stopping := stop is not None and stop.received(comm):
            run.interrupt()
        # Saved before the result is computed, since a scheduler's SIGKILL follows soon.
        if checkpoints and (stopping or (stop and stop.warned(comm)) or checkpoints.is_due()):
            checkpoints.save()

    result = run_to_end(run, each_iteration)
    if checkpoints:
        checkpoints.save()
    return result


def communicator(problem: Problem) -> MPI.Comm:
    return getattr(problem, "comm", MPI.COMM_SELF)
