"""The entry points: solve, evaluate and check."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import fields, replace
from functools import partial, wraps
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Concatenate, cast

from mpi4py import MPI

from petsc4py import PETSc

from sisqo_pde.driver.evaluation import Evaluation
from sisqo_pde.driver.result import Result
from sisqo_pde.driver.run import Callback, Run
from sisqo_pde.driver.taylor import CheckReport, check_derivatives
from sisqo_pde.errors import InputError
from sisqo_pde.models.build import Problem, build_model, random_model
from sisqo_pde.models.interface import RunModel
from sisqo_pde.models.random_fields import state_for_sample
from sisqo_pde.models.random_groups import Member
from sisqo_pde.options import Options
from sisqo_pde.process.failure import all_or_abort
from sisqo_pde.process.garbage import release
from sisqo_pde.process.groups import Team
from sisqo_pde.sampling.estimators import choose_estimator
from sisqo_pde.sampling.sources import Source
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.storage.checkpoints import Checkpoints, complete_checkpoints, stored_options
from sisqo_pde.storage.results import load_result
from sisqo_pde.storage.run_file import CHECKPOINT_SECONDS, revised
from sisqo_pde.storage.run_folder import claimed
from sisqo_pde.storage.supervision import StopSignals, supervise
from sisqo_pde.storage.warm_start import Origin, adopt, begin_at, variables_of

_FRESH = 2**62  # added to the seed of an evaluation


@contextmanager
def _opened(problem: Problem, options: Options, team: Team | None = None) -> Iterator[RunModel]:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a ControlProblem or a NonlinearProgram, not a {type(problem).__name__}."
        )
    team = team or Team(_comm(problem))
    with all_or_abort(_comm(problem)), PETSc.Log.Stage("sisqo set-up"):
        model = Member(team, partial(build_model, problem, team=team)).open(options)
    with closing(model), all_or_abort(model.comm):
        yield model


def _released[**P, T](
    function: Callable[Concatenate[Problem, P], T],
) -> Callable[Concatenate[Problem, P], T]:
    @wraps(function)
    def wrapper(problem: Problem, *arguments: P.args, **keywords: P.kwargs) -> T:
        result = function(problem, *arguments, **keywords)
        release(getattr(problem, "_meshes", []))
        return result

    return cast(Callable[Concatenate[Problem, P], T], wrapper)


@contextmanager
def start(
    problem: Problem, options: Options, origin: Origin | None = None, team: Team | None = None
) -> Iterator[Run]:
    """A run that has not yet iterated. It begins at `origin`, or at the problem's own start."""
    if origin is not None and isinstance(problem, Problem):
        origin = adopt(problem, origin)
    started = time.perf_counter()
    with (
        _opened(problem, options, team) as model,
        closing(Run(model, options, started)) as run,
        all_or_abort(model.comm),
    ):
        if isinstance(origin, Result):
            begin_at(run, origin)
        yield run


@_released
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
    team = Team(_comm(problem), sample_groups)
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
        return replace(team.serve(member), **member.model.fields.published)


def dismiss(team: Team, result: Result) -> None:
    """Send the other groups the result. They have made its fields on their own meshes."""
    shared = ("history", "options")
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
    folder, comm = Path(checkpoint).absolute(), _comm(problem)
    with claimed(folder, comm), StopSignals() as stop:
        if complete_checkpoints(folder, comm):
            if not resume:
                raise InputError(f"{folder} holds an earlier run. Choose another, or resume=True.")
            origin = None
        with start(problem, revised(stored_options(folder, comm), options), origin, team) as run:
            checkpoints = Checkpoints(folder, run, checkpoint_every)
            checkpoints.restore()
            result = supervise(run, callback, stop, checkpoints)
            checkpoints.save()
    return result


@_released
def evaluate(
    problem: Problem,
    control: Any,
    samples: Source | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
    sample_groups: int = 1,
) -> Evaluation:
    """The cost of a control in each of many samples. Collective.

    Args:
        problem: Gives the PDE and the objective, with its sparsity. Its risk and limits do not
            count, and it is left as it was.
        control: A Result, the folder of one, or anything that a bound may be. A list for several.
        samples: Another source than the problem's, such as terms that the solve has not seen.
        count: Of samples to draw. By default all terms of a FiniteSum, and otherwise 1,000.
        seed: Fixes the draws. They are apart from those of a solve with any usual seed.
        sample_groups: As in `solve`.

    Returns:
        The costs, with their mean, quantiles and CVaR.

    Raises:
        InputError: Nothing is random, the control does not fit, or a sample fails.
    """
    if not isinstance(problem, ControlProblem) or (samples or problem.samples) is None:
        raise InputError("evaluate needs a ControlProblem with samples.")
    if count is not None and not (isinstance(count, Integral) and count > 0):
        raise InputError(f"count must be a whole number of at least 1, not {count!r}.")
    if isinstance(control, str | PathLike):
        control = load_result(control, problem)
    unlimited: Any = dict.fromkeys(("risk", "metric", "state_lower", "state_upper", "constraints"))
    plain = replace(problem, samples=samples or problem.samples, **unlimited)
    options = Options(seed=Options(seed=seed).seed + _FRESH, sample_memory=0)
    team = Team(plain.comm, sample_groups)
    member = Member(team, lambda given: random_model(plain, given, team))
    with all_or_abort(plain.comm):
        if team.index:
            with closing(member):
                costs, weights, x = team.serve(member)
        else:
            with team.leading(), closing(member.open(options)) as model:
                x = variables_of(model, control)
                costs, weights = model.costs(x, count, options.seed)
            team.dismiss((costs, weights, x))
    return Evaluation(costs, weights, partial(state_for_sample, plain, options, x), plain.comm)


def _comm(problem: Problem) -> MPI.Comm:
    return getattr(problem, "comm", MPI.COMM_SELF)


@_released
def check(problem: Problem, seed: int = 0) -> CheckReport:
    """Run Taylor tests of the gradient, the Jacobian and the Hessian near the start. Collective.

    Args:
        problem: A ControlProblem or a NonlinearProgram.
        seed: Fixes the directions and the samples.

    Returns:
        A report. `passed` says whether all tests did, and printing it shows their rates.

    Raises:
        InputError: The problem cannot be used.
    """
    options = Options(seed=seed)
    with _opened(problem, options) as model:
        estimator = choose_estimator("auto", model, model.source, options.seed, None)
        return check_derivatives(model, estimator.batch_at(0, 2), options.seed)
