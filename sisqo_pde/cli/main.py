"""The entry point of the sisqo-pde command."""

import os
import signal
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sisqo_pde.cli.arguments import parse
from sisqo_pde.cli.console import Console
from sisqo_pde.cli.error_messages import NAMED, UNEXPECTED, explain
from sisqo_pde.cli.listing import option_list, problem_list, problem_page
from sisqo_pde.errors import InputError
from sisqo_pde.io.problem_files import find_problem, load_problem
from sisqo_pde.io.storage.run_file import RUN_FILE, Recipe, read_run_file, revised
from sisqo_pde.options import Options
from sisqo_pde.process import runtime

SUCCESS, NOT_CONVERGED, BAD_INPUT, CRASHED = range(4)


def main() -> int:
    try:
        return _dispatch(parse(sys.argv[1:]))
    except KeyboardInterrupt:
        return _fail((NAMED, "Interrupted before the solve began."), NOT_CONVERGED)
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and "petsc4py.PETSc" not in sys.modules:
            raise  # --help; later on, it comes from a problem file
        return _fail(explain(error, "--" in sys.argv or "PETSC_OPTIONS" in os.environ), BAD_INPUT)


def _dispatch(arguments: Namespace) -> int:
    console = Console(getattr(arguments, "json", False), getattr(arguments, "quiet", False))
    if arguments.command == "options":
        console.say(option_list())
    elif arguments.command == "list":
        name = arguments.problem
        console.say(problem_page(find_problem(name)) if name else problem_list())
    elif arguments.command == "check":
        return _check(arguments, console)
    else:
        recipe = _recipe(arguments)
        _start_petsc(recipe.petsc_options)
        from sisqo_pde.cli.solving import Job

        return SUCCESS if Job(recipe, arguments, console).run() else NOT_CONVERGED
    return SUCCESS


def _check(arguments: Namespace, console: Console) -> int:
    seed = Options.create(**arguments.options).seed
    _start_petsc(arguments.petsc_options)
    from sisqo_pde.api.check import check

    report = check(load_problem(arguments.problem, **arguments.parameters), seed)
    console.say(str(report))
    return SUCCESS if report.passed else NOT_CONVERGED


def _recipe(arguments: Namespace) -> Recipe:
    """What to run: the command line, laid over the run file if there is one."""
    if arguments.command == "resume":
        if not Path(arguments.out, RUN_FILE).is_file():
            raise InputError(f"{arguments.out} holds no {RUN_FILE}. Give a run's --out folder.")
        recipe = read_run_file(Path(arguments.out, RUN_FILE))
    elif arguments.problem.endswith(".json"):
        recipe = read_run_file(Path(arguments.problem))
    else:
        find_problem(arguments.problem)
        recipe = Recipe(problem=arguments.problem, directory=str(Path.cwd()))
    if arguments.out == "":
        raise InputError("--out needs the name of a folder, but is empty.")
    if arguments.checkpoint_every is not None:
        if arguments.out is None:
            raise InputError("--checkpoint-every needs --out DIR, where the checkpoints go.")
        recipe = replace(recipe, checkpoint_every=arguments.checkpoint_every)
    if getattr(arguments, "start", None):
        recipe = replace(recipe, start=str(Path(arguments.start).absolute()))
    if getattr(arguments, "levels", None) is not None:
        recipe = replace(recipe, levels=arguments.levels)
    return replace(
        recipe,
        posterior=recipe.posterior or getattr(arguments, "posterior", False),
        parameters=recipe.parameters | arguments.parameters,
        options=vars(revised(recipe.options, arguments.options)),
        petsc_options=arguments.petsc_options or recipe.petsc_options,
    )


def _start_petsc(options: list[str]) -> None:
    """Options such as -log_view count only if PETSc has them when it starts."""
    runtime.require_usable(["sisqo-pde", *map(str, options)])
    # PETSc takes these two for crashes.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    for number in runtime.WARNINGS:  # until the solve begins, there is nothing to save
        signal.signal(number, signal.SIG_IGN)


def _fail(report: tuple[int, str], status: int) -> int:
    """Print one message, however many ranks failed, and leave none of the others waiting."""
    world = runtime.world()
    agreed: tuple[int, str] | None = report
    if world and world.size > 1:
        from sisqo_pde.process.failure import abort, all_failed

        agreed = all_failed(world, report)
    grade, message = agreed or report
    status = CRASHED if grade == UNEXPECTED else status
    if agreed is None:
        abort(f"sisqo-pde: error: {message}", status)
    if runtime.is_root():
        print(f"sisqo-pde: error: {message}", file=sys.stderr, flush=True)
    return status
