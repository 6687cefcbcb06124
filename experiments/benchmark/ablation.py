"""Switch off each solver, preconditioner and fall-back in turn, on the problems that use it.

The problems are the gallery at small sizes, the hard PDE set, and the benchmarks at middle sizes.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args
from unittest.mock import patch

import sisqo_pde as sp
from experiments.benchmark import flow_problems, heat_solvers, solids, work
from experiments.robustness import pde
from sisqo_pde.driver.restarts import Restarts
from sisqo_pde.io.problem_files import built_in_problems, complete_parameters, load_module
from sisqo_pde.plan import Part, SolverPlan, Tuning
from sisqo_pde.sqp.feasible_search import FeasibleSearch
from sisqo_pde.state_solvers import lattice
from sisqo_pde.steps.reduced.active_set import ActiveSetSolve

LIMIT = 20.0  # seconds of a run
SMALL = {"cells": 12, "steps": 8, "terms": 12, "laplace": True}
_NO_LATTICES: list[Any] = []
# Those that no plan names: the method that is each, and what stands in for it.
METHODS: dict[str, tuple[object, str, Callable[..., Any]]] = {
    "lattices": (lattice, "lattices", lambda _: _NO_LATTICES),
    "interior_start": (ActiveSetSolve, "_may_go_inside", lambda _: False),
    "bent_step": (FeasibleSearch, "_bent", lambda self, size: self.iterate.x + size * self.d),
    "leave_plateau": (Restarts, "off_the_plateau", lambda _, progress, *__: progress),
}
PARTS = list(get_args(Part.__value__))


class Outcome(NamedTuple):
    converged: bool
    seconds: float
    used: set[str]


def _problems() -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each with a function that builds it anew, and returns what solves it."""

    def of(build: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], Any]:
        return lambda: partial(sp.solve, build(*arguments, **options))

    def large(name: str, cells: int, dim: int = 2) -> sp.ControlProblem:
        return work.PROBLEMS[name](sp.unit_mesh(cells, dim))

    for name, file in built_in_problems().items():
        declared = complete_parameters(load_module(file), {})
        sizes = {} if name in ("kinetics", "wave") else SMALL  # those are on an interval
        sizes = sizes | ({"cells": 10} if name == "drag" else {})  # its block needs fifths
        yield name, of(sp.load_problem, name, **{k: v for k, v in sizes.items() if k in declared})
    for name, case in pde.CASES.items():
        yield f"pde {name}", partial(lambda case: case().solve, case)
    for name in work.PROBLEMS.keys() - {"convection", "solid", "Stokes"}:
        cells = 96 if "," in name else 256
        yield f"{name}, {cells}²", of(large, name, cells)
    for name in "distributed", "boundary":
        yield f"{name}, 40³", of(large, name, 40, 3)
    yield "bounds, 32³", of(large, "distributed, bounds ±50", 32, 3)
    yield "heat and stress, 14³", of(lambda: solids.heated(sp.unit_mesh(14, 3)))
    yield "Stokes, 10³", of(lambda: flow_problems.problem(sp.unit_mesh(10, 3)))
    yield "uncertain, 32²", of(sp.load_problem, "uncertain", cells=32, terms=64)
    yield "heat, 96²", of(lambda: heat_solvers.problem(sp.unit_mesh(96), 20))
    yield "heating, capped", of(lambda: replace(sp.load_problem("heating"), state_upper=1.0))


def _named(plan: SolverPlan) -> set[str]:
    named = {plan.step_solver, plan.preconditioner, plan.state_solver, *plan.state_parts}
    flags = {f for f in ("inexact_solves", "nominal_pde", "cost_hessian") if getattr(plan, f)}
    return {*named, *flags, f"barrier_{plan.barrier_solver}", *plan.failed} & set(PARTS)


def _run(prepare: Callable[[], Any], off: str = "") -> Outcome:
    solve, used = prepare(), set()

    def watched(name: str, method: Callable[..., Any], neutral: Callable[..., Any]) -> Any:
        def call(*arguments: Any) -> Any:
            found = method(*arguments)
            if found is not neutral(*arguments):
                used.add(name)
            return found

        return neutral if name == off else call

    with ExitStack() as stack:
        for name, (owner, method, neutral) in METHODS.items():
            stand_in = watched(name, getattr(owner, method), neutral)
            stack.enter_context(patch.object(owner, method, stand_in))
        tuning = Tuning(without=tuple(part for part in PARTS if part == off))
        stack.enter_context(patch("sisqo_pde.api.solve.TUNED", tuning))
        began = time.process_time()
        result = solve(max_seconds=LIMIT)
    return Outcome(result.converged, time.process_time() - began, used | _named(result.plan))


def main(arguments: list[str] | None = None) -> int:
    known = [*PARTS, *METHODS]
    parser = argparse.ArgumentParser(prog="scripts/benchmark ablation", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(known)}; or all")
    parser.add_argument("--only", default="", help="the problems whose name has this text")
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(known):
        parser.error(f"no mechanism {min(unknown)!r}; there are {', '.join(known)}")
    found: dict[str, dict[str, tuple[Outcome, Outcome]]] = {n: {} for n in given.names or known}
    for name, prepare in _problems():
        if given.only in name and (used := _run(prepare).used & found.keys()):  # it compiles too
            usual = _run(prepare)
            for off in used:
                found[off][name] = usual, _run(prepare, off)
    print("| switched off | problems | CPU s with | without | most slowed | no longer converge |")
    print("|---" * 6 + "|")
    for off, pairs in found.items():
        totals = (f"{sum(pair[i].seconds for pair in pairs.values()):.1f}" for i in (0, 1))
        ratios = {name: b.seconds / a.seconds for name, (a, b) in pairs.items()}
        worst = max(ratios, key=ratios.__getitem__, default="")
        lost = [name for name, (a, b) in pairs.items() if a.converged and not b.converged]
        cells = off, len(pairs), *totals, worst and f"{worst}: {ratios[worst]:.1f} times"
        print("|", " | ".join(map(str, (*cells, ", ".join(lost)))), "|")
    return 0
