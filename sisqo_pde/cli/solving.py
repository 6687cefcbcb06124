"""The commands `solve` and `resume`."""

import shlex
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sisqo_pde.api.solve import assist, begun, dismiss
from sisqo_pde.cli.console import Console, spread, summary
from sisqo_pde.driver.result import Iteration, Result, each_leaf
from sisqo_pde.errors import InputError
from sisqo_pde.inference.laplace import posterior
from sisqo_pde.inference.target import check_bayesian
from sisqo_pde.io.problem_files import (
    build_problems,
    coarser_parameters,
    complete_parameters,
    load_module,
)
from sisqo_pde.io.storage.checkpoints import Checkpoints, complete_checkpoints
from sisqo_pde.io.storage.results import save_result, summary_json
from sisqo_pde.io.storage.run_file import RUN_FILE, Recipe, write_run_file
from sisqo_pde.io.storage.run_folder import claimed, earlier_output, remove_output, require_room
from sisqo_pde.io.storage.supervision import StopSignals, supervise
from sisqo_pde.io.views.paraview import FIELDS, write_field, write_fields
from sisqo_pde.io.views.plots import plot_result
from sisqo_pde.io.views.spread import plot_posterior
from sisqo_pde.options import Options
from sisqo_pde.process import runtime
from sisqo_pde.process.groups import Team, group_as_world
from sisqo_pde.process.parallel import on_root, together
from sisqo_pde.sampling.draws import drawing_as
from sisqo_pde.statement.levels import checked_levels
from sisqo_pde.statement.problem import ControlProblem

_BUDGETS = ("max_iterations", "max_samples", "max_seconds")


class Job:
    """One use of the command, from the problem file to the files of the result."""

    def __init__(self, recipe: Recipe, arguments: Namespace, console: Console) -> None:
        self._recipe, self._arguments, self._console = recipe, arguments, console
        self._resuming = arguments.command == "resume"
        self._folder = Path(arguments.out).absolute() if arguments.out else None
        self._comm = MPI.COMM_WORLD
        self._recorded = False
        self._coarse: list[ControlProblem] = []

    def run(self) -> bool:
        """Whether the solve converged."""
        world = MPI.COMM_WORLD
        with ExitStack() as stack:
            if self._folder:
                stack.enter_context(claimed(self._folder, world))
                on_root(world, self._refuse_to_overwrite)
            stack.enter_context(self._recipe.in_its_directory())
            stack.enter_context(drawing_as(self._recipe.field_draws))
            runtime.restart_setup_clock()
            with group_as_world(groups := self._arguments.sample_groups):
                module = load_module(self._recipe.problem)
                parameters = complete_parameters(module, self._recipe.parameters)
                self._recipe = replace(self._recipe, parameters=parameters)
                each = coarser_parameters(parameters, self._recipe.levels)
                *coarse, problem = build_problems(module, each)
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

    def _refuse_to_overwrite(self) -> None:
        assert self._folder
        if self._resuming or self._arguments.overwrite:
            return
        if found := earlier_output(self._folder):
            name = shlex.quote(self._arguments.out)
            raise InputError(
                f"{name} holds an earlier run ({', '.join(path.name for path in found[:3])}). "
                f"Choose another --out, add --overwrite, or continue it: sisqo-pde resume {name}"
            )

    def _solve_and_report(self, problem: Any, stop: StopSignals, team: Team) -> bool:
        result = self._solve(problem, stop, team)
        try:
            if self._folder:
                save_result(self._folder, result, overwrite=True)
        finally:
            self._console.say(("" if self._arguments.quiet else "\n") + summary(result))
            if self._arguments.explain and result.plan:
                self._console.say(f"\n{result.plan}")
            if self._arguments.json:
                self._console.say_json(summary_json(result))
        if self._folder:
            # HDF5 aborts the process on a full disk.
            on_root(self._comm, partial(require_room, self._folder / "state.h5", _bytes(result)))
            write_fields(self._folder, result)
            plot_result(self._folder / "result.png", problem, result)
        if self._recipe.posterior and result.status != "interrupted":
            self._report_posterior(problem, result)
        if self._folder:
            self._console.say(f"Saved in {self._arguments.out}.")
        self._advise(result)
        dismiss(team, result)
        return result.converged

    def _report_posterior(self, problem: Any, result: Result) -> None:
        found = posterior(problem, result)
        self._console.say(f"{found}\n{spread(found.std, self._comm)}")
        if folder := self._folder:
            found.save(folder, overwrite=True)
            on_root(self._comm, partial(require_room, folder / "state.h5", _bytes(result)))
            write_field(folder, "control_deviation", found.std)
            plot_posterior(folder / "posterior.png", problem, result, found)

    def _solve(self, problem: Any, stop: StopSignals, team: Team) -> Result:
        recipe, folder, comm = self._recipe, self._folder, self._comm
        setup = comm.allreduce(runtime.setup_seconds(), op=MPI.MAX)
        continuing = self._resuming and folder and complete_checkpoints(folder, comm)
        earlier, options = folder if continuing else None, Options(**recipe.options)
        start, show = recipe.start or None, self._console.show_coarse
        with begun(problem, self._coarse, options, start, team, earlier, stop, show) as run:
            checkpoints = Checkpoints(folder, run, recipe.checkpoint_every) if folder else None
            if checkpoints and self._resuming:
                path = checkpoints.restore()
                source = path.name if path else "the start: no checkpoint was completed"
                self._console.say(f"Resuming from {source}.")
            result = supervise(run, self._show, stop, checkpoints)
            self._record()
            if checkpoints:
                checkpoints.save()
        return replace(result, seconds=result.seconds + setup, ranks=result.ranks * team.size)

    def _show(self, row: Iteration) -> None:
        self._record()
        self._console.show(row)

    def _record(self) -> None:
        """Only once the run is under way, so that bad input destroys no earlier run."""

        def write() -> None:
            assert self._folder
            if not self._resuming:
                remove_output(self._folder)
            write_run_file(self._folder / RUN_FILE, self._recipe, self._comm.size)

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


def _bytes(result: Result) -> int:
    """An upper estimate for the ParaView files, each of which holds its mesh."""
    total = 1
    for _, field in (leaf for name in FIELDS for leaf in each_leaf(name, getattr(result, name))):
        if space := getattr(field, "function_space", None):
            mesh, dofmap = space.mesh, space.dofmap
            cells = mesh.topology.index_map(mesh.topology.dim).size_global
            numbers = cells * mesh.geometry.dofmaps[0].shape[1]
            numbers += 3 * mesh.geometry.index_map().size_global
            numbers += 3 * dofmap.index_map.size_global * dofmap.index_map_bs
            total += 8 * numbers + 2**14
    return total
