"""Find the optimal control."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from sisqo_pde.api.build import Problem, build_level
from sisqo_pde.api.densities import own_defaults
from sisqo_pde.api.nested import nested_start
from sisqo_pde.api.session import communicator, create_run, released, run_supervised
from sisqo_pde.driver.ending import AnyRun, run_to_end
from sisqo_pde.driver.result import Result
from sisqo_pde.driver.run import Callback
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.checkpoints import (
    Checkpoints,
    complete_checkpoints,
    stored_draws,
    stored_options,
    stored_tuning,
)
from sisqo_pde.io.storage.run_file import CHECKPOINT_SECONDS, revised
from sisqo_pde.io.storage.run_folder import claimed
from sisqo_pde.io.storage.warm_start import Origin
from sisqo_pde.options import Options
from sisqo_pde.plan import TUNED
from sisqo_pde.process.groups import Team
from sisqo_pde.process.signals import StopSignals
from sisqo_pde.sampling.draws import current_version, drawing_as
from sisqo_pde.statement.levels import checked_levels
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.uncertainty.groups import Member


@released
def solve(
    problem: Problem,
    *,
    callback: Callback | None = None,
    start: Origin | None = None,
    coarse: Sequence[ControlProblem] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    resume: bool = False,
    sample_groups: int = 1,
    **options: object,
) -> Result:
    """Find the optimal control. Collective.

    Args:
        problem: A ControlProblem or a NonlinearProgram. The state and the control of a
            ControlProblem hold the start, and afterwards the solution.
        callback: Gets each row of the history, on every rank.
        start: A result to start from, or the folder of a saved one. It may be of another mesh of
            the domain, and of other times.
        coarse: The same problem on coarser meshes, the coarsest first. Without `start`, each is
            solved to start the next. For a random PDE they also take most of the drawn samples.
        checkpoint: A folder for checkpoints. One is also saved at the end, and on SIGTERM or
            Ctrl-C, which then end the solve as "interrupted".
        checkpoint_every: The seconds between checkpoints.
        resume: Continue the run in the folder `checkpoint`, if it holds one.
        sample_groups: So many equal groups of all ranks share the samples of a random PDE. Each
            builds the problem on its own communicator, and the first one calls `callback`.
        options: The fields of `Options`, such as `tol=1e-8`.

    Returns:
        The result, also of a run that did not converge: look at `converged`.

    Raises:
        InputError: The problem, an option, the start or the folder cannot be used.

    Example:
        ```python
        result = sp.solve(sp.load_problem("room"), tol=1e-8)
        print(result.converged, result.objective)
        ```
    """
    team, levels = Team(communicator(problem), sample_groups), checked_levels(coarse, problem)
    if team.index:
        with nullcontext() if checkpoint is None else StopSignals():
            return assist(problem, levels, team)
    with team.leading():
        if checkpoint is not None:
            saving = Path(checkpoint).absolute(), checkpoint_every, resume
            result = _solve_with_checkpoints(
                problem, levels, team, callback, start, *saving, options
            )
        elif resume:
            raise InputError("resume=True needs checkpoint=FOLDER, the folder of the run.")
        else:
            chosen = Options.create(**own_defaults(problem) | options)
            with prepare_run(problem, levels, chosen, start, team) as run:
                result = run_to_end(run, callback)
    result = replace(result, ranks=result.ranks * team.size)
    dismiss(team, result)
    return result


def assist(problem: Problem, coarse: Sequence[ControlProblem], team: Team) -> Result:
    """In the groups of ranks after the first: solve their samples until it is done."""
    with closing(Member(team, partial(build_level, problem, coarse, team, TUNED))) as member:
        return replace(team.serve(member.handler), **member.model.fields.published)


def dismiss(team: Team, result: Result) -> None:
    """Send the other groups the result. They have made its fields on their own meshes."""
    shared = ("history", "options", "plan")
    local: Any = {f.name: None for f in fields(result) if not (f.repr or f.name in shared)}
    team.dismiss(replace(result, **local))


@contextmanager
def prepare_run(
    problem: Problem,
    coarse: Sequence[ControlProblem],
    options: Options,
    origin: Origin | None,
    team: Team,
    earlier: Path | None = None,
    stop: StopSignals | None = None,
    report: Callable[[Result], object] | None = None,
) -> Iterator[AnyRun]:
    """A run at its start, or one that is ready for the checkpoints in `earlier`."""
    began, comm = time.perf_counter(), communicator(problem)
    tuning, version = TUNED, current_version()
    if earlier:
        origin, tuning, version = None, stored_tuning(earlier, comm), stored_draws(earlier, comm)
    elif origin is None:
        origin = nested_start(coarse, options, team, began, stop, report)
    with (
        drawing_as(version),
        create_run(problem, options, origin, team, tuning, coarse, None, began) as run,
    ):
        yield run


def _solve_with_checkpoints(
    problem: Problem,
    coarse: Sequence[ControlProblem],
    team: Team,
    callback: Callback | None,
    origin: Origin | None,
    folder: Path,
    checkpoint_every: float,
    resume: bool,
    options: dict[str, object],
) -> Result:
    if not (isinstance(checkpoint_every, Real) and checkpoint_every >= 0):
        raise InputError(f"checkpoint_every must be 0 or more seconds, not {checkpoint_every!r}.")
    comm = communicator(problem)
    with claimed(folder, comm), StopSignals() as stop:
        earlier = folder if complete_checkpoints(folder, comm) else None
        if earlier and not resume:
            raise InputError(f"{folder} holds an earlier run. Choose another, or resume=True.")
        chosen = revised(stored_options(folder, comm) or own_defaults(problem), options)
        with prepare_run(problem, coarse, chosen, origin, team, earlier, stop) as run:
            checkpoints = Checkpoints(folder, run, checkpoint_every)
            checkpoints.restore()
            return run_supervised(run, callback, stop, checkpoints)
