"""Find the optimal control."""

from contextlib import closing, nullcontext
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from sisqo_pde.api.build import Problem, build_model
from sisqo_pde.api.session import communicator, released, start
from sisqo_pde.driver.result import Result
from sisqo_pde.driver.run import Callback
from sisqo_pde.errors import InputError
from sisqo_pde.io.storage.checkpoints import (
    Checkpoints,
    complete_checkpoints,
    stored_options,
    stored_tuning,
)
from sisqo_pde.io.storage.run_file import CHECKPOINT_SECONDS, revised
from sisqo_pde.io.storage.run_folder import claimed
from sisqo_pde.io.storage.supervision import StopSignals, supervise
from sisqo_pde.io.storage.warm_start import Origin
from sisqo_pde.options import Options
from sisqo_pde.process.groups import Team
from sisqo_pde.uncertainty.groups import Member


@released
def solve(
    problem: Problem,
    *,
    callback: Callback | None = None,
    start: Origin | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    resume: bool = False,
    sample_groups: int = 1,
    **options: Any,
) -> Result:
    """Find the optimal control. Collective.

    Args:
        problem: A ControlProblem or a NonlinearProgram. The state and the control of a
            ControlProblem hold the start, and afterwards the solution.
        callback: Gets each row of the history, on every rank.
        start: A result to start from, or the folder of a saved one.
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
    team = Team(communicator(problem), sample_groups)
    if team.index:
        with nullcontext() if checkpoint is None else StopSignals():
            return assist(problem, team)
    with team.leading():
        saving = checkpoint, checkpoint_every, resume
        result = _lead(problem, team, callback, start, *saving, options)
    result = replace(result, ranks=result.ranks * team.size)
    dismiss(team, result)
    return result


def assist(problem: Problem, team: Team) -> Result:
    """In the groups of ranks after the first: solve their samples until it is done."""
    with closing(Member(team, partial(build_model, problem, team=team))) as member:
        return replace(team.serve(member.handler), **member.model.fields.published)


def dismiss(team: Team, result: Result) -> None:
    """Send the other groups the result. They have made its fields on their own meshes."""
    shared = ("history", "options", "plan")
    local: Any = {f.name: None for f in fields(result) if not (f.repr or f.name in shared)}
    team.dismiss(replace(result, **local))


def _lead(
    problem: Problem,
    team: Team,
    callback: Callback | None,
    origin: Origin | None,
    checkpoint: str | PathLike[str] | None,
    checkpoint_every: float,
    resume: bool,
    options: dict[str, Any],
) -> Result:
    if checkpoint is None:
        if resume:
            raise InputError("resume=True needs checkpoint=FOLDER, the folder of the run.")
        with start(problem, Options.create(**options), origin, team) as run:
            return supervise(run, callback)
    if not (isinstance(checkpoint_every, Real) and checkpoint_every >= 0):
        raise InputError(f"checkpoint_every must be 0 or more seconds, not {checkpoint_every!r}.")
    folder, comm = Path(checkpoint).absolute(), communicator(problem)
    with claimed(folder, comm), StopSignals() as stop:
        if complete_checkpoints(folder, comm):
            if not resume:
                raise InputError(f"{folder} holds an earlier run. Choose another, or resume=True.")
            origin = None
        chosen = revised(stored_options(folder, comm), options)
        with start(problem, chosen, origin, team, stored_tuning(folder, comm)) as run:
            checkpoints = Checkpoints(folder, run, checkpoint_every)
            checkpoints.restore()
            result = supervise(run, callback, stop, checkpoints)
            checkpoints.save()
    return result
