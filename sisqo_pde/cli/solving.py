"""The commands `solve` and `resume`."""

import shlex
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sisqo_pde.api.densities import own_defaults
from sisqo_pde.api.session import run_supervised
from sisqo_pde.api.solve import assist, dismiss, prepare_run
from sisqo_pde.cli.console import Console, spread, summary
from sisqo_pde.driver.result import Iteration, Result
from sisqo_pde.errors import InputError
from sisqo_pde.inference.laplace import posterior
from sisqo_pde.inference.target import check_bayesian
from sisqo_pde.io.problem_files import (
    build_problems,
    check_stored_parameters,
    coarser_parameters,
    complete_parameters,
    load_module,
)
from sisqo_pde.io.storage.archive import remove_unused_parts
from sisqo_pde.io.storage.checkpoints import Checkpoints, complete_checkpoints, remove_checkpoints
from sisqo_pde.io.storage.results import save_result, summary_json
from sisqo_pde.io.storage.run_file import RUN_FILE, Recipe, write_run_file
from sisqo_pde.io.storage.run_folder import (
    claimed,
    earlier_output,
    files_of_earlier_run,
    listed_output,
    remove_files,
)
from sisqo_pde.io.views.paraview import write_field, write_fields
from sisqo_pde.io.views.plots import plot_result
from sisqo_pde.io.views.spread import plot_posterior
from sisqo_pde.options import Options
from sisqo_pde.process import runtime
from sisqo_pde.process.groups import Team, group_as_world
from sisqo_pde.process.parallel import on_root, together
from sisqo_pde.process.signals import StopSignals
from sisqo_pde.sampling.draws import drawing_as
from sisqo_pde.statement.levels import checked_levels
from sisqo_pde.statement.problem import ControlProblem
from sisqo_pde.statement.program import NonlinearProgram

_BUDGETS = ("max_iterations", "max_samples", "max_seconds")


class Job:
    """One use of the command, from the problem file to the files of the result."""

    def __init__(self, recipe: Recipe, arguments: Namespace, console: Console) -> None:
        self._recipe, self._arguments, self._console = recipe, arguments, console
        self._resuming = arguments.command == "resume"
        self._folder = Path(arguments.out).absolute() if arguments.out else None
        self._comm = MPI.COMM_WORLD
        self._recorded = False
        self._replacing = False  # whether the folder holds another run
        self._coarse: list[ControlProblem] = []

    def run(self) -> bool:
        """Whether the solve converged."""
        world = MPI.COMM_WORLD
        with ExitStack() as stack:
            if self._folder:
                stack.enter_context(claimed(self._folder, world))
                self._replacing = on_root(world, self._holds_another_run)
            stack.enter_context(self._recipe.in_its_directory())
            stack.enter_context(drawing_as(self._recipe.field_draws))
            runtime.restart_setup_clock()
            with group_as_world(groups := self._arguments.sample_groups):
                module = load_module(self._recipe.problem)
                check_stored_parameters(module, self._recipe.parameters)
                parameters = complete_parameters(module, self._recipe.parameters)
                self._recipe = replace(self._recipe, parameters=parameters)
                each = coarser_parameters(parameters, self._recipe.levels)
                *coarse, problem = build_problems(module, each)
            self._take_own_defaults(problem)
            self._coarse = checked_levels(coarse, problem)
            if self._recipe.posterior:
                check_bayesian(problem)
            self._comm = getattr(problem, "comm", MPI.COMM_SELF)
            stop = stack.enter_context(StopSignals())
            team = Team(self._comm, groups)
            if team.index:
                return assist(problem, self._coarse, team).converged
            if self._comm.size * groups == world.size:
                with team.leading():
                    return self._solve_and_report(problem, stop, team)
            if self._comm.size > 1:
                raise InputError("The problem's mesh must use MPI.COMM_WORLD, or one rank.")
            runtime.warn(world, "The problem is not distributed, so rank 0 solves it alone.")
            with together(world):
                converged = world.rank == 0 and self._solve_and_report(problem, stop, team)
            return bool(world.bcast(converged))

    def _take_own_defaults(self, problem: object) -> None:
        """The recipe was made before the problem. A run file keeps the values that it has."""
        if not (self._resuming or self._arguments.problem.endswith(".json")):
            own = {
                k: v for k, v in own_defaults(problem).items() if k not in self._arguments.options
            }
            self._recipe = replace(self._recipe, options=self._recipe.options | own)

    def _holds_another_run(self) -> bool:
        assert self._folder
        found = [] if self._resuming else earlier_output(self._folder)
        if found and not self._arguments.overwrite:
            name = shlex.quote(self._arguments.out)
            raise InputError(
                f"{name} holds an earlier run ({', '.join(path.name for path in found[:3])}). "
                f"Choose another --out, add --overwrite, or continue it: sisqo-pde resume {name}"
            )
        return bool(found)

    def _solve_and_report(
        self, problem: ControlProblem | NonlinearProgram, stop: StopSignals, team: Team
    ) -> bool:
        result = self._solve(problem, stop, team)
        try:
            if self._folder:
                save_result(self._folder, result, overwrite=True)
                self._record(has_result=True)
        finally:
            self._console.say(("" if self._arguments.quiet else "\n") + summary(result))
            if self._arguments.explain and result.plan:
                self._console.say(f"\n{result.plan}")
            if self._arguments.json:
                self._console.say_json(summary_json(result))
        if self._folder:
            with listed_output(self._folder, self._comm) as draft:
                write_fields(draft, result)
            with listed_output(self._folder, self._comm) as draft:
                plot_result(draft / "result.png", problem, result)
        if self._recipe.posterior and result.converged:
            self._report_posterior(problem, result)
        elif self._recipe.posterior:
            self._console.say("There is no posterior, since the best fit was not reached.")
        if self._folder:
            self._console.say(f"Saved in {self._arguments.out}.")
        self._advise(result)
        dismiss(team, result)
        return result.converged

    def _report_posterior(self, problem: Any, result: Result) -> None:
        found = posterior(problem, result)
        self._console.say(f"{found}\n{spread(found.std, self._comm)}")
        if folder := self._folder:
            with listed_output(folder, self._comm) as draft:
                found.save(draft)
            on_root(self._comm, lambda: remove_unused_parts(folder / "posterior"))
            with listed_output(folder, self._comm) as draft:
                write_field(draft, "control_deviation", found.std)
                fit = found.mean, found.std, found.eigenvalues
                plot_posterior(draft / "posterior.png", problem, *fit)

    def _solve(
        self, problem: ControlProblem | NonlinearProgram, stop: StopSignals, team: Team
    ) -> Result:
        recipe, folder, comm = self._recipe, self._folder, self._comm
        setup = comm.allreduce(runtime.setup_seconds(), op=MPI.MAX)
        continuing = self._resuming and folder and complete_checkpoints(folder, comm)
        earlier, options = folder if continuing else None, Options(**recipe.options)
        start, show = recipe.start or None, self._console.show_coarse
        with prepare_run(problem, self._coarse, options, start, team, earlier, stop, show) as run:
            every = recipe.checkpoint_every
            checkpoints = Checkpoints(folder, run, every, self._record) if folder else None
            if checkpoints and self._resuming:
                path = checkpoints.restore()
                source = path.name if path else "the start: no checkpoint was completed"
                self._console.say(f"Resuming from {source}.")
            result = run_supervised(run, self._show, stop, checkpoints)
        return replace(result, seconds=result.seconds + setup, ranks=result.ranks * team.size)

    def _show(self, row: Iteration) -> None:
        if not self._replacing:
            self._record()
        self._console.show(row)

    def _record(self, has_result: bool = False) -> None:
        """Make the folder this run's. Another run stays until this one has saved something."""

        def write() -> None:
            assert self._folder
            earlier = files_of_earlier_run(self._folder) if self._replacing else set()
            write_run_file(self._folder / RUN_FILE, self._recipe, self._comm.size)
            if has_result and self._replacing:  # none of this run's checkpoints could be saved
                remove_checkpoints(self._folder)
            if not self._resuming:
                remove_files(self._folder, earlier, keep_result=has_result)

        if self._folder and not self._recorded:
            on_root(self._comm, write)
            self._recorded = True

    def _advise(self, result: Result) -> None:
        if result.status != "interrupted" and result.status not in _BUDGETS:
            return
        flag = f"--{result.status.replace('_', '-')}"
        more = f", with a larger {flag}" if result.status in _BUDGETS else ""
        if self._folder:
            self._console.say(
                f"To go on{more}: sisqo-pde resume {shlex.quote(self._arguments.out)}"
            )
        else:
            self._console.say("Nothing was saved. A run with --out DIR can be resumed.")
